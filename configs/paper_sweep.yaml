# The paper's experiments for one cell. Give it after the cell's config:
#   tabconv sweep --config resnet18_c10.yaml --config paper_sweep.yaml
data:
  test_images: 2000
tabconv:
  preset: paper
grid:
  one_at_a_time: true
  m: [0, 0.2, 0.4, 0.6, 0.8]
  k: [1024, 2048, 4096, 8192, 16384]
  s: [1, 2, 4, 8, 16]
  encoder: [kmeans, lsh, tree]
