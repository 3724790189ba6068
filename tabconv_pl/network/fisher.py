"""A random direction of the logits, along which squared gradients measure KL divergence."""

import torch
from torch import Tensor


def fisher_direction(logits: Tensor, seed: int) -> Tensor:
    """Its covariance is the Fisher matrix of the logits."""
    # The small uniform part keeps every output in view if they are features, or saturate.
    probabilities = 0.98 * logits.softmax(1) + 0.02 / logits.shape[1]
    signs = torch.randint(2, logits.shape, generator=torch.Generator().manual_seed(seed % 2**63)) * 2 - 1
    noise = probabilities.sqrt() * signs.to(logits.device)
    return (noise - probabilities * noise.sum(1, keepdim=True)) / logits[0, 0].numel() ** 0.5
