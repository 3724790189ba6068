"""What the built-in retraining trains, and the loss that pulls it toward its original."""

from typing import Any

import torch
from torch import Tensor, nn

from tabconv_pl.kinds.table import Unrounded
from tabconv_pl.network.modules import no_grad_or_autocast
from tabconv_pl.outputs import Outputs, Predicting
from tabconv_pl.outputs.answers import Answers
from tabconv_pl.retrain.layer import Weights
from tabconv_pl.retrain.network import with_layers
from tabconv_pl.retrain.steady import SteadyOutput
from tabconv_pl.retrain.table import TrainableTable
from tabconv_pl.support.walks import modules_of


@no_grad_or_autocast()
def make_student(tables: nn.Module, unrounded: dict[str, Unrounded], original: nn.Module | None = None) -> nn.Module:
    """A copy of `tables` in which the table layers and the exact ones learn. Its batch norms stay folded."""
    layers = {}
    for name, start in unrounded.items():
        table: Any = tables.get_submodule(name)
        weight = table.window.as_weight(start.matrix).movedim(1, -1)
        channels_last = weight.clone(memory_format=torch.contiguous_format).movedim(-1, 1)
        weights = Weights(nn.Parameter(channels_last), nn.Parameter(start.bias.clone()))
        layers[name] = TrainableTable(table, start, weights)
        layers[name].steady = SteadyOutput(len(start.bias), start.bias.device)
    return with_layers(tables, layers, original).requires_grad_().eval()


def learning_layers(student: nn.Module) -> list[TrainableTable]:
    return [module for module in modules_of(student) if isinstance(module, TrainableTable)]


def starting_tensors(student: nn.Module) -> list[Tensor]:
    """What tells its checkpoints from those of other tables. The order is that of the first release."""
    parameters: list[Any] = []
    inside = {part for layer in learning_layers(student) for part in modules_of(layer)}
    for module in modules_of(student):
        if isinstance(module, TrainableTable):
            parameters += [module.codebook.prototypes, module.weight, module.bias]
        elif module not in inside:
            parameters += module._parameters.values()
    buffers = [x for module in modules_of(student) if module not in inside for x in module._buffers.values()]
    return [x for x in dict.fromkeys([*parameters, *buffers]) if x is not None]


def distillation_loss(
    outputs: Outputs, actual: Any, expected: Any, labels: Tensor | None, answers: Answers | None = None
) -> Tensor:
    """The divergence from the original's outputs, averaged with cross-entropy where labels say what is right."""
    loss, meaning = outputs.divergences(actual, expected).mean(), outputs.first
    if not isinstance(meaning, Predicting):
        return loss
    right = (answers or Answers()).of(meaning, labels, first := outputs.first_in(actual))
    return loss if right is None else (loss + meaning.loss(first, right)) / 2
