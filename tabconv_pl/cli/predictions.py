"""`predictions.csv`."""

import csv
import io
from pathlib import Path

from torch import Tensor

from tabconv_pl.storage.atomic import write_text

COLUMNS = ("image", "class", "score")


def holds_predictions(path: Path) -> bool:
    """Whether it is a file that `predict` wrote, and may therefore replace."""
    return path.is_file() and path.read_bytes().startswith(",".join(COLUMNS).encode() + b"\n")


def write_predictions(path: Path, images: list[str], probabilities: Tensor, classes: list[str]) -> None:
    rows, (scores, indices) = [COLUMNS], probabilities.max(1)
    for image, score, index in zip(images, scores.tolist(), indices.tolist(), strict=True):
        rows.append((_as_text(image), _as_text(classes[index]), f"{score:.4f}"))
    write_text(path, "".join(map(_line, rows)))


def _line(cells: tuple[str, ...]) -> str:
    """The writer quotes a line break only if its own line ending holds that character."""
    csv.writer(text := io.StringIO(), lineterminator="\r\n").writerow(cells)
    return text.getvalue().removesuffix("\r\n") + "\n"


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
