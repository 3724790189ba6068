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
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(COLUMNS)
    scores, indices = probabilities.max(1)
    for image, score, index in zip(images, scores.tolist(), indices.tolist(), strict=True):
        writer.writerow([_as_text(image), _as_text(classes[index]), f"{score:.4f}"])
    write_text(path, text.getvalue())


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
