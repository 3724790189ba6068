extends: shared/resnet_c100.yaml
model:
  network: resnet34
fit:
  tabconv:
    max_r_f: 0.285
