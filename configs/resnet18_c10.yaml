extends: shared/resnet.yaml
model:
  network: resnet18
data:
  name: cifar10
