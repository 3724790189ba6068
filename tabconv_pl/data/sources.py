"""Find each data set on disk, or download it."""

import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import pad
from torchvision import datasets

from tabconv_pl.data.pictures import stacked
from tabconv_pl.data.preprocessing import Preprocessing
from tabconv_pl.errors import TabConvError, first_line

ARRAYS = ("x_train", "y_train", "x_test", "y_test")
SIDE = 32  # the paper gives every network 3×32×32 inputs, on MNIST too


@dataclass(frozen=True)
class Images:
    """`pixels` is uint8 [N, H, W, 1 or 3]; `labels` is int64 [N]."""

    pixels: Tensor
    labels: Tensor | None

    def __len__(self) -> int:
        return len(self.pixels)

    def __getitem__(self, index: slice | Tensor) -> "Images":
        return Images(self.pixels[index], None if self.labels is None else self.labels[index])

    def pixels_for(self, preprocessing: Preprocessing) -> Tensor:
        tall, wide = (max(SIDE - side, 0) for side in self.pixels.shape[1:3])
        pixels = pad(self.pixels, (0, 0, wide // 2, wide - wide // 2, tall // 2, tall - tall // 2))
        if preprocessing.size == preprocessing.resize == SIDE and len(preprocessing.mean) >= pixels.shape[3]:
            return pixels
        return stacked(preprocessing.fitted(Image.fromarray(image.squeeze(2).numpy())) for image in pixels)


Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Source:
    """What is known of a data set before it is read."""

    fetch: Callable[[Path], Arrays]
    num_classes: int
    mean: tuple[float, ...]
    std: tuple[float, ...]
    mirror: bool  # whether a flipped image keeps its label
    files: tuple[str, ...] = ()  # any of these shows that torchvision has it on disk
    validation_images: int = 5000

    @property
    def preprocessing(self) -> Preprocessing:
        return Preprocessing(SIDE, SIDE, self.mean, self.std)


def _from_torchvision(dataset: type, files: str, root: Path) -> Arrays:
    try:
        train, test = (dataset(root, train=split, download=True) for split in (True, False))
    except Exception as error:  # urllib, tarfile, gzip and torchvision's checksums each have their own
        name = dataset.__name__
        raise TabConvError(
            f"{name} is not in {root} and could not be downloaded ({first_line(error)}). "
            f"Put {files} or {name.lower()}.npz there, or point --data.root at the folder that has it."
        ) from error
    values = (train.data, train.targets, test.data, test.targets, train.classes)
    return {name: np.asarray(value) for name, value in zip((*ARRAYS, "classes"), values, strict=True)}


def _from_scikit_learn(root: Path) -> Arrays:
    try:
        from sklearn.datasets import load_digits
    except ImportError as error:
        raise TabConvError("The digits come with scikit-learn: pip install scikit-learn.") from error
    digits = load_digits()
    order = np.random.default_rng(0).permutation(len(digits.target))
    pixels = (digits.images[order] * (255 / 16)).round().astype(np.uint8).repeat(4, 1).repeat(4, 2)
    labels = digits.target[order]
    return dict(zip(ARRAYS, (pixels[:-360], labels[:-360], pixels[-360:], labels[-360:]), strict=True))


SOURCES = {
    "cifar10": Source(
        partial(_from_torchvision, datasets.CIFAR10, "cifar-10-python.tar.gz"),
        num_classes=10,
        mean=(0.4914, 0.4822, 0.4465),
        std=(0.2470, 0.2435, 0.2616),
        mirror=True,
        files=("cifar-10-batches-py", "cifar-10-python.tar.gz"),
    ),
    "cifar100": Source(
        partial(_from_torchvision, datasets.CIFAR100, "cifar-100-python.tar.gz"),
        num_classes=100,
        mean=(0.5071, 0.4865, 0.4409),
        std=(0.2673, 0.2564, 0.2762),
        mirror=True,
        files=("cifar-100-python", "cifar-100-python.tar.gz"),
    ),
    "mnist": Source(
        partial(_from_torchvision, datasets.MNIST, "the four unpacked MNIST/raw/*-ubyte files"),
        num_classes=10,
        mean=(0.1307,) * 3,
        std=(0.3081,) * 3,
        mirror=False,
        files=("MNIST/raw",),
    ),
    "digits": Source(
        _from_scikit_learn,
        num_classes=10,
        mean=(0.31,) * 3,
        std=(0.38,) * 3,
        mirror=False,
        validation_images=157,
    ),
}


def is_on_disk(name: str, root: Path) -> bool:
    files = SOURCES[name].files
    return not files or any((root / file).exists() for file in (f"{name}.npz", *files))


def read(name: str, root: Path) -> tuple[Images, Images, list[str]]:
    """The training images, the test images and the class names. `<name>.npz` wins over torchvision's files."""
    source, archive = SOURCES[name], root / f"{name}.npz"
    arrays = _read_npz(archive) if archive.is_file() else source.fetch(root)
    classes = [str(label) for label in arrays.get("classes", range(source.num_classes))]
    if len(classes) != source.num_classes:
        raise TabConvError(f"{archive} names {len(classes)} classes; {name} has {source.num_classes}. Check the file.")
    train, test = (_checked(arrays, split, len(classes), archive) for split in ("train", "test"))
    return train, test, classes


def _read_npz(path: Path) -> Arrays:
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in (*ARRAYS, "classes") if name in archive}
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise TabConvError(
            f"{path} is damaged or holds more than plain arrays. Save it again with np.savez."
        ) from error
    if missing := [name for name in ARRAYS if name not in arrays]:
        raise TabConvError(f"{path} lacks {', '.join(missing)}. Save it with the arrays {', '.join(ARRAYS)}.")
    return arrays


def _checked(arrays: Arrays, split: str, num_classes: int, origin: Path) -> Images:
    pixels, labels = arrays[f"x_{split}"], arrays[f"y_{split}"].reshape(-1)  # Keras keeps labels as a column
    if pixels.size == 0:
        raise TabConvError(f"x_{split} in {origin} is empty. Save the file with at least one image in each split.")
    if pixels.ndim == 3:
        pixels = pixels[..., None]
    if pixels.dtype != np.uint8 or pixels.ndim != 4 or pixels.shape[3] not in (1, 3):
        raise TabConvError(
            f"x_{split} in {origin} is {pixels.dtype} {list(pixels.shape)}. Save it as uint8 N×H×W×3 or N×H×W."
        )
    if len(labels) != len(pixels) or not np.isin(labels, np.arange(num_classes)).all():
        raise TabConvError(f"y_{split} in {origin} must hold one label from 0 to {num_classes - 1} for each image.")
    return Images(torch.from_numpy(pixels), torch.from_numpy(labels.astype(np.int64)))
