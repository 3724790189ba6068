"""The few things that everything uses."""
