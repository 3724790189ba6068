# The network of the paper's own code, from scratch and with plain Adam as there, but on a shorter schedule.
extends: shared/base.yaml
model:
  network: authors_resnet18
  learning_rate: 0.002
  weight_decay: 0
  label_smoothing: 0
data:
  name: cifar10
  batch_size: 128
trainer:
  max_epochs: 12
# Masking in steps, with M as a share of the operations.
tabconv:
  scorer: harm
  mask_unit: operations
  scoring_images: 1024
