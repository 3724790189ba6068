"""A network as the bytes of a .tabconv file."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only, tree_unflatten

from tabconv_pl.engine.capture import CaptureError, capture
from tabconv_pl.engine.schedule import listed
from tabconv_pl.engine.segment import graph_of, lacks_in
from tabconv_pl.engine.sizes import uses_image_size
from tabconv_pl.engine.trace import Arguments, Node
from tabconv_pl.errors import TabConvError, choose
from tabconv_pl.kernels.graph import arrays, native
from tabconv_pl.network.record import is_table_model, record_of
from tabconv_pl.runtime.preprocessing import CHOICES, MAX_SIDE, is_size, require_one_scale
from tabconv_pl.support.batches import tensors_in
from tabconv_pl.support.hooks import unobserved

PREPROCESSING = ("mean", "std", "size", "resize", "input_range", *CHOICES)
MAX_NAME_BYTES = 4096
OTHER_BATCH_SIZES = (1, 17)
SAVING_STAGES = 2 + len(OTHER_BATCH_SIZES)
PARTS_NAMED = 20


def file_of(
    network: nn.Module,
    example: Arguments,
    classes: Sequence[str] | None,
    preprocessing: Mapping[str, Any] | None,
    begin: Callable[[str], None],
) -> bytes:
    """Classes and preprocessing that are not given are those that the command line recorded, if any.

    `begin` is told of each of the `SAVING_STAGES`.
    """
    origin, inputs = record_of(network).origin if is_table_model(network) else {}, tensors_in(example)
    labels = _classes(origin.get("classes", ()) if classes is None else classes)
    begin("recording the network")
    graph, names = _whole_graph(network, example)
    shapes, facts = [x.shape[1:] for x in inputs], arrays(_preprocessing(origin, preprocessing or {}, inputs[0]))
    for images in OTHER_BATCH_SIZES:
        begin(f"trying a batch of {images}")
        if _graph_or_none(network, noise_like(example, images)) != graph:
            raise TabConvError(
                "This network computes something else at another batch size, and a .tabconv file takes any. "
                "Let its code treat each image alike: squeeze(), for one, drops the batch axis of a single image."
            )
    begin("trying other image sizes")
    any_size = _takes_any_size(network, example, graph)
    return native().file_bytes(graph, shapes, any_size, names, labels, facts)


def outside_the_engine(parts: str) -> TabConvError:
    return TabConvError(
        f"A .tabconv file holds only what the engine runs, and these parts run in PyTorch: {parts}. "
        "Save a submodule without them, or use export_onnx."
    )


def _whole_graph(network: nn.Module, example: Arguments) -> tuple[Any, list[str]]:
    """With the outputs' names, if they are the keys of a dict."""
    try:
        with unobserved(network):
            trace = capture(network, *example)
    except CaptureError as problem:
        raise outside_the_engine(f"the whole network ({problem})") from None
    leaves, nesting = trace.output
    if lacks := lacks_in(trace):
        raise outside_the_engine(listed(lacks, PARTS_NAMED))
    if not leaves or not all(isinstance(leaf, Node) for leaf in leaves):
        raise outside_the_engine("the output (each of its parts must be a tensor that depends on the input)")
    if not all(x.is_float32 and len(x.shape) > 1 and x.shape[0] == trace.inputs[0].shape[0] for x in trace.inputs):
        raise outside_the_engine("the inputs (each must be a batch of float32, with the same number of images)")
    output = tree_unflatten(leaves, nesting)
    is_flat_dict = isinstance(output, Mapping) and list(output.values()) == leaves
    return graph_of(trace.calls, trace.inputs, leaves, compact=True), [*map(str, output)] if is_flat_dict else []


def _graph_or_none(network: nn.Module, example: Arguments) -> Any:
    try:
        return _whole_graph(network, example)[0]
    except Exception:  # the network's own code may raise anything at a size that it does not take
        return None


def _takes_any_size(network: nn.Module, example: Arguments, graph: Any) -> bool:
    """A trace holds at other sizes if the network's code uses none of them, and other traces agree."""
    sizes = (noise_like(example, 1, *change) for change in ((1, 1), (2, 0), (2, 1)))
    others = [other for resized in sizes if (other := _graph_or_none(network, resized)) is not None]
    if not others:
        return False
    if all(other == graph for other in others) and not uses_image_size(network, example):
        return True
    warnings.warn(
        f"The network's code depends on the image size, so the file takes only {list(tensors_in(example)[0].shape[2:])}"
        ". For another size, compile with an example of that size and save again.",
        stacklevel=4,
    )
    return False


def noise_like(example: Arguments, images: int, factor: int = 1, more: int = 0) -> Arguments:
    """Seeded noise. Each side is times `factor`, plus `more` for the first and ever more for the next."""
    generator = torch.Generator().manual_seed(0)

    def noise(x: Tensor) -> Tensor:
        if not x.is_floating_point() or x.ndim < 2:
            return x
        size = (side * factor + more * place for place, side in enumerate(x.shape[2:], 1))
        return torch.randn(images, x.shape[1], *size, generator=generator, dtype=x.dtype)

    return tree_map_only(Tensor, noise, example)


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
    if (input_range := facts.get("input_range", 1)) != 1:
        facts = {"mean": [0] * images.shape[1], "std": [1] * images.shape[1]} | facts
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
    require_one_scale(mean.tolist(), std.tolist(), input_range)
    facts = {"interpolation": "bilinear", "crop_mode": "center", "channel_order": "rgb"} | facts
    chosen = {key: words.index(choose(key, facts[key], words)) for key, words in CHOICES.items()}
    stored: dict[str, Any] = {"mean": mean, "std": std, "input_range": None if input_range == 1 else int(input_range)}
    if chosen.pop("channel_order") and len(mean) > 1:
        if len(mean) != 3:
            raise TabConvError(f"channel_order bgr needs three colours, and the network takes {len(mean)}.")
        stored["channel_order"] = 1
    if not ({"size", "resize"} & facts.keys() or chosen.keys() & given.keys()):
        return stored
    sides = {"size": facts.get("size"), "resize": facts.get("resize", facts.get("size"))}
    if not all(map(is_size, sides.values())):
        raise TabConvError(
            f"size and resize must be whole numbers from 1 to {MAX_SIDE}, not {list(sides.values())}. "
            "Each may also be a height and a width."
        )
    return stored | sides | chosen
