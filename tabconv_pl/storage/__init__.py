"""Files: table models, weights that users bring, and writing either safely."""
