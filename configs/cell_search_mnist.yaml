# The same for an MNIST cell.
extends: kmeans.yaml
search:
  min_accuracy_ratio: 0.99
  max_r_s: 2
  trials: 2
tabconv:
  max_r_f: 0.12
