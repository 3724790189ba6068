"""The LightningDataModule for the built-in data sets and for folders of pictures."""

import logging
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from tabconv_pl.data.folders import Files, has_pictures, read_folder
from tabconv_pl.data.labels import Outputs
from tabconv_pl.data.preprocessing import Preprocessing
from tabconv_pl.data.sources import SOURCES, Images, is_on_disk, read
from tabconv_pl.data.transforms import BatchedImages
from tabconv_pl.errors import TabConvError, choose
from tabconv_pl.progress import track

log = logging.getLogger(__name__)

DEFAULT_NAME, DEFAULT_ROOT = "cifar10", "data"
FILES_CHECKED = 10_000  # of each split, before any work


class ImageData(LightningDataModule):
    """Images in three splits. Neither training nor conversion sees the validation split.

    Args:
        name: cifar10, cifar100, mnist or digits. By default the pictures in `root`, or else cifar10.
        root: A folder of pictures: flat or with a folder for each class, and either under train, val and test or not.
            Or the folder with `<name>.npz` or torchvision's files; missing files are downloaded into it.
        batch_size: Images in a batch.
        validation_images: How many training images to hold out. By default 5,000, or a tenth of a folder.
        test_images: Use only the first so many test images. By default all.
        size: The side of the network's input. This and the next three default to the network's own preprocessing.
        resize: The length that a picture's shorter side is scaled to, before `size` is cut from its centre.
        mean: For each channel, on a scale from 0 to 1. One number makes the inputs grey.
        std: The same for the standard deviation.
    """

    def __init__(
        self,
        name: str | None = None,
        root: str = DEFAULT_ROOT,
        batch_size: int = 256,
        validation_images: int | None = None,
        test_images: int | None = None,
        size: int | None = None,
        resize: int | None = None,
        mean: list[float] | None = None,
        std: list[float] | None = None,
    ) -> None:
        super().__init__()
        counts = {"batch_size": batch_size, "validation_images": validation_images, "test_images": test_images}
        for key, count in counts.items():
            if count is not None and count < 1:
                raise TabConvError(f"data.{key} is {count}. Set it to 1 or more.")
        self.name: str = choose("data set", name or DEFAULT_NAME, SOURCES)
        self.source, self.root = SOURCES[self.name], Path(root).expanduser()
        may_be_folder = not (self.source.files and is_on_disk(self.name, self.root)) and (
            not name or root != DEFAULT_ROOT
        )
        self.is_folder = may_be_folder and has_pictures(self.root)
        self.batch_size, self.test_images = batch_size, test_images
        self.validation_images = validation_images or (None if self.is_folder else self.source.validation_images)
        self._changes = {"size": size, "resize": resize, "mean": mean, "std": std}
        self.use(self.source.preprocessing)
        self.channels_last = True  # the faster order, but a network that calls `view` may need the other
        self._splits: dict[str, Any] = {}

    @property
    def title(self) -> str:
        return self.root.resolve().name if self.is_folder else self.name

    @property
    def classes(self) -> list[str]:
        return self._content[1]

    @property
    def num_classes(self) -> int:
        return len(self.classes) if self.is_folder else self.source.num_classes

    def use(self, preprocessing: Preprocessing) -> None:
        """Preprocess in this way, except where the arguments say otherwise."""
        self.preprocessing = preprocessing.changed(**self._changes)

    def label_for(self, outputs: Outputs) -> None:
        """Number the classes as the network does. If that cannot be told, drop the labels."""
        self.setup()
        if self.classes and (indices := outputs.of(self.classes)) is None:
            log.warning(
                "The %d classes of %s cannot be matched to the network's %d outputs, so the labels are not used.",
                len(self.classes), self.title, outputs.count,
            )  # fmt: skip
        for split, images in self._splits.items():
            if images.labels is not None:
                self._splits[split] = replace(images, labels=torch.tensor(indices)[images.labels] if indices else None)

    def require_classes(self) -> None:
        if len(self.classes) < 2:
            raise TabConvError(f"Training needs labels. Sort the pictures in {self.root} into a folder for each class.")

    def require_labels(self, split: str, purpose: str) -> None:
        self.setup()
        if self._splits[split].labels is None:
            raise TabConvError(
                f"{purpose} needs labels. Sort the pictures into a folder for each of the network's classes."
            )

    def prepare_data(self) -> None:
        self.setup()

    def setup(self, stage: str | None = None) -> None:
        if self._splits:
            return
        splits = self._content[0] | {"test": self._content[0]["test"][: self.test_images]}
        if self.is_folder:
            kind = f"in {len(self.classes)} classes" if self.classes else "without labels"
            sizes = ", ".join(f"{len(splits[split]):,} {split}" for split in ("train", "val", "test"))
            log.info("Pictures %s from %s: %s.", kind, self.root, sizes)
            self.check([images[:FILES_CHECKED] for images in splits.values()])
        self._splits = splits

    def check(self, lists: list[Files]) -> None:
        """Name an unreadable picture now, and not after the conversion."""
        parts = [files[start : start + 64] for files in lists for start in range(0, len(files), 64)]
        for part in track(parts, "Checking pictures"):
            part.pixels_for(self.preprocessing)

    def train_dataloader(self) -> DataLoader[Any]:
        return self.loader(self._split("train"), training=True)

    def calibration_dataloader(self) -> DataLoader[Any]:
        """The training images as inference will see them: in order and not augmented."""
        return self.loader(self._split("train"))

    def val_dataloader(self) -> DataLoader[Any]:
        return self.loader(self._split("val"))

    def test_dataloader(self) -> DataLoader[Any]:
        return self.loader(self._split("test"))

    def predict_dataloader(self) -> DataLoader[Any]:
        return self.test_dataloader()

    def loader(self, images: Images | Files, training: bool = False) -> DataLoader[Any]:
        batched = BatchedImages(images, self.preprocessing, shift=training, mirror=self.source.mirror)
        collate = tuple if self.channels_last else _contiguous
        # Batch norm cannot train on a last batch of one image.
        drop_last = training and len(images) > self.batch_size
        return DataLoader(
            batched, batch_size=self.batch_size, shuffle=training, drop_last=drop_last, collate_fn=collate
        )

    def _split(self, split: str) -> Images | Files:
        self.setup()
        return self._splits[split]

    @cached_property
    def _content(self) -> tuple[dict[str, Any], list[str]]:
        if self.is_folder:
            return read_folder(self.root, self.validation_images)
        train, test, classes = read(self.name, self.root)
        held = self.validation_images or self.source.validation_images
        if len(train) <= held:
            raise TabConvError(
                f"{self.name} has {len(train)} training images, so holding out {held} leaves none. "
                "Lower --data.validation_images."
            )
        return {"train": train[:-held], "val": train[-held:], "test": test}, classes


def _contiguous(batch: Any) -> tuple[Any, ...]:
    return batch[0].contiguous(), batch[1]
