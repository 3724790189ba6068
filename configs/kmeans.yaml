# Tables without a free zero: k-means, encoded by search, with a full refit. V = 2 and K = 16 unless you say otherwise.
# Give it after the cell's config:
#   tabconv fit --config resnet18_c10.yaml --config kmeans.yaml
tabconv:
  encoder: kmeans
  entries: int8
  refit: true
  calibration_images: 8192
