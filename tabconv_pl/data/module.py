"""The LightningDataModule for the built-in data sets and for folders of pictures."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, RandomSampler

from tabconv_pl.data.folders import Files, read_folder
from tabconv_pl.data.labels import Outputs
from tabconv_pl.data.pictures import check_pictures
from tabconv_pl.data.preprocessing import Preprocessing
from tabconv_pl.data.sources import SOURCES, Images, is_on_disk, read
from tabconv_pl.data.transforms import BatchedImages
from tabconv_pl.data.tree import has_pictures
from tabconv_pl.errors import TabConvError, choose

log = logging.getLogger(__name__)

DEFAULT_NAME, DEFAULT_ROOT = "cifar10", "data"
FILES_CHECKED = 10_000  # of each split, before any work
TRIED_PICTURES, CLEARLY_BETTER = 128, 0.1  # to tell one numbering of the classes from another


class ImageData(LightningDataModule):
    """Images in three splits. Neither training nor conversion sees the validation split.

    Args:
        name: cifar10, cifar100, mnist or digits. By default the pictures in `root`, or else cifar10.
        root: A folder of pictures: flat or with a folder for each class, and either under train, val and test or not.
            Or the folder with `<name>.npz` or torchvision's files; missing files are downloaded into it.
        batch_size: Images in a batch.
        validation_images: How many training images to hold out. By default 5,000, or a tenth of a folder.
        test_images: Use only the first so many test images. By default all.
        size: The side of the network's input, or its height and width. This, `resize`, `mean`, `std`, `input_range` and
            `channel_order` default to the network's own preprocessing.
        resize: The length that a picture's shorter side is scaled to, before `size` is cut from its centre.
        mean: For each of the network's channels, on the scale of `input_range`. One number makes the inputs grey.
        std: The same for the standard deviation.
        hold_out: Whether a split that a folder lacks is held out of its pictures. If not, all of them serve. By
            default validate, test and predict use all, unless the weights come from a run on this folder.
        input_range: The value of white before `mean` and `std` apply: 1 or 255. With 255 they default to 0 and 1.
        channel_order: rgb or bgr, as the network takes its colours.
    """

    def __init__(
        self,
        name: str | None = None,
        root: str = DEFAULT_ROOT,
        batch_size: int = 256,
        validation_images: int | None = None,
        test_images: int | None = None,
        size: int | list[int] | None = None,
        resize: int | list[int] | None = None,
        mean: list[float] | None = None,
        std: list[float] | None = None,
        hold_out: bool | None = None,
        input_range: int | None = None,
        channel_order: str | None = None,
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
        self.is_folder = may_be_folder and has_pictures(self.root, among_others=not name)
        self.hold_out = hold_out is not False
        self.batch_size, self.test_images = batch_size, test_images
        self.validation_images = validation_images or (None if self.is_folder else self.source.validation_images)
        self._changes: dict[str, Any] = {"size": size, "resize": resize, "mean": mean, "std": std}
        self._changes |= {"input_range": input_range, "channel_order": channel_order}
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

    @property
    def largest_batch(self) -> int:
        return min(self.batch_size, max(map(len, self._content[0].values())))

    def use(self, preprocessing: Preprocessing) -> None:
        """Preprocess in this way, except where the arguments say otherwise."""
        self.preprocessing = preprocessing.overridden(**self._changes)

    def numbering_for(self, outputs: Outputs, predict: Callable[[Tensor], Tensor]) -> list[int] | None:
        """The output of each class. Where folders named 1, 2 and 10 leave a doubt, the network is asked."""
        ways = outputs.numberings(self.classes)
        if len(ways) < 2:
            return outputs.of(self.classes)
        self.setup()
        splits = (self._content[0][split] for split in ("train", "val", "test"))
        tried = next(images for images in splits if images.labels is not None)[:TRIED_PICTURES]
        predicted = torch.cat([predict(x).cpu() for x, _ in self.loader(tried)])
        hits = {way: (torch.tensor(ways[way])[tried.labels] == predicted).float().mean().item() for way in ways}
        taken, other = ways if max(hits.values()) < hits[next(iter(ways))] + CLEARLY_BETTER else reversed(ways)
        log.info(
            "The classes are matched to the outputs %s. So the network gets %.0f%% of %d pictures right, and %.0f%% "
            "if they are %s.",
            taken,
            100 * hits[taken],
            len(tried),
            100 * hits[other],
            other,
        )
        return ways[taken]

    def relabel(self, indices: list[int] | None) -> None:
        """Give the classes these numbers, or with None drop the labels."""
        self.setup()
        for split, images in self._splits.items():
            if images.labels is not None:
                self._splits[split] = replace(images, labels=torch.tensor(indices)[images.labels] if indices else None)

    def require_classes(self) -> None:
        if len(self.classes) < 2:
            raise TabConvError(f"Training needs labels. Sort the pictures in {self.root} into a folder for each class.")
        if (labels := self._content[0]["train"].labels) is not None:
            learnt = set(labels.tolist())
            if lacking := [name for label, name in enumerate(self.classes) if label not in learnt]:
                raise TabConvError(
                    f"{self.root} has the class {lacking[0]!r}, which the training split lacks. Rename or remove it."
                )

    def require_labels(self, split: str, purpose: str) -> None:
        self.setup()
        if self._splits[split].labels is None:
            raise TabConvError(
                f"{purpose} needs labels. Sort the pictures into a folder for each of the network's classes, or list "
                "their classes in labels.csv."
            )

    def prepare_data(self) -> None:
        self.setup()

    def setup(self, stage: str | None = None) -> None:
        if self._splits:
            return
        splits = self._content[0] | {"test": self._content[0]["test"][: self.test_images]}
        if self.is_folder:
            kind = f"in {len(self.classes)} classes" if self.classes else "without labels"
            used = ("train", "val", "test") if self.hold_out else ("val", "test")
            sizes = ", ".join(f"{len(splits[split]):,} {split}" for split in used)
            log.info("Pictures %s from %s: %s.", kind, self.root, sizes)
            self.check([splits[split] for split in used])
        self._splits = splits

    def check(self, lists: list[Files]) -> None:
        """Name the unreadable pictures now, and not after the conversion."""
        paths, first = (
            dict.fromkeys(x for files in lists for x in files.paths[:most]) for most in (None, FILES_CHECKED)
        )
        check_pictures(list(paths), list(first))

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
        # Only the order and the augmentation draw on the global generator, and not the start of an iteration, which
        # Lightning places differently in a resumed run.
        return DataLoader(
            batched,
            batch_size=self.batch_size,
            sampler=RandomSampler(batched) if training else None,
            drop_last=drop_last,
            collate_fn=collate,
            generator=torch.Generator(),
        )

    def _split(self, split: str) -> Images | Files:
        self.setup()
        return self._splits[split]

    @cached_property
    def _content(self) -> tuple[dict[str, Any], list[str]]:
        if self.is_folder:
            return read_folder(self.root, self.validation_images, self.hold_out)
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
