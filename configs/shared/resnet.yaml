extends: base.yaml
model:
  # ResNet-34 starts from the same weights: its extra blocks begin as the identity.
  pretrained: timm/resnet18.a1_in1k
trainer:
  max_epochs: 5
