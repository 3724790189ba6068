"""Read picture files as people really have them."""

import logging
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from PIL.TiffImagePlugin import BITSPERSAMPLE, TiffImageFile
from torch import Tensor

from tabconv_pl.data.preprocessing import Preprocessing
from tabconv_pl.errors import TabConvError, first_line
from tabconv_pl.support.progress import track

log = logging.getLogger(__name__)

SUFFIXES = {".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif"}
SUFFIXES |= {".ppm", ".pgm", ".pbm", ".pnm", ".heic", ".heif"}
# Whatever a file's name says, only these decoders see it. Some of Pillow's others start programs.
FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "AVIF", "PPM")
MAX_PIXELS = 100_000_000


def read_pictures(paths: Iterable[Path], preprocessing: Preprocessing) -> Tensor:
    """uint8 [N, H, W, 1 or 3]."""
    with _readers() as pool:
        return stacked(pool.map(lambda path: preprocessing.fitted(_upright(path)[0]), paths))


def check_pictures(paths: Sequence[Path], first: Sequence[Path] | None = None) -> None:
    """Name all that cannot be read, at once. If the `first` ones are sound, the rest are taken to be."""
    findings = _findings(paths if first is None else first)
    if any(isinstance(x, TabConvError) for x in findings.values()):
        findings |= _findings([path for path in paths if path not in findings])
    if problems := [str(x) for x in findings.values() if isinstance(x, TabConvError)]:
        heading = f"{len(problems):,} pictures cannot be used.\n" * (len(problems) > 1)
        raise TabConvError(heading + "\n".join([*problems, "Remove such a file, or save it again as JPEG or PNG."]))
    for doubt, count in Counter(filter(None, findings.values())).items():
        first_one = next(path for path in findings if findings[path] == doubt)
        log.warning("In %d of the pictures (%s first), %s.", count, first_one, doubt)


def _findings(paths: Sequence[Path]) -> dict[Path, TabConvError | str | None]:
    """For each picture its fault, or else what is doubtful about it."""

    def finding(path: Path) -> TabConvError | str | None:
        try:
            return _upright(path)[1]
        except TabConvError as problem:
            return problem.with_traceback(None)

    with _readers() as pool:
        parts = [paths[start : start + 64] for start in range(0, len(paths), 64)]
        found = [each for part in track(parts, "Checking pictures") for each in pool.map(finding, part)]
    return dict(zip(paths, found, strict=True))


@contextmanager
def _readers() -> Iterator[ThreadPoolExecutor]:
    with warnings.catch_warnings(), ThreadPoolExecutor(torch.get_num_threads()) as pool:
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        yield pool


def stacked(pictures: Iterable[Image.Image]) -> Tensor:
    return torch.from_numpy(np.stack([np.atleast_3d(np.asarray(picture)) for picture in pictures]))


def _upright(path: Path) -> tuple[Image.Image, str | None]:
    """8-bit and opaque, turned as its EXIF data says; and what had to be guessed."""
    Image.init()
    try:
        with Image.open(path, formats=[name for name in FORMATS if name in Image.OPEN]) as file:
            if file.width * file.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            picture, bits, doubt = ImageOps.exif_transpose(file), 16, None
            if isinstance(file, TiffImageFile):
                bits = file.tag_v2.get(BITSPERSAMPLE, (1,))[0]
                doubt = "only the first of several pages is read" if file.is_animated else None
    except Image.DecompressionBombError:
        raise TabConvError(f"{path} has more than {MAX_PIXELS:,} pixels.") from None
    except Exception as error:  # each decoder has its own
        raise TabConvError(f"{path} cannot be read as a picture ({first_line(error)}).") from None
    if picture.mode.startswith("I") or picture.mode == "F":  # Pillow would clip these at 255
        white, guess = _white_of(values := np.asarray(picture), bits, path)
        return Image.fromarray((values * (255 / white)).round().clip(0, 255).astype(np.uint8)), guess or doubt
    if picture.has_transparency_data:
        return Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture.convert("RGBA")), doubt
    return picture, doubt


def _white_of(values: np.ndarray, bits: int, path: Path) -> tuple[int, str | None]:
    """The value that stands for white, and what to say if the file leaves that in doubt."""
    high = values.max()
    if bits == 32 or values.dtype.kind == "f" or values.min() < 0 or (bits == 16 and 0 < high <= 255):
        white = _least_white(values, path)
        return white, f"{white} is taken for white, going by the values. If that is wrong, save them with 8 bits"
    if bits == 16 and 0 < high < 2**12:
        return 65535, "no value is above a sixteenth of white. If a 12-bit camera took them, scale them up"
    return 2**bits - 1, None


def _least_white(values: np.ndarray, path: Path) -> int:
    """The least of the usual levels that holds the values. Resampling makes floats overshoot a little."""
    whites, slack = ((1, 255, 65535), 0.25) if values.dtype.kind == "f" else ((255, 65535, 2**31 - 1), 0)
    low, high = values.min(), values.max()
    for white in whites:
        if high <= (1 + slack) * white:
            if low >= -slack * white:
                return white
            break
    raise TabConvError(f"{path} has values from {low:g} to {high:g}, which are no brightnesses.")
