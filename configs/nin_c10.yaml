extends: shared/nin.yaml
data:
  name: cifar10
