# Coarse tables that win their accuracy back by training. Give it after the network's own config.
tabconv:
  preset: tables
  v: 4
  k: 16
  int8: true
  balance_channels: false  # training balances them, and each step is quicker without the reordering
  encoder: {class_path: sparse, init_args: {lookup: false}}
retrain:
  epochs: 36
  loss: distillation
  optimizer:
    class_path: torch.optim.AdamW
    init_args: {lr: 0.008, betas: [0.9, 0.99], weight_decay: 0.02, fused: true}
