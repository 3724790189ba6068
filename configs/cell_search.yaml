# A short search for a CIFAR cell's fastest model. Give it after the cell's config:
#   tabconv fit --config resnet18_c100.yaml --config cell_search.yaml
extends: kmeans.yaml
search:
  min_accuracy_ratio: 0.955
  minimise: latency
  max_r_s: 2
  trials: 3
tabconv:
  max_r_f: 0.4
