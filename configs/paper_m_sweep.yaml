# The paper's sweep over M alone, with a short k-means. Give it after the cell's config:
#   tabconv sweep --config nin_c10.yaml --config paper_m_sweep.yaml
data:
  test_images: 2000
tabconv:
  preset: paper
  encoder:
    class_path: kmeans
    init_args: {iterations: 3}
grid:
  m: [0, 0.2, 0.4, 0.6, 0.8]
