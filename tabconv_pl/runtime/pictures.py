"""From a picture as people really have it to a network's pixels, for the command line and a Session alike."""

from os import PathLike
from typing import Any

import numpy as np
from PIL import Image, ImageOps
from PIL.TiffImagePlugin import BITSPERSAMPLE, TiffImageFile

from tabconv_pl.errors import TabConvError, first_line
from tabconv_pl.runtime.preprocessing import MAX_SIDE, both

# Whatever a file's name says, only these decoders see it. Some of Pillow's others start programs.
FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "AVIF", "PPM")
MAX_PIXELS = 100_000_000


def upright(source: Image.Image | str | PathLike[str]) -> tuple[Image.Image, str | None]:
    """8-bit and opaque, turned as its EXIF data says; and what had to be guessed."""
    name = (getattr(source, "filename", "") or "The image") if isinstance(source, Image.Image) else source
    try:
        picture, bits, doubt = (*_decoded(source), None) if isinstance(source, Image.Image) else _read(source)
    except Image.DecompressionBombError:
        raise TabConvError(f"{name} has more than {MAX_PIXELS:,} pixels.") from None
    except Exception as error:  # each decoder has its own
        raise TabConvError(f"{name} cannot be read as a picture ({first_line(error)}).") from None
    if picture.mode.startswith("I") or picture.mode == "F":  # Pillow would clip these at 255
        white, guess = _white_of(values := np.asarray(picture), bits, name)
        return Image.fromarray((values * (255 / white)).round().clip(0, 255).astype(np.uint8)), guess or doubt
    if picture.has_transparency_data:
        return Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture.convert("RGBA")), doubt
    return picture, doubt


def fitted(picture: Image.Image, steps: dict[str, Any]) -> Image.Image:
    """Scaled and cropped by these steps of a preprocessing, with the rounding of torchvision and timm."""
    picture = picture.convert("RGB" if len(steps["mean"]) == 3 else "L")
    size, scaled = both(steps["size"])[::-1], _scaled_size(picture, both(steps["resize"]), steps["crop_mode"])
    left, top = (round((a - b) / 2) if a > b else -((b - a) // 2) for a, b in zip(scaled, size, strict=True))
    resample = Image.Resampling[steps["interpolation"].upper()]
    if scaled[0] * scaled[1] > MAX_SIDE**2:  # a sliver would scale to gigabytes, so only what shows is scaled
        x, y = max(left, 0), max(top, 0)
        shown = min(size[0], scaled[0]), min(size[1], scaled[1])
        across, down = (length / side for length, side in zip(picture.size, scaled, strict=True))
        right, bottom = min((x + shown[0]) * across, picture.width), min((y + shown[1]) * down, picture.height)
        picture, left, top = picture.resize(shown, resample, (x * across, y * down, right, bottom)), left - x, top - y
    else:
        picture = picture.resize(scaled, resample)
    result = Image.new(picture.mode, size, _border(steps))
    result.paste(picture, (-left, -top))
    return result


def _read(path: str | PathLike[str]) -> tuple[Image.Image, int, str | None]:
    Image.init()
    with Image.open(path, formats=[name for name in FORMATS if name in Image.OPEN]) as file:
        if file.width * file.height > MAX_PIXELS:
            raise Image.DecompressionBombError
        picture, bits = _decoded(file)
        has_pages = isinstance(file, TiffImageFile) and file.is_animated
        return picture, bits, "only the first of several pages is read" if has_pages else None


def _decoded(picture: Image.Image) -> tuple[Image.Image, int]:
    bits = picture.tag_v2.get(BITSPERSAMPLE, (1,))[0] if isinstance(picture, TiffImageFile) else 16
    if not picture.width * picture.height:
        raise ValueError("it has no pixels")
    return ImageOps.exif_transpose(picture), bits


def _scaled_size(picture: Image.Image, resize: tuple[int, int], crop_mode: str) -> tuple[int, int]:
    """The width and the height."""
    (width, height), ratios = picture.size, (picture.height / resize[0], picture.width / resize[1])
    if crop_mode == "squash":
        return resize[1], resize[0]
    if crop_mode == "center" and resize[0] == resize[1]:
        return int(resize[0] * width / min(picture.size)), int(resize[0] * height / min(picture.size))
    ratio = min(ratios) if crop_mode == "center" else max(ratios)
    return max(round(width / ratio), 1), max(round(height / ratio), 1)


def _border(steps: dict[str, Any]) -> Any:
    mean = steps["mean"][:: -1 if steps.get("channel_order") == "bgr" else 1]
    colour = (round(255 * x / steps.get("input_range", 1)) for x in mean)
    return tuple(min(max(x, 0), 255) for x in colour) if steps["crop_mode"] == "border" else 0


def _white_of(values: np.ndarray, bits: int, name: object) -> tuple[int, str | None]:
    """The value that stands for white, and what to say if the file leaves that in doubt."""
    high = values.max()
    if bits == 32 or values.dtype.kind == "f" or values.min() < 0 or (bits == 16 and 0 < high <= 255):
        white = _least_white(values, name)
        return white, f"{white} is taken for white, going by the values. If that is wrong, save them with 8 bits"
    if bits == 16 and 0 < high < 2**12:
        return 65535, "no value is above a sixteenth of white. If a 12-bit camera took them, scale them up"
    return 2**bits - 1, None


def _least_white(values: np.ndarray, name: object) -> int:
    """The least of the usual levels that holds the values. Resampling makes floats overshoot a little."""
    whites, slack = ((1, 255, 65535), 0.25) if values.dtype.kind == "f" else ((255, 65535, 2**31 - 1), 0)
    low, high = values.min(), values.max()
    for white in whites:
        if high <= (1 + slack) * white:
            if low >= -slack * white:
                return white
            break
    raise TabConvError(f"{name} has values from {low:g} to {high:g}, which are no brightnesses.")
