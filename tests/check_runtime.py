"""An installation runs a file of version 1 on every back end. A script, so that it needs only NumPy."""

import os
from pathlib import Path

import numpy as np

from tabconv_pl.runtime import Session, available_backends

FIXTURES = Path(__file__).parent / "fixtures"
PICTURE = np.load(FIXTURES / "network_v1_picture.npy")
LOGITS = np.loadtxt(FIXTURES / "network_v1_logits.txt")  # from the PyTorch reference

for name in available_backends()[:-1] or ["generic"]:
    os.environ["TABCONV_BACKEND"] = name
    session = Session(FIXTURES / "network_v1.tabconv", threads=2)
    logits = session(np.stack([session.scale_and_crop(PICTURE)] * 64))
    np.testing.assert_allclose(logits, np.stack([LOGITS] * 64), atol=1e-6)
    print(session.backend, session.classes[logits[0].argmax()].encode())
