extends: shared/nin.yaml
model:
  half_size_share: 0.8
data:
  name: cifar10
trainer:
  max_epochs: 7
