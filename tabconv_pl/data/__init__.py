"""The data sets, and the LightningDataModule that serves them."""
