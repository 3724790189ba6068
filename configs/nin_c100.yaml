extends: shared/nin.yaml
data:
  name: cifar100
