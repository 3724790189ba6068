# Coarse tables that win their accuracy back by training. Give it after the network's own config.
tabconv:
  preset: fast
  v: 4
  k: 16
  int8: true
  encoder: {class_path: sparse, init_args: {lookup: false}}
retrain:
  epochs: 40
  loss:
    class_path: torch.nn.CrossEntropyLoss
    init_args: {label_smoothing: 0.1}
  optimizer:
    class_path: torch.optim.AdamW
    init_args: {lr: 0.008, betas: [0.9, 0.99], weight_decay: 0.02, fused: true}
