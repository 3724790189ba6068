# wandb sweep configs/sweeps/preset.yaml, after: tabconv fit --config resnet18_c10.yaml
project: tabconv
name: resnet18_c10 preset
method: grid
metric: {name: R_A, goal: maximize}
# The subcommand must come before ${args}.
command:
  - ${env}
  - tabconv
  - tabularize
  - --config=resnet18_c10.yaml
  - --weights=runs/resnet18_c10/fit/checkpoints/last.ckpt
  - ${args}
parameters:
  tabconv.preset: {values: [tables, paper]}
