extends: shared/resnet.yaml
model:
  network: resnet18
data:
  name: mnist
trainer:
  max_epochs: 1
fit:
  retrain:
    batches: 48
