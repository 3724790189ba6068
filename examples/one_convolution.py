"""TabConv on one page: turn a convolution into tables, and run it. It needs only PyTorch.

Each pixel's C_in channels are cut into S subvectors of V values. In each of those S subspaces, k-means finds a codebook
of K prototypes. A subvector is then replaced by its nearest prototype, whose products with the weights are known
in advance. So the layer only looks up rows of a table and adds them.
"""

import torch
from torch import Tensor, nn


def subvectors(x: Tensor, v: int) -> Tensor:
    """Images [N, C_in, H, W] to [N, H, W, S, V]."""
    return x.movedim(1, -1).unflatten(-1, (-1, v))


def encode(x: Tensor, prototypes: Tensor) -> Tensor:
    """Subvectors [..., S, V] to codes [..., S]: the index of the nearest of the prototypes [S, K, V]."""
    return (x.unsqueeze(-2) - prototypes).square().sum(-1).argmin(-1)


def learn_prototypes(rows: Tensor, k: int, steps: int = 10) -> Tensor:
    """k-means in each subspace, from a sample [rows, S, V] of the layer's input. Gives [S, K, V]."""
    prototypes = rows[torch.randperm(len(rows))[:k]].transpose(0, 1)
    for _ in range(steps):
        members = nn.functional.one_hot(encode(rows, prototypes), k).float()  # [rows, S, K]
        counts = members.sum(0).unsqueeze(-1)
        prototypes = torch.where(counts > 0, torch.einsum("nsk,nsv->skv", members, rows) / counts, prototypes)
    return prototypes


def tabulate(conv: nn.Conv2d, prototypes: Tensor) -> Tensor:
    """Every prototype times the weights that it can meet: [kernel height, kernel width, S, K, C_out]."""
    weights = conv.weight.unflatten(1, (len(prototypes), -1))  # [C_out, S, V, kernel height, kernel width]
    return torch.einsum("skv,osvyx->yxsko", prototypes, weights)


def look_up(codes: Tensor, table: Tensor, bias: Tensor) -> Tensor:
    """Codes [N, H, W, S] to the output [N, C_out, H', W'] of a stride of 1 without padding. Nothing is multiplied."""
    (_, height, width, s), (kernel_height, kernel_width) = codes.shape, table.shape[:2]
    out = bias
    for y in range(kernel_height):
        for x in range(kernel_width):
            under_tap = codes[:, y : height - kernel_height + 1 + y, x : width - kernel_width + 1 + x]
            out = out + table[y, x, torch.arange(s), under_tap].sum(-2)  # one row [C_out] for each subspace
    return out.movedim(-1, 1)


if __name__ == "__main__":
    torch.manual_seed(0)
    conv = nn.Conv2d(16, 32, 3).requires_grad_(False)
    calibration, images = torch.randn(2, 32, 16, 8, 8).relu()
    for v, k in [(4, 16), (2, 16), (2, 64)]:
        prototypes = learn_prototypes(subvectors(calibration, v).flatten(0, 2), k)
        out = look_up(encode(subvectors(images, v), prototypes), tabulate(conv, prototypes), conv.bias)
        print(f"V={v}, K={k}: the output is off by {(out - conv(images)).norm() / conv(images).norm():.0%}")
