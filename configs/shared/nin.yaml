extends: base.yaml
model:
  network: nin
  learning_rate: 0.02
  muon_rate: 0.06
  half_size_share: 0.75
data:
  batch_size: 128
tabconv:
  # Even the last layer has 64 positions, so these give the rows of 64,000 images of a ResNet.
  calibration_images: 1000
# A whole epoch would take longer than the baseline did.
fit:
  retrain:
    batches: 32
