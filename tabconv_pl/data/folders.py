"""A folder of pictures as a data set: flat, with a label file or a folder for each class; in splits or not."""

import logging
import os
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from tabconv_pl.data import tree
from tabconv_pl.data.label_file import label_file_in, read_labels
from tabconv_pl.data.pictures import read_pictures
from tabconv_pl.data.preprocessing import Preprocessing
from tabconv_pl.errors import TabConvError

log = logging.getLogger(__name__)

HELD_OUT_SHARE, MOST_HELD_OUT = 0.1, 5000

Classed = dict[Path, str | None]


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


def named_pictures(paths: Iterable[str]) -> Files:
    """These files, and the pictures anywhere under these folders."""
    found: list[Path] = []
    for path in (Path(name).expanduser() for name in paths):
        if not (pictures := [path] if path.is_file() else list(tree.pictures_under(path))):
            raise TabConvError(f"{path} {'holds no pictures' if path.exists() else 'does not exist'}. Check the path.")
        found += pictures
    return Files(found)


def read_folder(root: Path, validation_images: int | None, hold_out: bool = True) -> tuple[dict[str, Files], list[str]]:
    """The train, val and test splits, and the class names, which are empty for unlabelled pictures.

    Without `hold_out`, the pictures that there are serve whole for a split that the folder lacks.
    """
    given, root = root, tree.unzipped(root)
    folders = tree.split_folders(root)
    if folders and (others := [path.name for path in tree.picture_folders(root) if path not in folders.values()]):
        log.info("In %s, these are no split and are left out: %s.", root, ", ".join(others))
    if hold_out and folders and "train" not in folders:
        folders["train"] = folders.pop("val" if "val" in folders else "test")
    folders = {split: _inside(folder, folders) for split, folder in folders.items()} or {"train": root}
    listed = {split: _by_class(folder) for split, folder in folders.items()}
    listed = _with_label_files(listed, {split: (folder, root, given) for split, folder in folders.items()})
    # Conversion needs no labels, so the pictures that it is judged on may have classes that the others lack.
    classes = sorted({name for pictures in listed.values() for name in pictures.values() if name is not None})
    splits = {split: _files(pictures, classes, folders[split]) for split, pictures in listed.items()}
    for split in ("val", "test"):
        if classes and split in splits and splits[split].labels is None:
            log.warning(
                "%s has no class folders, so it gives no accuracy. Sort its pictures into classes, or move it away to "
                "have labelled pictures take its place.",
                folders[split],
            )
    if not hold_out:
        whole = splits.get("val") or splits.get("test") or splits["train"]
        return dict.fromkeys(("train", "val", "test"), whole) | splits, classes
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


def _inside(split: Path, splits: dict[str, Path]) -> Path:
    """Past a wrapper such as `seg_test/seg_test`, but not past a lone folder that another split has as a class."""
    inner = tree.picture_folders(split)
    siblings = (tree.picture_folders(tree.unzipped(other)) for other in splits.values() if other != split)
    is_a_class = len(inner) == 1 and any(inner[0].name == path.name for paths in siblings for path in paths)
    return split if is_a_class else tree.unzipped(split)


def _files(pictures: Classed, classes: list[str], folder: Path) -> Files:
    """Shuffled by name alone, and so that any stretch of them has the classes in proportion."""
    paths = sorted(
        pictures, key=lambda path: zlib.crc32(os.fsencode(_text(path.relative_to(folder).with_suffix("").as_posix())))
    )
    if not classes or None in pictures.values():
        return Files(paths)
    sizes, seen, place = Counter(pictures.values()), Counter[str | None](), {}
    for path in paths:
        place[path] = (seen[pictures[path]] + 0.5) / sizes[pictures[path]]
        seen[pictures[path]] += 1
    paths.sort(key=place.__getitem__)
    labels = {name: label for label, name in enumerate(classes)}
    return Files(paths, torch.tensor([labels[str(pictures[path])] for path in paths]))


def _with_label_files(listed: dict[str, Classed], places: dict[str, tuple[Path, ...]]) -> dict[str, Classed]:
    """A split without class folders takes its classes from the first label file in these places."""
    files = {split: label_file_in(*places[split]) for split in listed if len(set(listed[split].values())) < 2}
    for file in dict.fromkeys(filter(None, files.values())):
        splits = [split for split in files if files[split] == file]
        labels = read_labels(file, [path for split in splits for path in listed[split]])
        if not labels:
            log.warning("%s gives none of the pictures a class, and is not used. Write `FILE,CLASS` lines.", file)
        for split in splits:
            own: Classed = {path: labels[path] for path in listed[split] if path in labels}
            if own and (others := [path for path in listed[split] if path not in own]):
                log.warning(
                    "%d pictures have no class in %s, and are left out (%s first).", len(others), file, others[0]
                )
            listed = listed | {split: own or listed[split]}
    return listed


def _by_class(folder: Path) -> Classed:
    loose = tree.pictures_in(folder)
    classed = {
        path: _text(child.name)
        for child in tree.entries(folder)
        if child.is_dir()
        for path in tree.pictures_under(child)
    }
    if not classed and not loose:
        raise TabConvError(f"{folder} holds no pictures. Add some, or remove the folder.")
    if len(set(classed.values())) < 2 and (loose or not tree.split_of(folder)):  # one class tells nothing
        return dict.fromkeys([*loose, *classed])
    if loose:
        log.warning(
            "%d pictures in %s are in no class folder, and are left out (%s first).", len(loose), folder, loose[0].name
        )
    return dict(classed)


def _text(name: str) -> str:
    return unicodedata.normalize("NFC", name)  # macOS splits accents from their letters
