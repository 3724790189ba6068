"""How a picture becomes a network's input."""

from dataclasses import dataclass, replace
from math import isfinite
from typing import Any

from PIL import Image

from tabconv_pl.errors import TabConvError, choose
from tabconv_pl.runtime.pictures import fitted
from tabconv_pl.runtime.preprocessing import CHOICES, INPUT_RANGES, MAX_SIDE, both, is_size, require_one_scale

CROP_MODES = {"center": "a shorter side of", "squash": "both sides scaled to", "border": "a longer side of"}


@dataclass(frozen=True)
class Preprocessing:
    """Scale the shorter side to `resize`, cut `size` from the centre, normalise. By default as ImageNet.

    The other crop modes are timm's: `squash` scales both sides to `resize`, and `border` the longer one. Each size is
    one number, or a height and a width. `mean` and `std` are in the network's order of channels.
    """

    size: int | tuple[int, int] = 224
    resize: int | tuple[int, int] = 256
    mean: tuple[float, ...] = (0.485, 0.456, 0.406)
    std: tuple[float, ...] = (0.229, 0.224, 0.225)
    interpolation: str = "bilinear"
    crop_mode: str = "center"
    input_range: int = 1
    channel_order: str = "rgb"

    def __post_init__(self) -> None:
        if not (is_size(self.size) and is_size(self.resize)):
            raise self._impossible_size()
        numbers = all(isinstance(x, int | float) and isfinite(x) for x in (*self.mean, *self.std))
        if not (numbers and len(self.mean) == len(self.std) in (1, 3) and min(self.std) > 0):
            raise TabConvError(
                f"data.mean={list(self.mean)} with data.std={list(self.std)} is impossible. Give three numbers each, "
                "or one each for grey inputs, and a positive std."
            )
        for key, words in (CHOICES | {"input_range": INPUT_RANGES}).items():
            if (value := getattr(self, key)) not in words:
                raise TabConvError(
                    f"Unknown {key.replace('_', ' ')} {value!r}. Use one of {', '.join(map(str, words))}."
                )

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of one input: its channels, height and width."""
        return len(self.mean), *both(self.size)

    def __str__(self) -> str:
        size = "×".join(map(str, both(self.size)))
        if self.resize != self.size or self.crop_mode != "center":
            size += f" from {CROP_MODES[self.crop_mode]} {self.resize}"
        unusual = ", BGR" * (self.channel_order == "bgr") + ", from 0 to 255" * (self.input_range == 255)
        return f"{size}{unusual}, mean {list(self.mean)}, std {list(self.std)}"

    def changed(self, **given: Any) -> "Preprocessing":
        """Values of None keep ours. A new size keeps the share of the picture that the crop covers."""
        changes: Any = {key: tuple(x) if isinstance(x, list) else x for key, x in given.items() if x is not None}
        if is_size(size := changes.get("size")) and "resize" not in changes:
            share = both(self.resize)[0] / both(self.size)[0]
            changes["resize"] = round(size * share) if type(size) is int else tuple(round(x * share) for x in size)
        return replace(self, **changes)

    def overridden(self, **typed: Any) -> "Preprocessing":
        """By a user's settings, which may not be what was meant. The mean and std that are not given follow them."""
        start, order = self, typed.get("channel_order")
        if order and (order := choose("channel order", order, CHOICES["channel_order"])) != self.channel_order:
            start = replace(start, mean=self.mean[::-1], std=self.std[::-1])
        if typed.get("input_range") not in (None, self.input_range):
            colours = len(typed.get("mean") or typed.get("std") or self.mean)
            start = replace(start, mean=(0.0,) * colours, std=(1.0,) * colours)
        result = start.changed(**typed | {"channel_order": order})
        if typed.get("resize") and any(a < b for a, b in zip(both(result.resize), both(result.size), strict=True)):
            raise result._impossible_size()
        if typed.get("mean") or typed.get("std"):
            require_one_scale(result.mean, result.std, result.input_range, "data.")
        return result

    def fitted(self, picture: Image.Image) -> Image.Image:
        return fitted(picture, vars(self))

    def _impossible_size(self) -> TabConvError:
        return TabConvError(
            f"data.size={self.size!r} with data.resize={self.resize!r} is impossible. "
            f"Use 1 ≤ size ≤ resize ≤ {MAX_SIDE}, each one number or a height and a width."
        )
