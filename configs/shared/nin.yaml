extends: base.yaml
model:
  network: nin
data:
  batch_size: 128
trainer:
  max_epochs: 10
