"""How a picture becomes a network's input."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from math import isfinite
from typing import Any

from PIL import Image

from tabconv_pl.errors import TabConvError

MAX_SIDE = 4096
INTERPOLATIONS = {
    "nearest": Image.Resampling.NEAREST,
    "bilinear": Image.Resampling.BILINEAR,
    "bicubic": Image.Resampling.BICUBIC,
    "lanczos": Image.Resampling.LANCZOS,
}
CROP_MODES = {"center": "a shorter side of", "squash": "both sides scaled to", "border": "a longer side of"}


@dataclass(frozen=True)
class Preprocessing:
    """Scale the shorter side to `resize`, cut `size` × `size` from the centre, normalise. By default as ImageNet.

    The other crop modes are timm's: `squash` scales both sides to `resize`, and `border` the longer one.
    """

    size: int = 224
    resize: int = 256
    mean: tuple[float, ...] = (0.485, 0.456, 0.406)
    std: tuple[float, ...] = (0.229, 0.224, 0.225)
    interpolation: str = "bilinear"
    crop_mode: str = "center"

    def __post_init__(self) -> None:
        if not (type(self.size) is type(self.resize) is int and 1 <= self.size <= self.resize <= MAX_SIDE):
            raise TabConvError(
                f"data.size={self.size!r} with data.resize={self.resize!r} is impossible. "
                f"Use 1 ≤ size ≤ resize ≤ {MAX_SIDE}."
            )
        numbers = all(isinstance(x, int | float) and isfinite(x) for x in (*self.mean, *self.std))
        if not (numbers and len(self.mean) == len(self.std) in (1, 3) and min(self.std) > 0):
            raise TabConvError(
                f"data.mean={list(self.mean)} with data.std={list(self.std)} is impossible. Give three numbers each, "
                "or one each for grey inputs, and a positive std."
            )
        if self.interpolation not in INTERPOLATIONS:
            raise TabConvError(f"Unknown interpolation {self.interpolation!r}. Use one of {', '.join(INTERPOLATIONS)}.")
        if self.crop_mode not in CROP_MODES:
            raise TabConvError(f"Unknown crop mode {self.crop_mode!r}. Use one of {', '.join(CROP_MODES)}.")

    def __str__(self) -> str:
        is_plain = self.resize == self.size and self.crop_mode == "center"
        size = f"{self.size}×{self.size}" + f" from {CROP_MODES[self.crop_mode]} {self.resize}" * (not is_plain)
        return f"{size}, mean {list(self.mean)}, std {list(self.std)}"

    def changed(self, **given: Any) -> "Preprocessing":
        """Values of None keep ours. A new size keeps the share of the picture that the crop covers."""
        changes: Any = {key: tuple(x) if isinstance(x, list) else x for key, x in given.items() if x is not None}
        if type(changes.get("size")) is int:
            changes.setdefault("resize", round(changes["size"] * self.resize / self.size))
        return replace(self, **changes)

    def fitted(self, picture: Image.Image) -> Image.Image:
        """With the rounding of torchvision's Resize and CenterCrop."""
        picture = picture.convert("RGB" if len(self.mean) == 3 else "L")
        if self.crop_mode != "center":
            return _timm_steps(self)(picture)
        width, height = (int(self.resize * side / min(picture.size)) for side in picture.size)
        left, top = (round((side - self.size) / 2) for side in (width, height))
        resample, crop = INTERPOLATIONS[self.interpolation], (left, top, left + self.size, top + self.size)
        if width * height <= MAX_SIDE**2:
            return picture.resize((width, height), resample).crop(crop)
        box: Any = tuple(edge * min(picture.size) / self.resize for edge in crop)  # a sliver would scale to gigabytes
        return picture.resize((self.size, self.size), resample, box)


@cache
def _timm_steps(wanted: Preprocessing) -> Callable[[Image.Image], Image.Image]:
    """Its own transform, up to where that makes a tensor."""
    from timm.data.transforms_factory import transforms_imagenet_eval

    crop_pct = wanted.size / (wanted.resize + 0.5)  # timm rounds the quotient down
    steps = transforms_imagenet_eval(
        wanted.size, crop_pct, wanted.crop_mode, interpolation=wanted.interpolation, mean=wanted.mean, normalize=False
    )
    steps.transforms.pop()
    return steps
