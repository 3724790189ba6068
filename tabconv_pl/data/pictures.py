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
from PIL import Image
from torch import Tensor

from tabconv_pl.data.preprocessing import Preprocessing
from tabconv_pl.errors import TabConvError
from tabconv_pl.runtime.pictures import upright
from tabconv_pl.support.progress import track

log = logging.getLogger(__name__)

SUFFIXES = {".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif"}
SUFFIXES |= {".ppm", ".pgm", ".pbm", ".pnm", ".heic", ".heif"}


def read_pictures(paths: Iterable[Path], preprocessing: Preprocessing) -> Tensor:
    """uint8 [N, H, W, 1 or 3]."""
    with _readers() as pool:
        return stacked(pool.map(lambda path: preprocessing.fitted(upright(path)[0]), paths))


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
            return upright(path)[1]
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
