"""Turn stored bytes into network inputs a batch at a time, so that the cores train and do not decode."""

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import Dataset

from tabconv_pl.data.sources import Images, Source

SIDE = 32  # the paper gives every network 3×32×32 inputs, on MNIST too
MAX_SHIFT = 4


class BatchedImages(Dataset[tuple[Tensor, Tensor]]):
    """Normalised images, optionally shifted and mirrored at random. A DataLoader reads whole batches from it."""

    def __init__(self, images: Images, source: Source, augment: bool) -> None:
        self.images, self.source, self.augment = images, source, augment

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        inputs, labels = self.__getitems__([index])
        return inputs[0], labels[0]

    def __getitems__(self, indices: list[int]) -> tuple[Tensor, Tensor]:
        batch = self.images[torch.tensor(indices)]
        pixels = _padded(batch.pixels)
        if self.augment:
            pixels = _shifted(pixels, self.source.mirror)
        inputs = (pixels / 255 - torch.tensor(self.source.mean)) / torch.tensor(self.source.std)
        return inputs.permute(0, 3, 1, 2), batch.labels


def _padded(pixels: Tensor) -> Tensor:
    tall, wide = (max(SIDE - side, 0) for side in pixels.shape[1:3])
    return pad(pixels, (0, 0, wide // 2, wide - wide // 2, tall // 2, tall - tall // 2))


def _shifted(pixels: Tensor, mirror: bool) -> Tensor:
    count, height, width, _ = pixels.shape
    rows, columns = (
        (torch.arange(side) + torch.randint(-MAX_SHIFT, MAX_SHIFT + 1, (count, 1))).clamp(0, side - 1)
        for side in (height, width)
    )
    if mirror:
        columns = torch.where(torch.rand(count, 1) < 0.5, columns.flip(1), columns)
    return pixels[torch.arange(count)[:, None, None], rows[:, :, None], columns[:, None, :]]
