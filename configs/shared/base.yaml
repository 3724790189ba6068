seed_everything: 0
trainer:
  devices: 1
  log_every_n_steps: 10
  num_sanity_val_steps: 0
