"""A trainable form of a table model, and the loss that pulls it toward its original."""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from tabconv_pl.convert.fitting import Fit
from tabconv_pl.layers import TableLayer
from tabconv_pl.network.blueprint import table_layers
from tabconv_pl.network.modules import plain_tensors, replace, twin


class LearningLayer(nn.Module):
    """A table kept as its two factors, prototypes and weights, so that every entry learns from every image.

    The forward pass is the table layer's. Gradients pass straight through the encoding.
    """

    def __init__(self, table: TableLayer, fit: Fit, original: Any) -> None:
        super().__init__()
        self.layout, self.entries, self.relu, self.start = table.layout, table.entries, table.relu, fit.codebook
        self.prototypes = nn.Parameter(fit.codebook.prototypes.clone())
        weight = torch.empty_like(original.weight).copy_(fit.matrix.permute(2, 1, 0).reshape(original.weight.shape))
        self.weight, self.bias = nn.Parameter(weight), nn.Parameter(fit.bias.clone())
        self._convolve = getattr(original, "_conv_forward", functional.linear)

    def forward(self, x: Tensor) -> Tensor:
        layout, window = self.layout, self.layout.window
        codebook = self.start.moved_to(self.prototypes)
        rows = layout.rows(x)
        subvectors = layout.split(rows.detach())
        decoded = codebook.decode(codebook.coder(subvectors.flatten(0, 1)))
        rows = layout.join(decoded.view(subvectors.shape)) + (rows - rows.detach())
        if layout.name == "pixel":
            axis = x.ndim - len(window.kernel) - 1
            out = self._convolve(rows.view(x.movedim(axis, -1).shape).movedim(-1, axis), self.weight, self.bias)
            out = out.contiguous() if x.is_contiguous() else out
        else:
            out = window.image(functional.linear(rows, self.weight.flatten(1), self.bias), x)
        return out.clamp(min=0) if self.relu else out  # unlike relu, it survives a later in-place operation

    def tabulate(self) -> TableLayer:
        codebook = self.start.moved_to(self.prototypes.detach().clone())
        matrix = self.layout.matrix(self.weight.detach())
        layer = TableLayer.tabulate(self.layout, codebook, matrix, self.bias.detach(), self.entries)
        layer.relu = self.relu
        return layer


@plain_tensors()
def make_student(tables: nn.Module, fits: dict[str, Fit], original: nn.Module) -> nn.Module:
    """A copy of `tables` in which the table layers, and the exact layers too, can learn."""
    student = twin(tables)
    for name in table_layers(tables):  # so that the large tables are not copied
        replace(student, name, nn.Identity())
    student = twin(student, share_tensors=False)
    for name, table in table_layers(tables).items():
        replace(student, name, LearningLayer(table, fits[name], original.get_submodule(name)))
    return student.requires_grad_().eval()


@plain_tensors()
def tables_of(student: nn.Module) -> nn.Module:
    """The table model that the student now stands for."""
    layers = {id(module): module.tabulate() for module in student.modules() if isinstance(module, LearningLayer)}
    return deepcopy(student, layers)


def distillation_loss(logits: Tensor, teacher_logits: Tensor, labels: Tensor | None) -> Tensor:
    """KL divergence from the original's predictions, averaged with cross-entropy where there are labels."""
    ours, theirs = (_log_probabilities(x) for x in (logits, teacher_logits))
    loss = functional.kl_div(ours, theirs, log_target=True, reduction="none").sum(1).mean()
    return loss if labels is None else (loss + functional.nll_loss(ours, labels.long())) / 2


def _log_probabilities(logits: Tensor) -> Tensor:
    logits = logits[:, None] if logits.ndim == 1 else logits
    return (torch.cat([torch.zeros_like(logits), logits], 1) if logits.shape[1] == 1 else logits).log_softmax(1)
