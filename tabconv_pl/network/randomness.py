"""Networks whose output differs from one call to the next."""

import random
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from tabconv_pl.support.batches import run

LIBRARIES = tuple(str(Path(x).parents[up]) for x, up in ((torch.__file__, 0), (__file__, 1)))


class RandomState:
    """That of every global generator, as it is now."""

    def __init__(self) -> None:
        self._torch = [torch.get_rng_state(), *(torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else ())]
        self._numpy: Any = np.random.get_state()
        self._python = random.getstate()

    def drawn_since(self) -> str | None:
        """The library that has drawn random numbers, if any has."""
        now = RandomState()
        same = {
            "PyTorch": all(map(torch.equal, now._torch, self._torch)),
            "NumPy": all(map(np.array_equal, now._numpy, self._numpy)),
            "Python's random": now._python == self._python,
        }
        return next((library for library in same if not same[library]), None)

    @contextmanager
    def again(self) -> Iterator[None]:
        """For a while the same numbers are drawn once more, so that two networks can be compared."""
        if not self.drawn_since():
            yield
            return
        later = RandomState()
        self._put_back()
        try:
            yield
        finally:
            later._put_back()

    def _put_back(self) -> None:
        torch.set_rng_state(self._torch[0])
        torch.cuda.set_rng_state_all(self._torch[1:])
        np.random.set_state(self._numpy)
        random.setstate(self._python)


def why_it_varies(network: nn.Module, inputs: Any) -> str:
    """In words, with the remedy."""
    buffers, state = {name: x.clone() for name, x in network.named_buffers()}, RandomState()
    with _Watcher() as watcher:
        run(network, inputs)
    if watcher.first and "dropout" in watcher.first[0]:
        return f"dropout stays on in eval mode{watcher.first[1]}. Pass training=self.training to {watcher.first[0]}."
    if watcher.first:
        return f"{watcher.first[0]} draws random numbers in eval mode{watcher.first[1]}. Leave that to training."
    if library := state.drawn_since():
        return f"it draws random numbers from {library} in eval mode. Leave that to training."
    if changed := [name for name, x in network.named_buffers() if name not in buffers or not x.equal(buffers[name])]:
        return f"each call changes {changed[0]}. Pass such state in as an argument, or reset it in forward."
    return "it keeps state between calls, or has a random generator of its own. Leave that to training."


class _Watcher(TorchFunctionMode):
    first: tuple[str, str] | None = None  # function that drew random numbers, and where it was called

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        state, result = RandomState(), function(*args, **(kwargs or {}))
        if not self.first and (state.drawn_since() or (kwargs or {}).get("generator")):
            callers = [x for x in traceback.extract_stack() if not x.filename.startswith(LIBRARIES)]
            is_inside = "forward" in {x.name for x in callers}
            place = f" ({Path(callers[-1].filename).name}, line {callers[-1].lineno})" if is_inside else ""
            self.first = function.__name__, place
        return result
