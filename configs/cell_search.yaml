# A short search for a CIFAR cell. Give it after the cell's config:
#   tabconv fit --config resnet18_c100.yaml --config cell_search.yaml
search:
  min_accuracy_ratio: 0.96
  max_r_s: 2
  trials: 2
tabconv:
  max_r_f: 0.4
