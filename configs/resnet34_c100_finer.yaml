# Among 100 classes near ties are common, so these tables are finer than the default's.
# In the cell's own config, these limits would override any preset that is given after it.
extends: resnet34_c100.yaml
fit:
  tabconv:
    max_r_f: 0.285
    max_r_s: 6
    m: 0.05
