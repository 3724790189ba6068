"""From a network and its data to a table model. Start with `conversion.py`."""
