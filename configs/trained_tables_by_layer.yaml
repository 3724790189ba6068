# The recipe for a tenth of the operations, with V and K chosen for each layer. Give it after the network's own config.
extends: trained_tables.yaml
tabconv:
  v: null
  k: null
  max_r_f: 0.097  # training moves the zeros, and with them the operations
  max_r_s: 2.5
  encoder: {class_path: sparse, init_args: {lookup: true}}
retrain:
  loss:
    class_path: torch.nn.CrossEntropyLoss
    init_args: {label_smoothing: 0.1}
