"""Read picture files as people really have them."""

import warnings
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from tabconv_pl.data.preprocessing import Preprocessing
from tabconv_pl.errors import TabConvError, first_line

SUFFIXES = {".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif", ".ppm", ".pgm",
            ".heic", ".heif"}  # fmt: skip
# Whatever a file's name says, only these decoders see it. Some of Pillow's others start programs.
FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "AVIF", "PPM")
MAX_PIXELS = 100_000_000


def read_pictures(paths: Iterable[Path], preprocessing: Preprocessing) -> Tensor:
    """uint8 [N, H, W, 1 or 3]."""
    with warnings.catch_warnings(), ThreadPoolExecutor(torch.get_num_threads()) as pool:
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        return stacked(pool.map(lambda path: preprocessing.fitted(_upright(path)), paths))


def stacked(pictures: Iterable[Image.Image]) -> Tensor:
    return torch.from_numpy(np.stack([np.atleast_3d(np.asarray(picture)) for picture in pictures]))


def _upright(path: Path) -> Image.Image:
    """8-bit and opaque, turned as its EXIF data says."""
    Image.init()
    try:
        with Image.open(path, formats=[name for name in FORMATS if name in Image.OPEN]) as file:
            if file.width * file.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            picture = ImageOps.exif_transpose(file)
    except Image.DecompressionBombError:
        raise TabConvError(f"{path} has more than {MAX_PIXELS:,} pixels. Scale it down.") from None
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        raise TabConvError(
            f"{path} cannot be read as a picture ({first_line(error)}). Remove it, or save it again as JPEG or PNG."
        ) from error
    if picture.mode.startswith("I") or picture.mode == "F":  # Pillow would clip these at 255
        values = np.asarray(picture)
        white = 65535 if picture.mode != "F" else 1 if values.max() <= 1 else 255
        return Image.fromarray((values * (255 / white)).round().clip(0, 255).astype(np.uint8))
    if picture.has_transparency_data:
        return Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture.convert("RGBA"))
    return picture
