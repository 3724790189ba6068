extends: resnet.yaml
data:
  name: cifar100
trainer:
  max_epochs: 3
fit:
  # Among 100 classes near ties are common, so these tables are finer than the default's.
  tabconv:
    max_r_f: 0.27
    max_r_s: 6
    m: 0.05
  retrain:
    batches: 48
