"""Count the products that a network computes outside its convolutions and linear layers."""

from collections.abc import Callable
from math import prod
from typing import Any

from torch import Tensor, nn
from torch.overrides import BaseTorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import flop_registry

from tabconv_pl.network.modules import hooked
from tabconv_pl.support.batches import run


def _recurrent(x: Tensor, *weights: Tensor) -> int:
    """Each step of each sequence meets each matrix once."""
    return 2 * prod(x.shape[:-1]) * sum(weight.numel() for weight in weights if weight.ndim == 2)


# For the operators that PyTorch's own counter lacks, from their arguments.
OPERATIONS: dict[str, Callable[..., int]] = {
    "mkldnn_rnn_layer": lambda x, inward, hidden, *_: _recurrent(x, inward, hidden),
    "_cudnn_rnn": lambda x, weights, *_: _recurrent(x, *weights),
    "_lstm_mps": lambda x, hidden, weights, *_: _recurrent(x, *weights),
    "_scaled_dot_product_flash_attention_for_cpu": lambda query, key, value, *_: (
        2 * prod(query.shape[:-1]) * key.shape[-2] * (query.shape[-1] + value.shape[-1])
    ),
    "_trilinear": lambda x, weight, *_: 2 * len(x) * weight.numel(),
    "mv": lambda matrix, *_: 2 * matrix.numel(),
    "addmv": lambda bias, matrix, *_: 2 * matrix.numel(),
    "_cdist_forward": lambda a, b, *_: 3 * a.numel() * b.shape[-2],
}


def other_operations(network: nn.Module, inputs: Any, layers: list[str]) -> int:
    """Those of recurrent layers, attention, `matmul` and functional convolutions: two for each multiply-add."""
    counter = _Counter()
    # The function mode keeps attention off its fast path, which is one operator.
    with hooked(network, layers, counter.enter, counter.leave), BaseTorchFunctionMode(), counter:
        run(network, inputs)
    return counter.total


class _Counter(TorchDispatchMode):
    total = layers_running = 0

    def enter(self, *_: Any) -> None:
        self.layers_running += 1

    def leave(self, *_: Any) -> None:
        self.layers_running -= 1

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, packet = operator(*args, **(kwargs or {})), operator.overloadpacket
        if not self.layers_running and packet in flop_registry:
            self.total += flop_registry[packet](*args, **(kwargs or {}), out_val=result)
        elif not self.layers_running and packet.__name__ in OPERATIONS:
            self.total += OPERATIONS[packet.__name__](*args)
        return result
