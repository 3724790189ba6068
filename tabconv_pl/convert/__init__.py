"""The method. Read `tables`, which fits and masks; then `recipes`, `fitting` and `masking`."""
