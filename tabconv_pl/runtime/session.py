"""A .tabconv file, ready to run."""

import os
import warnings
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tabconv_pl.errors import TabConvError
from tabconv_pl.runtime.preprocessing import CHOICES, both

MAX_THREADS = 1024


class Session:
    """The network that `compile(tables, example).save(path)` wrote. Several threads may call it at once.

    It can be copied and pickled. A pickle holds the whole network, so a worker process needs no file.

    Args:
        path: The file. It is checked, and no code in it is run.
        threads: For one call. By default all cores that the process may use.
        memory_limit: The bytes that it may hold at any time, with all its calls. By default 2 GB.

    Attributes:
        classes: The names of the outputs' classes; empty if they are not known.
        preprocessing: What the file knows of `mean`, `std`, `size`, `resize`, `interpolation` and `crop_mode`, and
            `input_range` and `channel_order` where they are not 1 and rgb.
        input_shapes: For each input, one image of the example: channels, then the spatial size.
        any_size: Whether images may have another size.
        threads: How many it uses.
        backend: The instruction set that it runs on. The variable `TABCONV_BACKEND` forces one.
    """

    def __init__(
        self, path: str | os.PathLike[str], threads: int | None = None, memory_limit: float | None = None
    ) -> None:
        if threads is not None and not (isinstance(threads, Integral) and 1 <= threads <= MAX_THREADS):
            raise TabConvError(f"threads={threads!r} is impossible. Give a whole number from 1 to {MAX_THREADS}.")
        if memory_limit is not None and not (isinstance(memory_limit, Real) and memory_limit > 0):
            raise TabConvError(f"memory_limit={memory_limit!r} is impossible. Give a number of bytes, such as 4e9.")
        if b"\0" in (name := os.fsencode(path)):
            raise TabConvError("This is no file's name. Pass a path, not a file's content.")
        self._options = int(threads or 0), float(memory_limit or 0)
        native = self._open(name)
        self._names: list[str] = native.output_names
        self.classes: list[str] = native.classes
        self.preprocessing = _decoded(native.preprocessing)
        self.input_shapes = [tuple(shape) for shape in native.example]
        self.any_size: bool = native.any_size

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_native": self._native.content()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._open(np.frombuffer(state["_native"], np.uint8))

    def _open(self, name_or_content: bytes | np.ndarray) -> Any:
        try:
            import tabconv_pl._native as _native
        except ImportError as error:
            raise TabConvError(
                f"A Session needs the native module ({error}). Install a C++ compiler, then the package again."
            ) from error
        forced = os.environ.get("TABCONV_BACKEND", "").strip().lower()
        self._native = _native.Session(name_or_content, *self._options, forced)
        self.threads: int = self._native.threads
        self.backend: str = self._native.backend
        return self._native

    def __call__(self, *inputs: ArrayLike) -> Any:
        """The output as a float32 array; several as a tuple, or as a dict if the network returned one.

        An input is floats [N, C, H, W] as the network took them, or uint8 pictures [N, H, W, C] to be normalised.
        """
        arrays = [_array(x) for x in inputs]
        shapes = self._native.output_shapes([(x.dtype == np.uint8, x.shape) for x in arrays])
        outputs = [np.empty(shape, np.float32) for shape in shapes]
        self._native.run([*map(_dense, arrays)], outputs)
        if self._names:
            return dict(zip(self._names, outputs, strict=True))
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    def scale_and_crop(self, picture: Any) -> np.ndarray:
        """A picture of any size, scaled and cropped as the network's were, as uint8 [H, W, C].

        A path or a Pillow image, in any mode and orientation, is read exactly as the command line reads it. An array
        must be upright uint8 [H, W, C], with red first.
        """
        if "size" not in self.preprocessing:
            raise TabConvError("The file does not say how to scale and crop pictures. Save it with size and resize.")
        colours = len(self.preprocessing["mean"])
        if colours in (1, 3) and (isinstance(picture, str | os.PathLike) or hasattr(picture, "getexif")):
            return self._by_pillow(picture)
        pixels = _array(picture)
        pixels = pixels[..., None] if pixels.ndim == 2 and colours == 1 else pixels
        if pixels.dtype != np.uint8 or pixels.shape[2:] != (colours,):
            raise TabConvError(
                f"scale_and_crop takes uint8 [height, width, {colours}], not {pixels.dtype} {list(pixels.shape)}. "
                "Pass such an array, or the picture's path or Pillow image."
            )
        fitted = np.empty((*both(self.preprocessing["size"]), colours), np.uint8)
        self._native.scale_and_crop(_dense(pixels), fitted)
        return fitted

    def _by_pillow(self, source: Any) -> np.ndarray:
        try:
            from tabconv_pl.runtime.pictures import fitted, upright
        except ImportError as error:
            raise TabConvError("Reading a picture's file needs Pillow: pip install pillow.") from error
        picture, doubt = upright(source)
        if doubt:
            warnings.warn(f"In this picture, {doubt}.", stacklevel=3)
        return np.atleast_3d(np.array(fitted(picture, self.preprocessing)))


def _array(x: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(x)
    except (ValueError, TypeError, RuntimeError) as error:
        raise TabConvError(f"An input is no array ({error}). Its images must all have one size.") from error
    if array.dtype != np.uint8 and array.dtype.kind != "f":
        raise TabConvError(f"An input is of type {array.dtype}. Pass floats, or pictures as uint8.")
    return array


def _dense(array: np.ndarray) -> np.ndarray:
    return np.require(array, np.uint8 if array.dtype == np.uint8 else np.float32, ["C", "A"])


def _decoded(stored: dict[str, list[Any]]) -> dict[str, Any]:
    """Only what the native code has checked."""
    known: dict[str, Any] = {key: tuple(stored[key]) for key in ("mean", "std") if key in stored}
    numbers = ["input_range", "channel_order", *["size", "resize", "interpolation", "crop_mode"] * ("size" in stored)]
    for key in filter(stored.__contains__, numbers):
        value: Any = stored[key][0] if len(stored[key]) == 1 else tuple(stored[key])
        known[key] = CHOICES[key][value] if key in CHOICES else value
    return known
