"""What a network carries besides `forward`: wrappers, hooks, masks and attributes. It survives, or is refused."""

import argparse
import copy
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Fabric
from networks import Net, Residual, conv, error, fine, images, norm, table_layers
from safetensors.torch import save_file
from timm.utils import ModelEmaV3
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.nn.utils import prune
from torch.optim.swa_utils import AveragedModel

import tabconv_pl
from tabconv_pl import TabConvError, load, save, tabularize
from tabconv_pl.network.record import record_of, swap_in
from tabconv_pl.storage import checkpoint
from tabconv_pl.storage.model_file import load_into

pytestmark = pytest.mark.filterwarnings("ignore:These parts run in PyTorch")

QUICK = fine(k=32, refit=False)
WRAPPERS = {
    "DataParallel": nn.DataParallel,
    "compile": partial(torch.compile, backend="eager"),
    "AveragedModel": AveragedModel,
    "timm's EMA": ModelEmaV3,
    "activation checkpointing": checkpoint_wrapper,
    "Fabric": lambda module: Fabric(accelerator="cpu").setup_module(module),
}


def with_wrapped_parts(model, wrap):
    model = copy.deepcopy(model)
    model.stem, model.conv2 = wrap(model.stem), wrap(model.conv2)
    return model


def with_masks(model, part="stem"):
    model = copy.deepcopy(model)
    for layer in (model.get_submodule(part)[0], model.conv1, model.bn1):
        prune.l1_unstructured(layer, "weight", 0.5)
    return model


@pytest.mark.parametrize("kind", WRAPPERS)
def test_wrappers_go_at_any_depth(kind, tmp_path):
    model, x = Residual().eval(), images(16)
    wrapped = WRAPPERS[kind](with_wrapped_parts(model, WRAPPERS[kind]))
    expected, tables = tabularize(model, x, QUICK), tabularize(wrapped, x, QUICK)
    assert list(tables.state_dict()) == list(expected.state_dict())
    save(tables, tmp_path / "model")
    swap_in(swapped := copy.deepcopy(wrapped), tables)
    for network in (tables, load(tmp_path / "model", model), load(tmp_path / "model", wrapped), swapped):
        assert torch.equal(network(x), expected(x))


def test_a_wrappers_hooks_and_code_that_reaches_through_it():
    model = nn.DataParallel(
        Net(lambda n, x: n.body(x) + n.body.module[1](x), body=nn.DataParallel(nn.Sequential(conv(), nn.Tanh())))
    )
    model.register_forward_hook(lambda module, args, output: -output)
    model.module.body.register_forward_pre_hook(lambda module, args: 2 * args[0])
    x = images(16, 8)
    tables = tabularize(model, x, fine())
    assert list(table_layers(tables)) == ["body.0"]
    assert max(error(network(x), model(x)) for network in (tables, tabconv_pl.compile(tables, x))) < 0.05


def test_a_compiled_forward_method():
    model, x = Residual().eval(), images(16)
    expected = tabularize(model, x, QUICK)(x)
    model.forward = torch.compile(model.forward, backend="eager")
    assert torch.equal(tabularize(model, x, QUICK)(x), expected)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_a_scripted_part_and_parametrised_layers_are_saved_and_loaded(tmp_path):
    model, x = Residual(), images(16)
    model.down = torch.jit.script(model.down)
    nn.utils.parametrizations.spectral_norm(model.conv1)
    save(tables := tabularize(model.eval(), x, fine()), tmp_path / "model")
    assert "conv1" in table_layers(tables)
    assert error(load(tmp_path / "model", model)(x), model(x)) < 0.06


def test_a_state_dict_that_renames_tables_is_not_saved(tmp_path):
    def rename(module, state, *_):
        state.update({name.upper(): state.pop(name) for name in list(state)})

    tables = tabularize(Residual(), images(16), QUICK)
    tables.register_state_dict_post_hook(rename)
    with pytest.raises(TabConvError, match=r"renames or drops the tensors of stem\.0"):
        save(tables, tmp_path / "model")


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_casting_a_table_model_leaves_its_tables_as_they_are(dtype):
    x = images(16)
    tables = tabularize(Residual(), x, fine(k=32, entries="compact", layers={"conv2": "int8", "fc": "exact"}))
    cast = copy.deepcopy(tables).to(dtype)
    for name in ("conv1", "conv2"):
        torch.testing.assert_close(*(n.get_submodule(name).state_dict() for n in (cast, tables)), rtol=0, atol=0)
    assert error(cast(x.to(dtype)).float(), tables(x)) < 0.15


@pytest.mark.parametrize("spoil", [torch.Tensor.byte, torch.Tensor.numpy])
def test_a_first_layer_that_is_a_table_takes_only_float_tensors(spoil):
    with pytest.raises(TabConvError, match="Pass a float tensor"):
        tabularize(conv(3), images(16), QUICK)(spoil(images(2)))


def test_a_pruned_network_converts_as_its_zeros_do(tmp_path):
    model, zeroed, x = with_masks(Residual().eval()), Residual().eval(), images(16)
    torch.save(model.state_dict(), tmp_path / "pruned.pt")
    load_into(zeroed, tmp_path / "pruned.pt")
    assert torch.equal(zeroed(x), model(x))
    tables = tabularize(model, x, QUICK)
    save(tables, tmp_path / "model")
    assert prune.is_pruned(model)
    loaded = load(tmp_path / "model", model)
    swap_in(model, tables)
    for network in (tables, loaded, model):
        assert torch.equal(network(x), tabularize(zeroed, x, QUICK)(x))


class Tapped(nn.Module):
    """It reads what a hook has left, as feature extractors do."""

    def __init__(self):
        super().__init__()
        self.body, self.head = nn.Sequential(conv(), nn.ReLU(), conv()), conv()
        self.body[1].register_forward_hook(lambda module, args, output: setattr(self, "tapped", output))

    def forward(self, x):
        return self.body(x) + self.head(self.tapped)


def test_a_hook_that_closes_over_the_network_follows_the_copy():
    model, x = Tapped(), images(32, 8, seed=1)
    model(images(32, 8))
    before = model.tapped
    tables = tabularize(model, images(32, 8), fine())
    actual = [tables(x), tabconv_pl.compile(tables, x[:1])(x)]
    assert model.tapped is before
    assert max(error(output, model(x)) for output in actual) < 0.06


def test_a_copy_that_differs_is_refused():
    class Forgetful(nn.Sequential):
        def __getstate__(self):
            return super().__getstate__() | {"gain": 1}

        def forward(self, x):
            return self[0](x) * self.gain

    model = Forgetful(conv())
    model.gain = 2
    with pytest.raises(TabConvError, match="A copy of this Forgetful gives other outputs"):
        tabularize(model, images(8, 8))


def test_a_hook_on_a_block_sees_the_values_that_it_saw():
    class Recorder(list):
        def hook(self, module, args, output):
            self.append(output.clone())

    model, seen, x = nn.Sequential(nn.Sequential(conv(), norm(), conv()), norm(), nn.ReLU()), Recorder(), images(32, 8)
    model[0].register_forward_hook(seen.hook)
    tables = tabularize(model.eval(), x, fine())
    assert all(type(output) is torch.Tensor for output in seen)
    assert record_of(tables).folds == {"0.0": "0.1"}
    engine = tabconv_pl.compile(tables, x)
    seen.clear()
    model(x), tables(x), engine(x)
    assert max(error(seen[1], seen[0]), error(seen[2], seen[0])) < 0.06


def test_a_fold_is_checked_on_inputs_that_take_another_branch():
    model = Net(lambda n, x: n.a(x) if x.mean() > 0 else n.a[0](x), a=nn.Sequential(conv(), norm())).eval()
    assert record_of(tabularize(model, images(16, 8) + 1, QUICK)).folds == {}


def test_a_network_that_draws_random_numbers_converts():
    model = Net(lambda n, x: n.a(x + torch.randn_like(x)), a=nn.Sequential(conv(), norm())).eval()
    tables = tabularize(model, images(16, 8), QUICK)
    assert (list(table_layers(tables)), record_of(tables).folds) == (["a.0"], {"a.0": "a.1"})


def test_attributes_stay_within_reach(tmp_path):
    model, x = Residual(), images(16)
    model.classes, model.fc.role = ["a", "b"], "head"
    model.fc.register_buffer("prior", torch.ones(5))
    tables = tabularize(model, x, QUICK)
    save(tables, tmp_path / "model")
    for network in (tables, load(tmp_path / "model", model), tabconv_pl.compile(tables, x)):
        assert (network.classes, network.fc.role, network.fc.in_features) == (["a", "b"], "head", 256)
        assert (network.conv1.kernel_size, network.fc.prior.sum()) == ((3, 3), 5)


def test_tied_weights_that_a_fold_has_parted_load_apart(tmp_path):
    model, x = nn.Sequential(conv(), norm(), conv(), conv()), images(16, 8)
    model[3].weight = model[0].weight
    save(tables := tabularize(model, x, fine(exact_ends=True)), tmp_path / "model")
    assert torch.equal(load(tmp_path / "model", model)(x), tables(x))


def under(prefix, network):
    return {prefix + name: value for name, value in network.state_dict().items()}


SAVED_WITH = {
    "compiled parts": lambda n: {"state_dict": under("model.", with_wrapped_parts(n, WRAPPERS["compile"]))},
    "averaged parts": lambda n: under("_orig_mod.module.", with_wrapped_parts(n, AveragedModel)),
    "an average": lambda n: AveragedModel(n).state_dict(),
    "any names": lambda n: {"run": {"weights": under("backbone.", n) | {"loss.weight": torch.ones(5)}}},
    "settings": lambda n: {"model": n.state_dict(), "args": argparse.Namespace(out=Path("a")), "best": np.float64(1)},
}


@pytest.mark.parametrize("kind", SAVED_WITH)
@pytest.mark.parametrize("wrap", [copy.copy, nn.DataParallel])
def test_weights_load_whatever_was_wrapped(kind, wrap, tmp_path, caplog):
    trained, fresh = Residual().eval(), with_wrapped_parts(Residual(), wrap).eval()
    torch.save(SAVED_WITH[kind](trained), tmp_path / "weights")
    load_into(fresh, tmp_path / "weights")
    assert torch.equal(fresh(images(4)), trained(images(4)))
    assert "sets of weights" not in caplog.text


TWO_SETS = {
    "state_dict_ema": lambda raw, ema: {"state_dict_ema": ema.state_dict(), "state_dict": raw.state_dict()},
    "state_dict.ema": lambda raw, ema: {"state_dict": under("ema.", AveragedModel(ema)) | under("model.", raw)},
    "ema": lambda raw, ema: under("", raw) | under("ema.", ema),
}


@pytest.mark.parametrize("key", TWO_SETS)
def test_of_two_sets_of_weights_the_one_taken_is_named_and_the_other_can_be_had(key, tmp_path, caplog):
    raw, ema, network, path = Residual(), Residual(), Residual(), tmp_path / "weights"
    (save_file if key == "ema" else torch.save)(TWO_SETS[key](raw, ema), path)
    load_into(network, path)
    assert torch.equal(network.fc.weight, raw.fc.weight)
    assert f"pass --weights_key {key}." in caplog.text
    load_into(network, path, key)
    assert torch.equal(network.fc.weight, ema.fc.weight)
    with pytest.raises(TabConvError, match=f"Choose from: .*{key}"):
        load_into(network, path, "best")


@pytest.mark.parametrize("wrap", [copy.copy, WRAPPERS["compile"]])
def test_a_table_models_bare_state_dict_loads(wrap, tmp_path):
    def module():
        owner = nn.ModuleDict({"net": wrap(with_masks(with_wrapped_parts(Residual(), wrap), "down"))}).eval()
        checkpoint.accept(owner.net)
        return owner

    trained, fresh, plain, x = module(), module(), Residual().eval(), images(16)
    swap_in(trained.net, tables := tabularize(trained.net, x, QUICK))
    torch.save({"state_dict": trained.state_dict()}, tmp_path / "weights")  # as Lightning's weights_only=True
    fresh.load_state_dict(torch.load(tmp_path / "weights")["state_dict"])
    load_into(plain, tmp_path / "weights")
    with torch.compiler.set_stance("force_eager"):
        assert all(torch.equal(network(x), tables(x)) for network in (fresh.net, plain))
