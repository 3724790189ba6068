# The settings that a search chose. Give this as a further --config to convert without searching.
tabconv:
  encoder: kmeans
  refit: true
  layers:
    conv1: exact
    layer1.0.conv1: {v: 1, k: 16, entries: int8}
    layer1.0.conv2: {v: 2, k: 32, entries: int8}
    layer1.1.conv1: {v: 2, k: 32, entries: int8}
    layer1.1.conv2: {v: 2, k: 16, entries: int8}
    layer1.2.conv1: {v: 4, k: 8, entries: int8}
    layer1.2.conv2: {v: 8, k: 4, entries: narrow}
    layer2.0.conv1: {v: 1, k: 16, entries: narrow}
    layer2.0.conv2: {v: 2, k: 16, entries: int8}
    layer2.0.downsample.0: exact
    layer2.1.conv1: {v: 2, k: 32, entries: narrow}
    layer2.1.conv2: {v: 2, k: 32, entries: int8}
    layer2.2.conv1: {v: 8, k: 4, entries: int8}
    layer2.2.conv2: {v: 8, k: 4, entries: int8}
    layer2.3.conv1: {v: 16, k: 4, entries: int8}
    layer2.3.conv2: {v: 16, k: 4, entries: int8}
    layer3.0.conv1: {v: 1, k: 8, entries: narrow}
    layer3.0.conv2: {v: 1, k: 8, entries: narrow}
    layer3.0.downsample.0: exact
    layer3.1.conv1: {v: 1, k: 8, entries: narrow}
    layer3.1.conv2: {v: 2, k: 16, entries: narrow}
    layer3.2.conv1: {v: 16, k: 4, entries: narrow}
    layer3.2.conv2: {v: 8, k: 4, entries: narrow}
    layer3.3.conv1: {v: 16, k: 4, entries: narrow}
    layer3.3.conv2: {v: 16, k: 4, entries: int8}
    layer3.4.conv1: {v: 16, k: 4, entries: int8}
    layer3.4.conv2: {v: 8, k: 4, entries: int8}
    layer3.5.conv1: {v: 16, k: 4, entries: int8}
    layer3.5.conv2: {v: 16, k: 4, entries: int8}
    layer4.0.conv1: {v: 1, k: 8, entries: int8}
    layer4.0.conv2: exact
    layer4.0.downsample.0: exact
    layer4.1.conv1: {v: 2, k: 8, entries: int8}
    layer4.1.conv2: {v: 4, k: 16, entries: int8}
    layer4.2.conv1: {v: 4, k: 8, entries: int8}
    layer4.2.conv2: {v: 4, k: 8, entries: int8}
    fc: exact
