"""A folder of pictures as a data set: flat, or a folder for each class; with ready-made splits or without."""

import logging
import os
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from tabconv_pl.data.pictures import SUFFIXES, read_pictures
from tabconv_pl.data.preprocessing import Preprocessing
from tabconv_pl.errors import TabConvError

log = logging.getLogger(__name__)

SPLITS = {"train": "train", "training": "train", "val": "val", "valid": "val", "validation": "val", "test": "test",
          "testing": "test"}  # fmt: skip
HELD_OUT_SHARE, MOST_HELD_OUT = 0.1, 5000
LITTER = ("__MACOSX", "__pycache__", "@eaDir", "$RECYCLE.BIN")


@dataclass(frozen=True)
class Files:
    """Pictures that are read only when a batch needs them."""

    paths: list[Path]
    labels: Tensor | None = None

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: slice | Tensor) -> "Files":
        paths = self.paths[index] if isinstance(index, slice) else [self.paths[i] for i in index.tolist()]
        return replace(self, paths=paths, labels=None if self.labels is None else self.labels[index])

    def pixels_for(self, preprocessing: Preprocessing) -> Tensor:
        return read_pictures(self.paths, preprocessing)


def has_pictures(root: Path) -> bool:
    """In the folder itself, in a class folder, or in either under a split."""
    tops = [root, *_split_folders(root).values()]
    return any(_is_picture(path) for top in tops for folder in (top, *_entries(top)) for path in _entries(folder))


def named_pictures(paths: Iterable[str]) -> Files:
    """These files, and the pictures anywhere under these folders."""
    found: list[Path] = []
    for path in (Path(name).expanduser() for name in paths):
        if not (pictures := [path] if path.is_file() else list(_walk(path))):
            raise TabConvError(f"{path} {'holds no pictures' if path.exists() else 'does not exist'}. Check the path.")
        found += pictures
    return Files(found)


def read_folder(root: Path, validation_images: int | None) -> tuple[dict[str, Files], list[str]]:
    """The train, val and test splits, and the class names, which are empty for unlabelled pictures."""
    folders = _split_folders(root)
    if "train" not in folders:
        folders = {"train": next(iter(folders.values()), root)} | (
            {"test": folders["test"]} if len(folders) > 1 else {}
        )
    listed = {split: _by_class(folder) for split, folder in folders.items()}
    # Conversion needs no labels, so the pictures that it is judged on may be the only ones in class folders.
    named = [{name for name in pictures.values() if name is not None} for pictures in listed.values()]
    classes = sorted(named[list(listed).index("train")] or set().union(*named))
    splits = {split: _files(pictures, classes, folders[split]) for split, pictures in listed.items()}
    if "test" not in splits and "val" in splits:
        splits["test"] = splits.pop("val")
    for split in ("test", "val"):
        if split not in splits:
            usual = min(max(round(HELD_OUT_SHARE * len(listed["train"])), 1), MOST_HELD_OUT)
            held = (validation_images if split == "val" else None) or usual
            if len(splits["train"]) <= held:
                raise TabConvError(
                    f"{folders['train']} has {len(listed['train'])} pictures, too few to hold out {held} more as the "
                    f"{split} split. Add pictures, or lower --data.validation_images."
                )
            splits[split], splits["train"] = splits["train"][-held:], splits["train"][:-held]
    return splits, classes


def _files(pictures: dict[Path, str | None], classes: list[str], folder: Path) -> Files:
    """Shuffled by name alone, and so that any stretch of them has the classes in proportion."""
    paths = sorted(
        pictures, key=lambda path: zlib.crc32(os.fsencode(_text(path.relative_to(folder).with_suffix("").as_posix())))
    )
    if not classes or None in pictures.values():
        return Files(paths)
    if unknown := sorted({str(name) for name in pictures.values()} - set(classes)):
        raise TabConvError(
            f"{folder} has the class {unknown[0]!r}, which the training split lacks. Rename or remove it."
        )
    sizes, seen, place = Counter(pictures.values()), Counter[str | None](), {}
    for path in paths:
        place[path] = (seen[pictures[path]] + 0.5) / sizes[pictures[path]]
        seen[pictures[path]] += 1
    paths.sort(key=place.__getitem__)
    labels = {name: label for label, name in enumerate(classes)}
    return Files(paths, torch.tensor([labels[str(pictures[path])] for path in paths]))


def _by_class(folder: Path) -> dict[Path, str | None]:
    loose = [path for path in _entries(folder) if _is_picture(path)]
    classed = {path: _text(child.name) for child in _entries(folder) if child.is_dir() for path in _walk(child)}
    if not classed and not loose:
        raise TabConvError(f"{folder} holds no pictures. Add some, or remove the folder.")
    if len(set(classed.values())) < 2 and (loose or folder.name.lower() not in SPLITS):  # one class tells nothing
        return dict.fromkeys([*loose, *classed])
    if loose:
        log.warning(
            "%d pictures in %s are in no class folder, and are left out (%s first).", len(loose), folder, loose[0].name
        )
    return dict(classed)


def _split_folders(root: Path) -> dict[str, Path]:
    return {SPLITS[path.name.lower()]: path for path in _entries(root) if path.name.lower() in SPLITS and path.is_dir()}


def _walk(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    if (real := folder.resolve()) not in above:  # a link may lead back up
        for path in _entries(folder):
            yield from _walk(path, above | {real}) if path.is_dir() else [path] * _is_picture(path)


def _entries(folder: Path) -> list[Path]:
    try:
        entries = sorted(folder.iterdir()) if folder.is_dir() else []
    except OSError as error:
        raise TabConvError(f"Cannot list {folder} ({error.strerror}). Check its permissions.") from error
    return [path for path in entries if not path.name.startswith(".") and path.name not in LITTER]


def _is_picture(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and not path.is_dir()


def _text(name: str) -> str:
    return unicodedata.normalize("NFC", name)  # macOS splits accents from their letters
