extends: resnet.yaml
data:
  name: cifar100
trainer:
  max_epochs: 3
fit:
  retrain:
    batches: 48
