extends: shared/nin.yaml
data:
  name: mnist
trainer:
  max_epochs: 1
  limit_train_batches: 128
