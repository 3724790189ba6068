seed_everything: 0
trainer:
  devices: 1
  log_every_n_steps: 10
  num_sanity_val_steps: 0
# The whole pipeline. `--tabconv.m 0 --retrain.epochs 0` leaves out masking and retraining, as `tabularize` does.
fit:
  tabconv:
    preset: masked_tables
    harm_for_speed: 0  # the paper weighs accuracy against operations, and not against time
  retrain:
    epochs: 1
