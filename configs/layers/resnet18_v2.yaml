# ResNet-18 with subvectors of two channels in every 3×3 layer. K falls as the tables grow.
tabconv:
  v: 2
  int8: true
  layers: {"layer1.*": {k: 128}, "layer2.*": {k: 96}, "layer3.*": {k: 48}, "layer4.*": {k: 24}, "*downsample*": int8}
