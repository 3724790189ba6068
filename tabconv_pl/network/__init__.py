"""Look inside any `nn.Module` and operate on it: find its layers, fold, fuse and swap them."""
