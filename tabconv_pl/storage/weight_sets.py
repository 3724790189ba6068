"""Find a network's weights in a file that may hold more: a trainer's state, a wrapper's, or an averaged copy."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor, nn

from tabconv_pl.errors import TabConvError, choose
from tabconv_pl.network.modules import under
from tabconv_pl.network.wrappers import WRAPPER_KEYS, name_in
from tabconv_pl.storage.weights import KEY, is_safetensors, read_checkpoint, read_safetensors, tensors_of

log = logging.getLogger(__name__)

USUAL_KEYS = ("state_dict", "model_state_dict", "model", "network", "net")  # in order of preference
DEEPEST_NESTING = 4


class WeightSet(NamedTuple):
    key: str  # where it is in the file: the keys of nested dicts and the prefix of its names, joined by dots
    tensors: dict[str, Tensor]
    description: str | None  # if it is a table model


def read_weights(path: Path, network: nn.Module, key: str | None = None) -> WeightSet:
    """The set under `key`, or else under the most usual key. Says which, unless that is plain."""
    sets = weight_sets(path, network)
    chosen = pick(sets, key, path)
    if others := [x.key or "." for x in sets if x is not chosen]:
        log.log(
            logging.INFO if key else logging.WARNING,
            "%s holds %d sets of weights, as a run with EMA or SWA leaves them. Using %r. For another, pass %s.",
            path,
            len(sets),
            chosen.key or ".",
            " or ".join(f"--weights_key {other}" for other in others),
        )
    elif not set(chosen.key.split(".")) <= {"", *USUAL_KEYS}:
        log.info("Using the weights under %r in %s.", chosen.key, path)
    return chosen


def pick(sets: list[WeightSet], key: str | None, path: Path) -> WeightSet:
    by_key = {x.key or ".": x for x in sets}
    return by_key[choose(f"set of weights in {path}", key, by_key)] if key else sets[0]


def weight_sets(path: Path, network: nn.Module) -> list[WeightSet]:
    """Those that share most names with the network, the likeliest first."""
    if is_safetensors(path):
        tensors, metadata = read_safetensors(path)
        if KEY in metadata:
            return [WeightSet("", tensors, metadata[KEY])]
        states: dict[str, Mapping[str, Any]] = {"": tensors}
    elif not (states := dict(_state_dicts(read_checkpoint(path)))):
        raise TabConvError(f"{path} holds no state dict. Save one with torch.save(model.state_dict(), path).")
    own = {_bare(name) for name in tensors_of(network)}
    texts = {(place, prefix): text for place, state in states.items() for prefix, text in _descriptions(state)}
    shared = Counter((place, prefix) for place, state in states.items() for prefix in _prefixes(state, own))
    most = max(shared.values(), default=0)
    found = list(texts) or [where for where, count in shared.items() if count == most] or [(x, "") for x in states]
    found.sort(key=lambda where: [_rank(part) for part in _joined(*where).split(".") if part])
    sets = []
    for place, prefix in found if texts or 2 * most >= len(own) else found[:1]:
        inner = tuple(f"{other}." for there, other in found if there == place and len(other) > len(prefix))
        outside = tuple(x for x in inner if x.startswith(f"{prefix}." if prefix else ""))
        tensors = {
            name: x for name, x in states[place].items() if isinstance(x, Tensor) and not name.startswith(outside)
        }
        sets.append(WeightSet(_joined(place, prefix), _under(prefix, tensors), texts.get((place, prefix))))
    return sets


def renamed(tensors: Mapping[str, Tensor], network: nn.Module) -> dict[str, Tensor]:
    """Under the network's own names, whichever parts were wrapped or pruned when they were saved."""
    own, tensors = tensors_of(network), {name_in(network, name): x for name, x in tensors.items()}
    for name in [name for name in tensors if name not in own]:
        stem = name.removesuffix("_orig")
        if name != stem and f"{stem}_mask" in tensors:
            tensors[stem] = tensors.pop(name) * tensors.pop(f"{stem}_mask")
        elif name.rpartition(".")[2] == "n_averaged":
            del tensors[name]
    return tensors


def _state_dicts(content: Any, place: str = "") -> Iterator[tuple[str, Mapping[str, Any]]]:
    if isinstance(content, Mapping) and place.count(".") < DEEPEST_NESTING:
        named = {key: value for key, value in content.items() if isinstance(key, str)}
        if any(isinstance(value, Tensor) for value in named.values()):
            yield place, content if len(named) == len(content) else named
        for key, value in named.items():
            yield from _state_dicts(value, _joined(place, key or "."))


def _descriptions(state: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Those of table models, with the prefix of each."""
    marks = {_joined(prefix, KEY): notes.get(KEY) for prefix, notes in getattr(state, "_metadata", {}).items()}
    for name, text in (marks | dict(state)).items():
        if name.rpartition(".")[2] == KEY and isinstance(text, str):
            yield _without_last_wrappers(name.split(".")[:-1]), text


def _prefixes(state: Mapping[str, Any], own: set[str]) -> Iterator[str]:
    """Once for each tensor that has one of the network's names after it."""
    for parts in (name.removesuffix("_orig").split(".") for name in state):
        starts = (start for start in range(len(parts)) if _bare(".".join(parts[start:])) in own)
        yield from {_without_last_wrappers(parts[:start]) for start in starts}


def _under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return under(prefix, tensors) if prefix else tensors


def _without_last_wrappers(parts: list[str]) -> str:
    return _without_last_wrappers(parts[:-1]) if parts and parts[-1] in WRAPPER_KEYS else ".".join(parts)


def _bare(name: str) -> str:
    return ".".join(part for part in name.removesuffix("_orig").split(".") if part not in WRAPPER_KEYS)


def _joined(*names: str) -> str:
    return ".".join(filter(None, names))


def _rank(key: str) -> int:
    return USUAL_KEYS.index(key) if key in USUAL_KEYS else len(USUAL_KEYS)
