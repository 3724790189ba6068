"""A compiled network as a .tabconv file."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only, tree_unflatten

from tabconv_pl.batches import tensors_in
from tabconv_pl.engine.capture import CaptureError, capture
from tabconv_pl.engine.graph import Arguments, Node, nodes_in
from tabconv_pl.engine.plan import listed
from tabconv_pl.engine.sizes import uses_image_size
from tabconv_pl.errors import TabConvError, choose
from tabconv_pl.network.blueprint import blueprint_of, is_table_model
from tabconv_pl.network.modules import plain_tensors
from tabconv_pl.runtime import Session
from tabconv_pl.runtime.session import CHOICES
from tabconv_pl.storage.atomic import atomic_path

if TYPE_CHECKING:
    from tabconv_pl.engine.compiled import Engine
    from tabconv_pl.runtime.graph import Graph

PREPROCESSING = ("mean", "std", "size", "resize", *CHOICES)
MAX_SIDE, MAX_NAME_BYTES = 4096, 4096
OTHER_BATCH_SIZES = (1, 17)
PARTS_NAMED = 20


class _OutsideError(Exception):
    """The message names what does not run in the engine."""


@plain_tensors()
def save_network(
    engine: "Engine",
    example: Arguments,
    path: str | PathLike[str],
    classes: Sequence[str] | None = None,
    preprocessing: Mapping[str, Any] | None = None,
) -> None:
    """Classes and preprocessing that are not given are those that the command line recorded, if any."""
    if engine.backend == "torch":
        raise TabConvError(
            "Saving needs the native engine, and this one runs on the back end torch. Compile the model on the CPU, "
            "without TABCONV_BACKEND=torch, in an installation that was built with a C++ compiler."
        )
    origin = blueprint_of(engine.network).origin if is_table_model(engine.network) else {}
    example = _resized(example, 2)
    try:
        if engine.in_pytorch:
            raise _OutsideError(listed(engine.in_pytorch, PARTS_NAMED))
        graph, names = _whole_graph(engine.network, example)
    except _OutsideError as parts:
        raise TabConvError(
            f"A .tabconv file holds only what the engine runs, and these parts run in PyTorch: {parts}. "
            "Save a submodule without them, or use export_onnx."
        ) from None
    if any(_graph_or_none(engine.network, _resized(example, images)) != graph for images in OTHER_BATCH_SIZES):
        raise TabConvError(
            "This network computes something else at another batch size, and a .tabconv file takes any. "
            "Let its code treat each image alike: squeeze(), for one, drops the batch axis of a single image."
        )
    from tabconv_pl._native import file_bytes
    from tabconv_pl.runtime.graph import arrays

    inputs = tensors_in(example)
    shapes, facts = [x.shape[1:] for x in inputs], arrays(_preprocessing(origin, preprocessing or {}, inputs[0]))
    labels = _classes(origin.get("classes", ()) if classes is None else classes)
    any_size = _takes_any_size(engine.network, example, graph)
    with atomic_path(Path(path)) as scratch:
        scratch.write_bytes(file_bytes(graph, shapes, any_size, names, labels, facts))
        _verify(Session(scratch, torch.get_num_threads(), memory_limit=np.inf), engine, example, classes)


def _whole_graph(network: nn.Module, example: Arguments) -> tuple["Graph", list[str]]:
    """With the outputs' names, if they are the keys of a dict."""
    from tabconv_pl.engine.segment import graph_of, lack_of  # these need the native module

    try:
        trace = capture(network, *example)
    except CaptureError as problem:
        raise _OutsideError(f"the whole network ({problem})") from None
    leaves, nesting = trace.output
    uses = Counter([*nodes_in(leaves), *(node for call in trace.calls for node in call.operands)])
    if lacks := {call.name: lack for call in trace.calls if (lack := lack_of(call, uses))}:
        raise _OutsideError(listed(lacks, PARTS_NAMED))
    if not leaves or not all(isinstance(leaf, Node) for leaf in leaves):
        raise _OutsideError("the output (each of its parts must be a tensor that depends on the input)")
    if not all(x.is_float32 and len(x.shape) > 1 and x.shape[0] == trace.inputs[0].shape[0] for x in trace.inputs):
        raise _OutsideError("the inputs (each must be a batch of float32, with the same number of images)")
    output = tree_unflatten(leaves, nesting)
    is_flat_dict = isinstance(output, Mapping) and list(output.values()) == leaves
    return graph_of(trace.calls, trace.inputs, leaves, compact=True), [*map(str, output)] if is_flat_dict else []


def _graph_or_none(network: nn.Module, example: Arguments) -> "Graph | None":
    try:
        return _whole_graph(network, example)[0]
    except Exception:  # the network's own code may raise anything at a size that it does not take
        return None


def _takes_any_size(network: nn.Module, example: Arguments, graph: "Graph") -> bool:
    """A trace holds at other sizes if the network's code uses none of them, and other traces agree."""
    sizes = (_resized(example, 1, *change) for change in ((1, 1), (2, 0), (2, 1)))
    others = [other for resized in sizes if (other := _graph_or_none(network, resized)) is not None]
    if not others:
        return False
    if all(other == graph for other in others) and not uses_image_size(network, example):
        return True
    warnings.warn(
        f"The network's code depends on the image size, so the file takes only {list(tensors_in(example)[0].shape[2:])}"
        ". For another size, compile with an example of that size and save again.",
        stacklevel=5,
    )
    return False


def _resized(example: Arguments, images: int, factor: int = 1, more: int = 0) -> Arguments:
    """Seeded noise. Each side is times `factor`, plus `more` for the first and ever more for the next."""
    generator = torch.Generator().manual_seed(0)

    def noise(x: Tensor) -> Tensor:
        if not x.is_floating_point() or x.ndim < 2:
            return x
        size = (side * factor + more * place for place, side in enumerate(x.shape[2:], 1))
        return torch.randn(images, x.shape[1], *size, generator=generator, dtype=x.dtype)

    return tree_map_only(Tensor, noise, example)


def _verify(session: Session, engine: "Engine", example: Arguments, classes: Sequence[str] | None) -> None:
    expected, actual = tensors_in(engine(*example[0], **example[1])), session(*(x.numpy() for x in tensors_in(example)))
    outputs = list(actual.values()) if isinstance(actual, dict) else actual if isinstance(actual, tuple) else [actual]
    if not all(np.array_equal(a, b.numpy(), equal_nan=True) for a, b in zip(outputs, expected, strict=True)):
        raise TabConvError("The file would not give the engine's outputs. If the model was changed, compile it again.")
    if classes and len(classes) not in (counts := [x.shape[1] for x in expected]):
        raise TabConvError(f"There are {len(classes)} classes for {counts[0]} outputs. Give one name for each.")


def _classes(names: Sequence[str]) -> list[str]:
    texts = [str(name).encode(errors="backslashreplace") for name in names]  # a folder's name need not be text
    if isinstance(names, str | Mapping | set) or any(len(text) > MAX_NAME_BYTES for text in texts):
        raise TabConvError(f"classes must be a list of names in the outputs' order, of up to {MAX_NAME_BYTES} bytes.")
    return [text.decode() for text in texts]


def _preprocessing(origin: Mapping[str, Any], given: Mapping[str, Any], images: Tensor) -> dict[str, Any]:
    given = {choose("preprocessing setting", key, PREPROCESSING): x for key, x in given.items() if x is not None}
    inherited = [key for key in PREPROCESSING if key in origin and not (key == "resize" and "size" in given)]
    if not (facts := {key: origin[key] for key in inherited} | given):
        return {}
    try:
        mean, std = (np.array(facts[key], np.float32).reshape(images.shape[1]) for key in ("mean", "std"))
        is_sound = images.ndim == 4 and len(mean) <= 4 and np.isfinite([mean, std]).all() and std.min() > 0
    except (KeyError, TypeError, ValueError):
        is_sound = False
    if not is_sound:
        raise TabConvError(
            f"Preprocessing needs mean and std, each with a number for every colour of images {list(images.shape[1:])}"
            ", and a positive std."
        )
    if facts.keys() == {"mean", "std"}:
        return {"mean": mean, "std": std}
    sides = {"size": facts.get("size"), "resize": facts.get("resize", facts.get("size"))}
    if not all(type(side) is int and 1 <= side <= MAX_SIDE for side in sides.values()):
        raise TabConvError(f"size and resize must be whole numbers from 1 to {MAX_SIDE}, not {list(sides.values())}.")
    facts = {"interpolation": "bilinear", "crop_mode": "center"} | facts
    chosen = {key: words.index(choose(key, facts[key], words)) for key, words in CHOICES.items()}
    return {"mean": mean, "std": std} | sides | chosen
