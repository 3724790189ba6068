# Needs no download: scikit-learn's 1,797 digits, enlarged to 32×32.
extends: shared/base.yaml
model:
  network: tiny
data:
  name: digits
  batch_size: 64
trainer:
  max_epochs: 6
