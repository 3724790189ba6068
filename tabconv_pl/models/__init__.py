"""The paper's networks (plain PyTorch) and the LightningModule that trains them."""
