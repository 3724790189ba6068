import copy
import json
import pickle
import sys
from pathlib import Path

import pytest
import torch
from networks import Residual, conv, images
from paths import FIXTURES
from safetensors.torch import load_file, save_file

from tabconv_pl import TabConvConfig, TabConvError, load, save, tabularize
from tabconv_pl.kinds import table
from tabconv_pl.network.record import record_of
from tabconv_pl.storage import model_file
from tabconv_pl.storage.model_file import load_into
from tabconv_pl.storage.weights import read_safetensors


@pytest.fixture(scope="module")
def converted():
    torch.manual_seed(0)
    return tabularize(Residual(), images(), TabConvConfig(layers={"conv2": {"encoder": "kmeans", "entries": "int8"}}))


@pytest.fixture
def tables(converted):
    return copy.deepcopy(converted)


@pytest.fixture
def saved(tables, tmp_path):
    save(tables, tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


def test_a_file_loads_into_any_instance_of_the_architecture(tables, saved):
    other = Residual()
    loaded = load(saved, other)
    save(loaded, saved)
    assert torch.equal(load(str(saved), other)(images()), tables(images()))
    assert type(other.conv1) is torch.nn.Conv2d


def test_tables_are_left_out_and_rebuilt_to_the_bit_on_every_back_end(saved, tables, backend):
    assert {"conv1.table", "conv1.coder.cells"}.isdisjoint(load_file(saved))
    loaded, network = load(saved, Residual()), Residual()
    load_into(network, saved)
    for rebuilt in (loaded, network):
        torch.testing.assert_close(rebuilt.state_dict(), tables.state_dict(), rtol=0, atol=0)


def test_entries_that_were_changed_one_by_one_are_stored_whole(tables, saved):
    tables.conv1.table[0, 0, 1, 0] ^= 1
    tables.conv1.coder.cells[0, -1] = 0
    save(tables, saved)
    assert {"conv1.table", "conv1.coder.cells"} <= load_file(saved).keys()
    torch.testing.assert_close(load(saved, Residual()).state_dict(), tables.state_dict(), rtol=0, atol=0)


def test_a_table_too_large_for_memory_is_not_rebuilt(saved, monkeypatch):
    monkeypatch.setattr(table, "available_memory", lambda: 1000)
    with pytest.raises(TabConvError, match=r"Rebuilding a table.*lower K"):
        load(saved, Residual())


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("model_*.safetensors")), ids=lambda path: path.stem)
def test_released_formats_still_load(path, backend):
    example = load_file(FIXTURES / "examples.safetensors")
    torch.testing.assert_close(load(path, Residual())(example["input"]), example[path.stem], rtol=0, atol=1e-4)


def test_a_failed_save_keeps_the_old_file(tables, saved, monkeypatch):
    def fill_the_disk(tensors, path, metadata):
        path.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(model_file, "save_file", fill_the_disk)
    with pytest.raises(TabConvError, match="No space left"):
        save(tables, saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def setting(*keys, to):
    def change(tensors, description):
        for key in keys[:-1]:
            description = description[key]
        description[keys[-1]] = to

    return change


def tensor(name, function):
    return lambda tensors, description: tensors.update({name: function(tensors[name]).contiguous()})


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (setting("format_version", to=99), "format version 99.*Upgrade"),
        (setting("layers", to=3), "unreadable"),
        (setting("layers", "conv1", "kind", to="int2"), "kind 'int2'.*Upgrade"),
        (setting("layers", "conv1", "s", to=0), "do not fit"),
        (setting("layers", "conv1", "coder", to="os.system"), "not built in"),
        (setting("record", "folds", to={"conv1": "fc"}), "another architecture"),
        (tensor("conv2.table", lambda x: x[:, :, :8]), "do not fit"),
        (tensor("conv1.factors.prototypes", lambda x: x[:, :3]), "do not fit"),
        (tensor("conv1.factors.prototypes", lambda x: x[:, :0]), "do not fit"),
        (tensor("conv1.factors.weights", lambda x: x[0]), "do not fit"),
        (tensor("conv1.factors.weights", lambda x: x.float()), "do not fit"),
        (tensor("conv1.factors.weights", lambda x: x ^ 1), "checksum"),
        (tensor("conv1.factors.multipliers", lambda x: x * torch.nan), "NaN"),
        (tensor("conv1.coder.bits", lambda x: x + 30), "do not fit"),
        (tensor("conv1.coder.centres", lambda x: x[0]), "do not fit"),
        (tensor("conv1.coder.metric", lambda x: x * torch.nan), "NaN"),
        (lambda tensors, description: tensors.pop("conv1.factors.weights"), "incomplete"),
        (setting("layers", "conv1", "order", to=[0] * 8), "do not fit"),
        (setting("layers", "conv1", "order", to=[*range(7), 99]), "do not fit"),
        (setting("record", "removed_relus", to=[3]), "unreadable"),
        (setting("layers", "conv1", "relu", to=False), "checksum"),
        (tensor("conv2.table", lambda x: x ^ 1), "checksum"),
        (tensor("fc.weight", lambda x: -x), "checksum"),
        (tensor("conv2.table", lambda x: x.float()), "do not fit"),
        (tensor("conv1.scale", lambda x: x[:3]), "do not fit"),
        (tensor("conv1.scale", lambda x: x * torch.nan), "NaN"),
        (tensor("conv2.coder.directions", lambda x: x[..., :1]), "do not fit"),
        (lambda tensors, description: tensors.pop("conv1.coder.offsets"), "incomplete"),
        (lambda tensors, description: tensors.pop("conv1.bias"), "do not fit"),
        (lambda tensors, description: tensors.pop("fc.bias"), r"fc\.bias is missing"),
    ],
)
def test_an_inconsistent_file_is_refused(saved, change, cause):
    tensors, metadata = read_safetensors(saved)
    description = json.loads(metadata["tabconv"])
    change(tensors, description)
    save_file(tensors, saved, {"tabconv": json.dumps(description)})
    with pytest.raises(TabConvError, match=cause):
        load(saved, Residual())


@pytest.mark.parametrize("length", [0, 5, 200, -1])
def test_a_truncated_file_is_refused(saved, length):
    saved.write_bytes(saved.read_bytes()[:length])
    with pytest.raises(TabConvError, match="damaged"):
        load(saved, Residual())


@pytest.mark.parametrize("name", ["this.Zen", "timm/hf-hub:someone/model", "timm/local-dir:."])
def test_a_file_cannot_name_what_to_import_or_fetch(tables, tmp_path, name):
    record_of(tables).origin.update(network=name, classes=["a"])
    save(tables, tmp_path / "model.safetensors")
    with pytest.raises(TabConvError, match="neither we, torchvision nor timm"):
        load(tmp_path / "model.safetensors")
    assert "this" not in sys.modules


def test_the_wrong_architecture_is_named(saved):
    with pytest.raises(TabConvError, match="does not name its architecture"):
        load(saved)
    other = Residual()
    other.conv2 = conv(stride=2)
    with pytest.raises(TabConvError, match="another architecture: conv2 has another shape"):
        load(saved, other)


def prefixed(prefix, state):
    return {prefix + name: value for name, value in state.items()}


WEIGHT_FILES = {
    "safetensors under any name": lambda state, path: save_file(state, path),
    "state dict": torch.save,
    "old torch format": lambda state, path: torch.save(state, path, _use_new_zipfile_serialization=False),
    "wrapped": lambda state, path: torch.save(prefixed("module._orig_mod.", state), path),
    "lightning": lambda state, path: torch.save({"epoch": 3, "state_dict": prefixed("model.", state)}, path),
    "no counters": lambda state, path: torch.save({k: v for k, v in state.items() if "num_batches" not in k}, path),
}


@pytest.mark.parametrize("kind", WEIGHT_FILES)
def test_weights_load_as_people_save_them(kind, tmp_path):
    trained, fresh = Residual().eval(), Residual().eval()
    WEIGHT_FILES[kind](trained.state_dict(), tmp_path / "weights.bin")
    load_into(fresh, tmp_path / "weights.bin")
    assert torch.equal(fresh(images()), trained(images()))


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.filterwarnings("ignore:Detected pickle protocol")
@pytest.mark.parametrize("dump", [torch.save, lambda value, path: path.write_bytes(pickle.dumps(value))])
def test_a_pickled_object_is_refused_and_not_run(dump, tmp_path):
    dump({"state_dict": Touch(tmp_path / "ran")}, tmp_path / "weights.pt")
    with pytest.raises(TabConvError, match="never unpickled"):
        load_into(Residual(), tmp_path / "weights.pt")
    assert not (tmp_path / "ran").exists()
