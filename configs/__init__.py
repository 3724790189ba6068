"""Configs that `--config` finds by their bare name."""
