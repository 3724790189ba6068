"""Calibration images once they are read, and what is measured on them."""
