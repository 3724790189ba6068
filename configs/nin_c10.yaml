extends: shared/nin.yaml
data:
  name: cifar10
trainer:
  max_epochs: 3
