"""The second step of a conversion: from the calibration and the config to a kind for each layer."""
