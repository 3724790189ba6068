"""Find the way around a folder as it was unzipped: past wrappers and litter, to its splits and pictures."""

import re
from collections.abc import Iterator
from pathlib import Path

from tabconv_pl.data.pictures import SUFFIXES
from tabconv_pl.errors import TabConvError

SPLITS = {
    "train": "train",
    "training": "train",
    "val": "val",
    "valid": "val",
    "validation": "val",
    "test": "test",
    "testing": "test",
}
LITTER = ("__MACOSX", "__pycache__", "@eaDir", "$RECYCLE.BIN")
SEARCHED_DEPTH = 5


def has_pictures(root: Path, among_others: bool = True) -> bool:
    """In the folder itself, in a class folder, or in either under a split; all that may be inside a wrapper.

    Without `among_others`, a data set that is one of several subfolders does not count.
    """
    top = unzipped(root) if among_others or sum(path.is_dir() for path in entries(root)) == 1 else root
    splits = (path for path in entries(top) if split_of(path))
    return _holds_pictures(top, 1) or any(_holds_pictures(unzipped(path), 1) for path in splits)


def unzipped(folder: Path, above: int = 0) -> Path:
    """The folder inside any that hold nothing but it. A class folder, with pictures alone, is no such thing."""
    inner = [] if above == SEARCHED_DEPTH or pictures_in(folder) else picture_folders(folder)
    if len(inner) == 1 and (picture_folders(inner[0]) or (split_of(folder) and inner[0].name == folder.name)):
        return unzipped(inner[0], above + 1)
    return folder


def split_folders(root: Path) -> dict[str, Path]:
    """Empty if there are none, or if `train` or `test_tube` is but one class among others."""
    folders = picture_folders(root)
    named = {path: split for path in entries(root) if (split := split_of(path)) and (path in folders or _is_bare(path))}
    exact = {split: path for path, split in named.items() if _is_bare(path)}
    others, is_flat = len(set(folders) - set(named)), not any(map(picture_folders, named))
    if others > len(named) + 3 or (is_flat and others >= max(len(named), 2 if exact else 1)):
        return {}
    splits = dict(exact)
    for path, split in named.items():
        if splits.setdefault(split, path) != path and split not in exact:
            if is_flat:
                return {}
            raise TabConvError(
                f"Both {splits[split].name} and {path.name} in {root} may be the {split} split. Name one just {split}."
            )
    return splits


def split_of(folder: Path) -> str | None:
    """The split that a name such as `seg_train`, `val2017` or `TestSet` stands for."""
    words = (word.lower().removesuffix("set") for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", folder.name))
    splits = {SPLITS[word] for word in words if word in SPLITS}
    return splits.pop() if len(splits) == 1 and folder.is_dir() else None


def picture_folders(folder: Path) -> list[Path]:
    return [path for path in entries(folder) if not is_picture(path) and _holds_pictures(path, SEARCHED_DEPTH)]


def pictures_in(folder: Path) -> list[Path]:
    return [path for path in entries(folder) if is_picture(path)]


def pictures_under(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    if (real := folder.resolve()) not in above:  # a link may lead back up
        for path in entries(folder):
            yield from pictures_under(path, above | {real}) if path.is_dir() else [path] * is_picture(path)


def entries(folder: Path) -> list[Path]:
    try:
        found = sorted(folder.iterdir()) if folder.is_dir() else []
    except OSError as error:
        raise TabConvError(f"Cannot list {folder} ({error.strerror}). Check its permissions.") from error
    return [path for path in found if not path.name.startswith(".") and path.name not in LITTER]


def is_picture(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and not path.is_dir()


def _is_bare(folder: Path) -> bool:
    return folder.name.lower() in SPLITS


def _holds_pictures(folder: Path, depth: int) -> bool:
    found = entries(folder)
    return any(map(is_picture, found)) or (depth > 0 and any(_holds_pictures(path, depth - 1) for path in found))
