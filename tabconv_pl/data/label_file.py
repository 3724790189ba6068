"""`labels.csv`: the class of each picture, as spreadsheets and competitions save it."""

import csv
import io
import logging
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from tabconv_pl.data import tree
from tabconv_pl.errors import TabConvError
from tabconv_pl.support.text import read_text

log = logging.getLogger(__name__)

NAMES = ("labels.csv", "labels.tsv", "labels.txt")
DELIMITERS = ",;\t| "
HEADINGS = ("label", "class", "category", "target")
NO_LABEL = ("", "n/a", "#n/a", "nan", "null")
NUMBER = re.compile(r"\+?\d{1,15}([.,]0{1,2}|[.,]\d+e\+?\d{1,2})?", re.I)  # 7, 7.0, 7,00 or NumPy's 7.0e+00
THOUSANDS = re.compile(r"\d{1,3}[.,'\s]\d{3}")


class _Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def label_file_in(*folders: Path) -> Path | None:
    return next((path for folder in folders for path in tree.entries(folder) if path.name.lower() in NAMES), None)


def read_labels(path: Path, pictures: list[Path]) -> dict[Path, str]:
    """Of those pictures that the file labels. It may name them by any end of their path, with or without the suffix."""
    text, known = unicodedata.normalize("NFC", read_text(path)), _by_name(pictures)
    tables = [_rows(text, delimiter) for delimiter in DELIMITERS]

    def named_in(place: tuple[list[_Row], int]) -> int:
        rows, column = place
        return len(
            {_key(row.cell(column)) for row in rows if any(row.cells[:column] + row.cells[column + 1 :])} & known.keys()
        )

    places = [(rows, column) for rows in tables for column in range(max((len(x.cells) for x in rows), default=0))]
    if not places or not named_in(best := max(places, key=named_in)):
        return {}
    rows, column = best
    listed = [row for row in rows if _key(row.cell(column)) in known]
    label_column = _label_column(path, rows[: rows.index(listed[0])], listed, column)
    labels: dict[Path, str] = {}
    for row in listed:
        name, label = row.cell(column), row.cell(label_column)
        if THOUSANDS.fullmatch(label):
            raise TabConvError(f"{path}, line {row.line}: the class {label!r} is ambiguous. Write it in digits alone.")
        label = f"{float(label.replace(',', '.')):.15g}" if NUMBER.fullmatch(label) else label
        picture, *others = known[_key(name)]
        if others:
            raise TabConvError(f"{path}, line {row.line}: {name!r} may be {picture} or {others[0]}. Give its path.")
        if label.lower() not in NO_LABEL and labels.setdefault(picture, label) != label:
            raise TabConvError(f"{path}, line {row.line}: {name!r} has a second class, {label!r}. Give it only one.")
    _warn_of_lookalikes(path, sorted(set(labels.values())))
    return labels


def _warn_of_lookalikes(path: Path, classes: list[str]) -> None:
    """They may be meant: letters come as `A` and `a`."""
    spelt: dict[str, str] = {}
    for name in classes:
        if (first := spelt.setdefault(unicodedata.normalize("NFKC", name).casefold().strip("."), name)) != name:
            log.warning("In %s, %r and %r are taken for two classes.", path, first, name)


def _label_column(path: Path, above: list[_Row], listed: list[_Row], names: int) -> int:
    others = sorted({column for row in listed for column, cell in enumerate(row.cells) if cell} - {names})
    if len(others) == 1:
        return others[0]
    for row in reversed(above):
        for fits in (str.__eq__, str.__contains__):
            if len(headed := [x for x in others if any(fits(row.cell(x).lower(), word) for word in HEADINGS)]) == 1:
                return headed[0]
    raise TabConvError(f"{path} has several columns that may hold the classes. Give one of them the heading `label`.")


def _rows(text: str, delimiter: str) -> list[_Row]:
    text = re.sub(r"(?m)[ \t]+$", "", text) if delimiter == " " else text
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        return [_Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error:  # it is no table with this delimiter
        return []


def _by_name(pictures: list[Path]) -> dict[str, list[Path]]:
    known: dict[str, list[Path]] = {}
    for picture in pictures:
        ends = (Path(*picture.parts[start:]) for start in range(len(picture.parts)))
        for key in {_key(str(name)) for end in ends for name in (end, end.with_suffix(""))}:
            known.setdefault(key, []).append(picture)
    return known


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).replace("\\", "/").removeprefix("./").casefold()
