"""A trainable form of a table model, and the loss that pulls it toward its original."""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from tabconv_pl.kinds.table import TableLayer, Unrounded
from tabconv_pl.layers import ConvertedLayer
from tabconv_pl.network.conventions import keep_conventions
from tabconv_pl.network.copies import copy_network
from tabconv_pl.network.modules import converted_layers, no_grad_or_autocast, replace
from tabconv_pl.outputs import Outputs, Predicting
from tabconv_pl.outputs.answers import Answers
from tabconv_pl.retrain.steady import SteadyOutput
from tabconv_pl.support.walks import modules_of


class LearningLayer(nn.Module):
    """A table kept as its two factors, prototypes and weights, so that every entry learns from every image.

    The forward pass is the table layer's. Gradients pass straight through the encoding.
    """

    def __init__(self, table: Any, fit: Unrounded) -> None:
        super().__init__()
        self.layout, self.entries, self.relu, self.start = table.layout, fit.entries, table.relu, fit.codebook
        self.prototypes = nn.Parameter(fit.codebook.prototypes.clone())
        weight = table.window.as_weight(fit.matrix)
        channels_last = weight.movedim(1, -1).clone(memory_format=torch.contiguous_format).movedim(-1, 1)
        self.weight, self.bias = nn.Parameter(channels_last), nn.Parameter(fit.bias.clone())
        self.steady = SteadyOutput(len(fit.bias), fit.bias.device)

    def forward(self, x: Tensor) -> Tensor:
        layout, window = self.layout, self.layout.window
        codebook = self.start.moved_to(self.prototypes)
        rows = layout.rows(x)
        subvectors = layout.split(rows.detach())
        decoded = codebook.decode(codebook.coder(subvectors.flatten(0, 1)))
        rows = layout.join(decoded.view(subvectors.shape)) + (rows - rows.detach())
        axis = window.channel_axis(x)
        if layout.name == "pixel":
            out = window.convolve(rows.view(x.movedim(axis, -1).shape).movedim(-1, axis), self.weight, self.bias)
        else:
            out = window.image(functional.linear(rows, self.weight.flatten(1), self.bias), x)
        out = self.steady(out.movedim(axis, -1)).movedim(-1, axis)
        out = out.contiguous() if x.is_contiguous() else out
        return out.clamp(min=0) if self.relu else out  # unlike relu, it survives a later in-place operation

    @torch.no_grad()
    def tabulate(self) -> TableLayer:
        codebook = self.start.moved_to(self.prototypes.detach().clone())
        factor, offset = self.steady.folded()
        matrix, bias = self.layout.matrix(self.weight.detach()) * factor, self.bias.detach() * factor + offset
        layer = TableLayer.tabulate(self.layout, codebook, matrix, bias, self.entries)
        layer.relu = self.relu
        return layer


class FrozenLayer(nn.Module):
    """It learns nothing, and passes gradients straight through its rounding to the layers before it."""

    def __init__(self, layer: ConvertedLayer) -> None:
        super().__init__()
        self.layer = layer
        layer.hold_empty_parameter(False)

    def forward(self, x: Tensor) -> Tensor:
        smooth = self.layer.window.convolve(x, self.layer.dense_weight(), None)
        return self.layer(x) + (smooth - smooth.detach())


@no_grad_or_autocast()
def make_student(tables: nn.Module, unrounded: dict[str, Unrounded]) -> nn.Module:
    """A copy of `tables` in which the table layers, and the exact layers too, can learn."""
    student = copy_network(tables)
    for name in unrounded:  # so that the large tables are not copied
        replace(student, name, nn.Identity())
    student = copy_network(student, share_tensors=False)
    for name, start in unrounded.items():
        replace(student, name, LearningLayer(tables.get_submodule(name), start))
    for name, layer in converted_layers(student).items():
        replace(student, name, FrozenLayer(layer))
    return student.requires_grad_().eval()


def learning_layers(student: nn.Module) -> list[LearningLayer]:
    return [module for module in modules_of(student) if isinstance(module, LearningLayer)]


@no_grad_or_autocast()
def tables_of(student: nn.Module) -> nn.Module:
    """The table model that the student now stands for."""
    frozen = {id(x): copy_network(x.layer) for x in modules_of(student) if isinstance(x, FrozenLayer)}
    tables = deepcopy(student, frozen | {id(layer): layer.tabulate() for layer in learning_layers(student)})
    keep_conventions(tables)
    return tables


def distillation_loss(
    outputs: Outputs, actual: Any, expected: Any, labels: Tensor | None, answers: Answers | None = None
) -> Tensor:
    """The divergence from the original's outputs, averaged with cross-entropy where labels say what is right."""
    loss, meaning = outputs.divergences(actual, expected).mean(), outputs.first
    if not isinstance(meaning, Predicting):
        return loss
    right = (answers or Answers()).of(meaning, labels, first := outputs.first_in(actual))
    return loss if right is None else (loss + meaning.loss(first, right)) / 2
