"""How a picture becomes a network's input."""

from dataclasses import dataclass, replace
from math import isfinite
from typing import Any

from PIL import Image

from tabconv_pl.errors import TabConvError

MAX_SIDE = 4096
INTERPOLATIONS = {"nearest": Image.Resampling.NEAREST, "bilinear": Image.Resampling.BILINEAR,
                  "bicubic": Image.Resampling.BICUBIC, "lanczos": Image.Resampling.LANCZOS}  # fmt: skip


@dataclass(frozen=True)
class Preprocessing:
    """Scale the shorter side to `resize`, cut `size` × `size` from the centre, normalise. By default as ImageNet."""

    size: int = 224
    resize: int = 256
    mean: tuple[float, ...] = (0.485, 0.456, 0.406)
    std: tuple[float, ...] = (0.229, 0.224, 0.225)
    interpolation: str = "bilinear"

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

    def __str__(self) -> str:
        size = f"{self.size}×{self.size}" + f" from a shorter side of {self.resize}" * (self.resize != self.size)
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
        width, height = (int(self.resize * side / min(picture.size)) for side in picture.size)
        left, top = (round((side - self.size) / 2) for side in (width, height))
        resample, crop = INTERPOLATIONS[self.interpolation], (left, top, left + self.size, top + self.size)
        if width * height <= MAX_SIDE**2:
            return picture.resize((width, height), resample).crop(crop)
        box: Any = tuple(edge * min(picture.size) / self.resize for edge in crop)  # a sliver would scale to gigabytes
        return picture.resize((self.size, self.size), resample, box)
