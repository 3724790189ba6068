"""Turn stored bytes into network inputs a batch at a time, so that the cores train and do not decode."""

import torch
from torch import Tensor
from torch.utils.data import Dataset

from tabconv_pl.data.folders import Files
from tabconv_pl.data.pictures import check_pictures
from tabconv_pl.data.preprocessing import Preprocessing
from tabconv_pl.data.sources import Images
from tabconv_pl.errors import TabConvError

SHIFT_SHARE = 8  # training images move by up to an eighth of their side

Item = tuple[Tensor, Tensor | None]


class BatchedImages(Dataset[Item]):
    """Normalised images, optionally shifted and mirrored at random. A DataLoader reads whole batches from it."""

    def __init__(
        self, images: Images | Files, preprocessing: Preprocessing, shift: bool = False, mirror: bool = False
    ) -> None:
        self.images, self.preprocessing, self.shift, self.mirror = images, preprocessing, shift, mirror

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> Item:
        inputs, labels = self.__getitems__([index])
        return inputs[0], None if labels is None else labels[0]

    def __getitems__(self, indices: list[int]) -> Item:
        batch = self.images[torch.tensor(indices)]
        try:
            pixels = batch.pixels_for(self.preprocessing)
        except TabConvError:
            if isinstance(self.images, Files):  # name the others too, which would each end a later run
                check_pictures(self.images.paths)
            raise
        if self.shift:
            pixels = _shifted(pixels, self.mirror)
        steps = self.preprocessing
        pixels = pixels.flip(3) if steps.channel_order == "bgr" else pixels
        inputs = (pixels / (255 / steps.input_range) - torch.tensor(steps.mean)) / torch.tensor(steps.std)
        return inputs.permute(0, 3, 1, 2), batch.labels


def _shifted(pixels: Tensor, mirror: bool) -> Tensor:
    count, height, width, _ = pixels.shape
    most = min(height, width) // SHIFT_SHARE
    rows, columns = (
        (torch.arange(side) + torch.randint(-most, most + 1, (count, 1))).clamp(0, side - 1) for side in (height, width)
    )
    if mirror:
        columns = torch.where(torch.rand(count, 1) < 0.5, columns.flip(1), columns)
    return pixels[torch.arange(count)[:, None, None], rows[:, :, None], columns[:, None, :]]
