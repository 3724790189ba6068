"""Pictures on disk."""

import numpy as np
from PIL import Image


def picture(seed=0, size=(20, 14)):
    return Image.fromarray(np.random.default_rng(seed).integers(256, size=(*size[::-1], 3), dtype=np.uint8))


def fill(root, counts):
    for folder, count in counts.items():
        (root / folder).mkdir(parents=True, exist_ok=True)
        for index in range(count):
            picture(index, (20 + index, 14)).save(root / folder / f"{index}.{'PNG' if index % 2 else 'png'}")
