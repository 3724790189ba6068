extends: shared/nin.yaml
data:
  name: cifar100
trainer:
  max_epochs: 1
