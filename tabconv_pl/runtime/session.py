"""A .tabconv file, ready to run."""

import os
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tabconv_pl.errors import TabConvError

# A file stores each of these as its place here.
CHOICES = {"interpolation": ("nearest", "bilinear", "bicubic", "lanczos"), "crop_mode": ("center", "squash", "border")}
MAX_THREADS = 1024


class Session:
    """The network that `compile(tables, example).save(path)` wrote. Several threads may call it at once.

    Args:
        path: The file. It is checked, and no code in it is run.
        threads: For one call. By default all cores.
        memory_limit: The bytes that the file, its tables and one image's work may take. By default 2 GB.

    Attributes:
        classes: The names of the outputs' classes; empty if they are not known.
        preprocessing: What the file knows of `mean`, `std`, `size`, `resize`, `interpolation` and `crop_mode`.
        input_shapes: For each input, one image of the example: channels, then the spatial size.
        any_size: Whether images may have another size.
        threads: How many it uses.
        backend: The instruction set that it runs on. The variable `TABCONV_BACKEND` forces one.
    """

    def __init__(
        self, path: str | os.PathLike[str], threads: int | None = None, memory_limit: float | None = None
    ) -> None:
        try:
            import tabconv_pl._native as _native
        except ImportError as error:
            raise TabConvError(
                f"A Session needs the native module ({error}). Install a C++ compiler, then the package again."
            ) from error
        if threads is not None and not (isinstance(threads, Integral) and 1 <= threads <= MAX_THREADS):
            raise TabConvError(f"threads={threads!r} is impossible. Give a whole number from 1 to {MAX_THREADS}.")
        if memory_limit is not None and not (isinstance(memory_limit, Real) and memory_limit > 0):
            raise TabConvError(f"memory_limit={memory_limit!r} is impossible. Give a number of bytes, such as 4e9.")
        if b"\0" in (name := os.fsencode(path)):
            raise TabConvError("This is no file's name. Pass a path, not a file's content.")
        forced = os.environ.get("TABCONV_BACKEND", "").strip().lower()
        self._native = native = _native.Session(name, int(threads or 0), float(memory_limit or 0), forced)
        self._names: list[str] = native.output_names
        self.classes: list[str] = native.classes
        self.preprocessing = _decoded(native.preprocessing)
        self.input_shapes = [tuple(shape) for shape in native.example]
        self.any_size: bool = native.any_size
        self.threads: int = native.threads
        self.backend: str = native.backend

    def __call__(self, *inputs: ArrayLike) -> Any:
        """The output as a float32 array; several as a tuple, or as a dict if the network returned one.

        An input is floats [N, C, H, W] as the network took them, or uint8 pictures [N, H, W, C] to be normalised.
        """
        batches = [_batch(x) for x in inputs]
        outputs = [np.empty(shape, np.float32) for shape in self._native.output_shapes(batches)]
        self._native.run(batches, outputs)
        if self._names:
            return dict(zip(self._names, outputs, strict=True))
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    def scale_and_crop(self, picture: Any) -> np.ndarray:
        """A Pillow image or uint8 [H, W, C] of any size, scaled and cropped as the network's were."""
        if "size" not in self.preprocessing:
            raise TabConvError("The file does not say how to scale and crop pictures. Save it with size and resize.")
        pixels, side, colours = _batch(picture), self.preprocessing["size"], len(self.preprocessing["mean"])
        pixels = pixels[..., None] if pixels.ndim == 2 and colours == 1 else pixels
        if pixels.dtype != np.uint8 or pixels.shape[2:] != (colours,):
            raise TabConvError(
                f"scale_and_crop takes uint8 [height, width, {colours}], not {pixels.dtype} {list(pixels.shape)}. "
                f"With Pillow, pass picture.convert({'RGB' if colours > 1 else 'L'!r})."
            )
        fitted = np.empty((side, side, colours), np.uint8)
        self._native.scale_and_crop(pixels, fitted)
        return fitted


def _batch(x: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(x)
    except (ValueError, TypeError, RuntimeError) as error:
        raise TabConvError(f"An input is no array ({error}). Its images must all have one size.") from error
    if array.dtype != np.uint8 and array.dtype.kind != "f":
        raise TabConvError(f"An input is of type {array.dtype}. Pass floats, or pictures as uint8.")
    return np.require(array, np.uint8 if array.dtype == np.uint8 else np.float32, ["C", "A"])


def _decoded(stored: dict[str, list[Any]]) -> dict[str, Any]:
    """Only what the native code has checked."""
    known: dict[str, Any] = {key: tuple(stored[key]) for key in ("mean", "std") if key in stored}
    if "size" in stored:
        known |= {key: stored[key][0] for key in ("size", "resize")}
        known |= {key: words[stored[key][0]] for key, words in CHOICES.items()}
    return known
