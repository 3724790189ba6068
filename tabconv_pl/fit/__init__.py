"""The tools that a kind of layer fits itself with."""
