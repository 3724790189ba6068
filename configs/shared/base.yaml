seed_everything: 0
trainer:
  devices: 1
  log_every_n_steps: 10
  num_sanity_val_steps: 0
# The whole pipeline. `--tabconv.m 0 --retrain.epochs 0` gives the quick conversion, which `tabularize` does.
fit:
  tabconv:
    preset: masked_tables
  retrain:
    epochs: 1
