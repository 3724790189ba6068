"""What can be known of a network before any setting applies: its layers, its folds, and what must stay exact."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from tabconv_pl.batches import all_finite
from tabconv_pl.errors import TabConvError
from tabconv_pl.network import costs
from tabconv_pl.network.blueprint import is_table_model
from tabconv_pl.network.checks import Reference, require_faithful_copy
from tabconv_pl.network.fold import fold_batch_norms
from tabconv_pl.network.graph import Followers
from tabconv_pl.network.modules import is_plain, replace, twin, working_copy
from tabconv_pl.network.outputs import scores_in
from tabconv_pl.network.probe import DENSE_LAYERS, Probe, probe
from tabconv_pl.runtime import backend


@dataclass(frozen=True)
class ProbedNetwork:
    original: nn.Module  # a copy of the user's network, with its batch norms folded
    example: Any
    folds: dict[str, str]
    found: Probe
    obstacles: dict[str, str]  # layer → why no table layer can stand in for it
    bytes: int  # of the network before folding

    @property
    def running(self) -> list[str]:
        return [name for name in self.found.layers if self.found.usage[name].calls]

    @property
    def convertible(self) -> list[str]:
        return [name for name in self.found.layers if name not in self.obstacles]

    @property
    def classifies(self) -> bool:
        """Whether the output can be class scores at all."""
        return scores_in(self.found.output, self.example) is not None

    def layer(self, name: str) -> Any:
        return self.original.get_submodule(name)


def probe_and_fold(model: nn.Module, example: Any) -> ProbedNetwork:
    backend()  # an impossible TABCONV_BACKEND fails here, not after the first layer
    if is_table_model(model):
        raise TabConvError("This model has already been converted. Pass the original network.")
    unfolded = working_copy(model)
    require_faithful_copy(model, example)
    found = probe(unfolded, example)
    _require_finite(unfolded, found)
    if not any(found.usage[name].calls for name in found.layers):
        raise TabConvError("The model runs no convolution and no linear layer, so there is nothing to convert.")
    network, folds = fold_batch_norms(unfolded, found, example)
    followers = Followers(network)
    obstacles = {name: why for name in found.layers if (why := _obstacle(network, name, found, followers))}
    others = [name for name in found.layers if name not in obstacles]
    looked_into = _irreplaceable(network, others, Reference(network, example))
    obstacles |= dict.fromkeys(looked_into, "its attributes are read elsewhere")
    return ProbedNetwork(network, example, folds, found, obstacles, costs.stored_bytes(unfolded))


def _require_finite(network: nn.Module, found: Probe) -> None:
    if all_finite(found.output):
        return
    if broken := [name for name, tensor in network.state_dict().items() if not all_finite(tensor)]:
        raise TabConvError(f"{broken[0]} holds NaN or infinity, and so do the activations. Use sound weights.")
    raise TabConvError("The model's activations hold NaN or infinity. Check the weights and the scale of the inputs.")


def _obstacle(network: nn.Module, name: str, found: Probe, followers: Followers) -> str | None:
    layer, usage = network.get_submodule(name), found.usage[name]
    parent = network.get_submodule(name.rpartition(".")[0])
    # Transformer layers read their children's weights on a fast path that a probe does not take.
    if usage.read_from_outside or isinstance(parent, nn.TransformerEncoderLayer):
        return "its weights are read elsewhere"
    if usage.calls == 0:
        return "never runs in eval mode"
    if usage.calls > 1 or followers.call_count(name) > 1:
        return "called more than once"
    if not isinstance(layer, DENSE_LAYERS):
        return "transposed convolution"
    if not is_plain(layer, *DENSE_LAYERS):
        return "has its own forward or hooks"
    return None


class _Opaque(nn.Module):
    """Like a table layer, it gives a layer's output and has neither its class nor its attributes."""

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self._call = layer.forward

    def forward(self, x: Tensor) -> Tensor:
        return self._call(x)


def _irreplaceable(network: nn.Module, names: list[str], reference: Reference) -> list[str]:
    """The layers that the network's own code looks into, as with `conv.stride` or `isinstance`."""
    trial = twin(network)
    for name in names:
        replace(trial, name, _Opaque(trial.get_submodule(name)))
    if not names or reference.holds_for(trial):
        return []
    if len(names) == 1:
        return names
    halves = names[: len(names) // 2], names[len(names) // 2 :]
    return [name for half in halves for name in _irreplaceable(network, half, reference)]
