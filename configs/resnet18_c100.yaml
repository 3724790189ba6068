extends: shared/resnet_c100.yaml
model:
  network: resnet18
