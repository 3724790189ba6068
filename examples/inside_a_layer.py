"""Study one table layer: what its prototypes are, how well they fit, and which of them matter."""

import torch
from torch import nn

import tabconv_pl

torch.manual_seed(0)
layers = [nn.Conv2d(3, 16, 3), nn.ReLU(), nn.Conv2d(16, 32, 3), nn.ReLU(), nn.Conv2d(32, 10, 1)]
model, (images, unseen) = nn.Sequential(*layers), torch.randn(2, 256, 3, 12, 12)
tables = tabconv_pl.tabularize(model, images, tabconv_pl.TabConvConfig(v=2, k=16))
layer = tabconv_pl.look_inside(tables, "2")

# Each subvector is replaced by the prototype that its code names.
subvectors, codes = layer.subvectors(unseen), layer.codes(unseen)
replaced = layer.prototypes[torch.arange(codes.shape[2]), codes]
error = (replaced - subvectors).square().sum() / subvectors.square().sum()
print(f"The prototypes lose {error:.1%} of the input's energy.")

# Prototype 0 is zero, and its row is skipped. The others are used very unevenly.
use = layer.use(unseen)
print(f"{use[:, 0].mean():.0%} of the lookups are skipped.")
print(f"The first subspace has the channels {layer.channels[0].tolist()}. Its commonest prototypes:")
for code in use[0].argsort(descending=True)[:5]:
    (first, second), largest = layer.prototypes[0, code], layer.entries[:, 0, code].abs().max()
    print(f"  {code:2} is ({first:.2f}, {second:.2f}), has {use[0, code]:.0%} of the use, and adds up to {largest:.3f}")
