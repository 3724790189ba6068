"""An installation runs a file of each version on every back end. A script, so that it needs only NumPy."""

import os
from pathlib import Path

import numpy as np

from tabconv_pl.runtime import Session, available_backends

FIXTURES = Path(__file__).parent / "fixtures"
PICTURE = np.load(FIXTURES / "network_v1_picture.npy")

for name in available_backends()[:-1] or ["generic"]:
    os.environ["TABCONV_BACKEND"] = name
    for version in (1, 2):
        session = Session(FIXTURES / f"network_v{version}.tabconv", threads=2)
        logits = session(np.stack([session.scale_and_crop(PICTURE)] * 64))
        expected = np.loadtxt(FIXTURES / f"network_v{version}_logits.txt")  # from the PyTorch reference
        np.testing.assert_allclose(logits, np.stack([expected] * 64), atol=1e-6)
    print(session.backend, session.classes[logits[0].argmax()].encode())
