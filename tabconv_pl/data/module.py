"""The LightningDataModule for all the built-in data sets."""

from pathlib import Path
from typing import Any

from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from tabconv_pl.data.sources import SOURCES, Images, read
from tabconv_pl.data.transforms import BatchedImages
from tabconv_pl.errors import TabConvError, choose


class ImageData(LightningDataModule):
    """A data set held in memory, with a validation split that neither training nor conversion sees.

    Args:
        name: cifar10, cifar100, mnist or digits.
        root: The folder with `<name>.npz` or torchvision's files. Missing files are downloaded into it.
        batch_size: Images in a batch.
        validation_images: How many of the last training images to hold out. By default 5,000.
        test_images: Use only the first so many test images. By default all.
    """

    def __init__(
        self,
        name: str = "cifar10",
        root: str = "data",
        batch_size: int = 256,
        validation_images: int | None = None,
        test_images: int | None = None,
    ) -> None:
        super().__init__()
        counts = {"batch_size": batch_size, "validation_images": validation_images, "test_images": test_images}
        for key, count in counts.items():
            if count is not None and count < 1:
                raise TabConvError(f"data.{key} is {count}. Set it to 1 or more.")
        self.name: str = choose("data set", name, SOURCES)
        self.source = SOURCES[self.name]
        self.num_classes = self.source.num_classes
        self.root = Path(root).expanduser()
        self.batch_size = batch_size
        self.validation_images = validation_images or self.source.validation_images
        self.test_images = test_images
        self.classes: list[str] = []
        self._splits: dict[str, Images] = {}

    def prepare_data(self) -> None:
        self.setup()

    def setup(self, stage: str | None = None) -> None:
        if self._splits:
            return
        train, test, self.classes = read(self.name, self.root)
        held = self.validation_images
        if len(train) <= held:
            raise TabConvError(
                f"{self.name} has {len(train)} training images, so holding out {held} leaves none. "
                "Lower --data.validation_images."
            )
        self._splits = {"train": train[:-held], "val": train[-held:], "test": test[: self.test_images]}

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader("train", training=True)

    def calibration_dataloader(self) -> DataLoader[Any]:
        """The training images as inference will see them: in order and not augmented."""
        return self._loader("train")

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader("val")

    def test_dataloader(self) -> DataLoader[Any]:
        return self._loader("test")

    def predict_dataloader(self) -> DataLoader[Any]:
        return self._loader("test")

    def _loader(self, split: str, training: bool = False) -> DataLoader[Any]:
        self.setup()
        images = BatchedImages(self._splits[split], self.source, augment=training)
        # Batch norm cannot train on a last batch of one image.
        drop_last = training and len(images) > self.batch_size
        return DataLoader(images, batch_size=self.batch_size, shuffle=training, drop_last=drop_last, collate_fn=tuple)
