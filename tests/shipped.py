"""Small .tabconv files with every operation among them, and a reader and a writer that follow docs/format.md."""

import struct
import zlib
from functools import cache
from io import BytesIO

import numpy as np
import torch
from networks import Net, Residual, conv, fine, images
from torch import nn
from torch.nn import functional

import tabconv_pl
from tabconv_pl import TabConvConfig

PICTURES = {"mean": (0.5, 0.4, 0.3), "std": (0.2, 0.25, 0.3), "size": 12, "resize": 14, "interpolation": "bicubic"}
CLASSES = ["ant", "bee", "Käfer", "猫", "eel"]
TYPES = ["i1", "u1", "<i4", "<f4", "<f8"]
MAGIC = b"\x89TABCONV"


def classifier():
    """A pooled int8 stem, a sparse table, a sparse int8 layer and a table of bytes."""
    stem = [conv(3), nn.ReLU(), nn.MaxPool2d(2)]
    body = [conv(), nn.ReLU(), nn.Conv2d(8, 8, 1), nn.ReLU(), nn.Conv2d(8, 8, 1), nn.ReLU()]
    model = nn.Sequential(*stem, *body, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 5))
    layers = dict.fromkeys(("0", "5", "11"), "int8") | {"7": {"encoder": "kmeans", "v": 2, "k": 8}}
    return model, TabConvConfig(v=2, k=16, exact_if_cheaper=False, exact_ends=False, layers=layers)


def _gated(n, x):
    y = n.b(n.a(x).relu())
    gate = functional.adaptive_max_pool2d(y, 1).sigmoid()
    return {"gated": n.c(y * gate + gate), "joined": torch.cat([gate.expand_as(y)[:, 1:3], y], 1)}


def _resampling(n, x):
    y = functional.pad(n.a(x), (1, 0, 2, 1), "reflect")[:, :, 1:, ::2]
    return functional.interpolate(functional.avg_pool2d(y, 2, 1, 1), scale_factor=1.5, mode="bilinear"), y.flatten(2)


def _moving(n, x):
    y = functional.pixel_unshuffle(functional.pixel_shuffle(n.a(x).tanh(), 2), 2)[:, ::2]
    return (y / y.abs().amax(1, True).add(1)).permute(0, 3, 1, 2).softmax(2)


def _first_only(**settings):
    return fine(k=4, layers={"b": "exact", "c": "exact"}, **settings)


CASES = {
    "classifier": classifier,
    "residual": lambda: (Residual(), "fastest"),
    "gated": lambda: (Net(_gated, a=conv(3, 4), b=conv(4, 4, groups=4), c=conv(4, 6, groups=2)), _first_only()),
    "resampling": lambda: (Net(_resampling, a=nn.Conv2d(3, 4, 1)), fine(k=4, entries="int8")),
    "moving": lambda: (Net(_moving, a=nn.Conv2d(3, 8, 1)), fine(k=4, entries="int8")),
}


@cache
def engine_of(case):
    torch.manual_seed(0)
    model, config = CASES[case]()
    return tabconv_pl.compile(tabconv_pl.tabularize(model, images(64), config), images(1))


def save(case, folder):
    engine_of(case).save(path := folder / f"{case}.tabconv", *((CLASSES, PICTURES) if case == "classifier" else ()))
    return path


def picture(height=20, width=31, seed=0):
    return np.random.default_rng(seed).integers(256, size=(height, width, 3), dtype=np.uint8)


def parsed(data):
    stream = BytesIO(data)
    magic, version, *frame = struct.unpack("<8sIIQ", stream.read(24))
    assert (magic, *frame) == (MAGIC, zlib.crc32(data[24:]), len(data))

    def number():
        return int.from_bytes(stream.read(4), "little")

    def each(read=number):
        return [read() for _ in range(number())]

    def text():
        return stream.read(number()).decode()

    def array():
        kind, shape = np.dtype(TYPES[number()]), each()
        return np.frombuffer(stream.read(kind.itemsize * int(np.prod(shape))), kind).reshape(shape).copy()

    def attributes():
        return dict(each(lambda: (text(), arrays[number()])))

    def node():
        return {"operation": text(), "name": text(), "inputs": each(), "attributes": attributes()}

    arrays = each(array)
    network = {"version": version, "example": each(each), "any_size": number(), "nodes": each(node), "outputs": each()}
    network |= {"names": each(text), "classes": each(text), "preprocessing": attributes()}
    assert not stream.read()
    return network


def serialised(network):
    arrays = []

    def number(value):
        return int(value).to_bytes(4, "little")

    def each(items, write=number):
        return number(len(items)) + b"".join(map(write, items))

    def text(value):
        return number(len(value.encode())) + value.encode()

    def attribute(item):
        name, values = item
        arrays.append(number([*map(np.dtype, TYPES)].index(values.dtype)) + each(values.shape) + values.tobytes())
        return text(name) + number(len(arrays) - 1)

    def node(x):
        return text(x["operation"]) + text(x["name"]) + each(x["inputs"]) + each(x["attributes"].items(), attribute)

    rest = each(network["example"], each) + number(network["any_size"]) + each(network["nodes"], node)
    rest += each(network["outputs"]) + each(network["names"], text) + each(network["classes"], text)
    rest += each(network["preprocessing"].items(), attribute)
    return sealed(each(arrays, bytes) + rest, network["version"])


def sealed(body, version=1):
    return struct.pack("<8sIIQ", MAGIC, version, zlib.crc32(body), 24 + len(body)) + body
