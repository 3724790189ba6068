import hashlib
import pickle
import struct

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn
from torchvision import datasets

from tabconv_pl import TabConvError
from tabconv_pl.data.module import ImageData
from tabconv_pl.models.pretrained import start_from
from tabconv_pl.models.zoo import build_network
from tabconv_pl.network.probe import probe
from tabconv_pl.network.tiny_maps import TinyMapsAsProducts


def arrays(shape=(32, 32, 3)):
    random = np.random.default_rng(0)
    return {
        "x_train": random.integers(256, size=(20, *shape), dtype=np.uint8),
        "y_train": np.arange(20) % 10,
        "x_test": random.integers(256, size=(6, *shape), dtype=np.uint8),
        "y_test": np.arange(6),
    }


def batch(root, split, name="cifar10"):
    return next(iter(getattr(ImageData(name, str(root), validation_images=4), f"{split}_dataloader")()))


def test_the_last_training_images_are_held_out_and_normalised(tmp_path):
    np.savez(tmp_path / "cifar10.npz", **arrays())
    x, y = batch(tmp_path, "val")
    expected = (arrays()["x_train"][-4:] / 255 - [0.4914, 0.4822, 0.4465]) / [0.2470, 0.2435, 0.2616]
    np.testing.assert_allclose(x.permute(0, 2, 3, 1), expected, atol=1e-5)
    assert y.tolist() == [6, 7, 8, 9]
    assert len(batch(tmp_path, "train")[1]) == len(batch(tmp_path, "calibration")[1]) == 16
    assert ImageData().validation_images == 5000


@pytest.mark.parametrize(("name", "directions"), [("cifar10", {-1, 1}), ("mnist", {1})])
def test_training_images_are_shifted_and_only_pictures_mirrored(tmp_path, name, directions):
    ramp = np.broadcast_to(np.arange(32, dtype=np.uint8), (20, 32, 32))
    np.savez(tmp_path / f"{name}.npz", **arrays() | {"x_train": ramp})
    row = batch(tmp_path, "train", name)[0][:, 0, 0]
    assert set((row[:, 17] - row[:, 16]).sign().tolist()) == directions
    assert len(row[:, 16].unique()) > 3


def test_torchvisions_mnist_files_give_the_tensors_of_the_npz(tmp_path):
    data, raw = arrays((28, 28)), tmp_path / "MNIST" / "raw"
    raw.mkdir(parents=True)
    for split, stem in (("train", "train"), ("test", "t10k")):
        x, y = data[f"x_{split}"], data[f"y_{split}"].astype(np.uint8)
        (raw / f"{stem}-images-idx3-ubyte").write_bytes(struct.pack(">4i", 2051, *x.shape) + x.tobytes())
        (raw / f"{stem}-labels-idx1-ubyte").write_bytes(struct.pack(">2i", 2049, len(y)) + y.tobytes())
    x, y = batch(tmp_path, "test", "mnist")
    np.savez(tmp_path / "mnist.npz", **data | {"y_test": data["y_test"][:, None]})
    assert x.shape == (6, 3, 32, 32)
    assert all(map(torch.equal, (x, y), batch(tmp_path, "test", "mnist")))


def test_torchvisions_cifar_files_give_the_tensors_of_the_npz(tmp_path, monkeypatch):
    data, folder = arrays(), tmp_path / "cifar-10-batches-py"
    folder.mkdir()

    def written(name, content):
        (folder / name).write_bytes(pickle.dumps(content))
        return name, hashlib.md5((folder / name).read_bytes()).hexdigest()

    for split in ("train", "test"):
        content = {
            "data": data[f"x_{split}"].transpose(0, 3, 1, 2).reshape(-1, 3072),
            "labels": list(data[f"y_{split}"]),
        }
        monkeypatch.setattr(datasets.CIFAR10, f"{split}_list", [written(split, content)])
    name, md5 = written("meta", {"names": list("abcdefghij")})
    monkeypatch.setattr(datasets.CIFAR10, "meta", {"filename": name, "key": "names", "md5": md5})
    from_torchvision = batch(tmp_path, "test")
    np.savez(tmp_path / "cifar10.npz", **data)
    assert all(map(torch.equal, from_torchvision, batch(tmp_path, "test")))


def test_a_failed_download_says_what_to_put_where(tmp_path, monkeypatch):
    def offline(*args, **kwargs):
        raise OSError("no network")

    monkeypatch.setattr(datasets.cifar, "download_and_extract_archive", offline)
    with pytest.raises(TabConvError, match=r"no network.*cifar-100-python\.tar\.gz or cifar100\.npz"):
        batch(tmp_path, "test", "cifar100")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"x_test": np.zeros((0, 32, 32, 3), np.uint8)}, "x_test.*is empty"),
        ({"x_train": np.zeros((20, 32, 32, 3))}, "float64.*as uint8"),
        ({"y_test": np.full(6, 10)}, "one label from 0 to 9"),
        ({"y_train": np.zeros(3)}, "one label"),
        ({"classes": np.array([{}] * 10)}, "more than plain arrays"),
        ({"x_train": arrays()["x_train"][:4], "y_train": np.zeros(4)}, "leaves none"),
    ],
)
def test_a_bad_npz_is_named(tmp_path, change, cause):
    np.savez(tmp_path / "cifar10.npz", **arrays() | change)
    with pytest.raises(TabConvError, match=cause):
        batch(tmp_path, "test")


@pytest.mark.parametrize(("name", "published"), [("resnet18", 37.67), ("resnet34", 75.49), ("nin", 223.9)])
def test_the_networks_have_the_papers_size(name, published):
    network = build_network(name, 10).eval()
    found = probe(network, torch.zeros(1, 3, 32, 32))
    macs = sum(found.layer(network, layer).multiply_accumulates for layer in found.layers)
    assert macs / 1e6 == pytest.approx(published, rel=0.02)


def test_resnet34_starts_as_the_resnet18_it_was_given(tmp_path):
    small, large, x = (
        build_network("resnet18", 10).eval(),
        build_network("resnet34", 10).eval(),
        torch.randn(2, 3, 32, 32),
    )
    nn.init.ones_(small.layer2[1].bn2.weight)
    save_file({name: value.contiguous() for name, value in small.state_dict().items()}, tmp_path / "small")
    start_from(large, str(tmp_path / "small"))
    torch.testing.assert_close(large(x), small(x))


@pytest.mark.parametrize("size", [(1, 1), (2, 2), (1, 3)])
@pytest.mark.parametrize(("kernel", "stride", "padding"), [(3, 1, 1), (3, 2, 1), (1, 2, 0), (1, 1, 2)])
def test_tiny_maps_give_the_convolution_and_its_gradients(size, kernel, stride, padding):
    layer, x = nn.Conv2d(4, 5, kernel, stride, padding), torch.randn(3, 4, *size, requires_grad=True)
    with TinyMapsAsProducts():
        ours = layer(x)
    assert "Convolution" not in ours.grad_fn.name()
    results = [(out, *torch.autograd.grad(out.square().sum(), [x, layer.weight])) for out in (ours, layer(x))]
    torch.testing.assert_close(*results)
