"""The settings that say how a picture becomes a network's input: `(pixel / 255 × input_range − mean) / std`."""

from collections.abc import Sequence
from typing import Any

from tabconv_pl.errors import TabConvError

# A file stores each of these as its place here.
CHOICES = {
    "interpolation": ("nearest", "bilinear", "bicubic", "lanczos"),
    "crop_mode": ("center", "squash", "border"),
    "channel_order": ("rgb", "bgr"),
}
INPUT_RANGES = (1, 255)
MAX_SIDE = 4096
WIDEST_STD = 4  # times the range of the inputs


def both(size: Any) -> tuple[int, int]:
    """The height and the width, for which one number may stand."""
    return (size[0], size[1]) if isinstance(size, list | tuple) else (size, size)


def is_size(size: Any) -> bool:
    is_pair = isinstance(size, list | tuple) and len(size) == 2
    return all(type(side) is int and 1 <= side <= MAX_SIDE for side in (size if is_pair else [size]))


def require_one_scale(mean: Sequence[float], std: Sequence[float], input_range: Any, prefix: str = "") -> None:
    """Refuse what is plainly written for the other range of inputs. The `prefix` is that of the settings' names."""
    given = f"{prefix}mean=[{_listed(mean)}] with {prefix}std=[{_listed(std)}]"
    if input_range not in INPUT_RANGES:
        raise TabConvError(f"{prefix}input_range={input_range!r} is impossible. It is the value of white: 1 or 255.")
    if max(map(abs, mean)) > input_range or max(std) > WIDEST_STD * input_range:
        remedy = f"If they are on a scale from 0 to 255, set {prefix}input_range to 255, or divide both by 255."
        raise TabConvError(
            f"{given} lies beyond white, which is {input_range}. {remedy if input_range == 1 else 'Check them.'}"
        )
    if input_range == 255 and min(std) < 1:
        remedy = "std divides: for ncnn's norm_vals or OpenCV's scalefactor, give their reciprocals."
        if 0 < max(mean) <= 1:
            remedy = f"They suit a scale from 0 to 1: leave out {prefix}input_range."
        raise TabConvError(f"{given} would stretch inputs from 0 to 255 further still. {remedy}")


def _listed(numbers: Sequence[float]) -> str:
    return ", ".join(f"{x:g}" for x in numbers)
