"""Converting and training on a CUDA GPU, compared with the dense network and with the CPU's kernels.

pytest runs this file only when it is named. It has not yet run on a GPU, so a failure may be its own.
"""

from copy import deepcopy

import pytest
import torch
from commands import report_in
from lightning.pytorch import Trainer
from lightning_modules import Blurred, Denoising, Theirs, loader
from networks import Residual, conv, error, fine, images, int8_layers, norm, table_layers
from torch import nn

import tabconv_pl
from tabconv_pl import TabConvConfig
from tabconv_pl.callbacks import Retraining, TabConv
from tabconv_pl.cli import main
from tabconv_pl.runtime import Session

GPU = "cuda"
pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU"),
    pytest.mark.usefixtures("_quick_reports"),
]

CONFIGS = {
    **{name: TabConvConfig.preset(name) for name in ("tables", "fastest", "accurate_tables", "masked_tables")},
    "paper": TabConvConfig.preset("paper", k=64),
    "masked in steps": TabConvConfig.preset("paper", k=64, mask_unit="operations"),
    "coarse": TabConvConfig(v=4, k=16, int8=True),
    **{name: TabConvConfig(v=2, k=16, encoder=name) for name in ("kmeans", "lsh", "tree")},
    **{name: TabConvConfig(v=2, k=16, entries=name) for name in ("int8", "narrow", "float32")},
}


def classifier():
    blocks = [(conv(inputs, 32), norm(32), nn.ReLU()) for inputs in (3, 32, 32, 32)]
    return nn.Sequential(*sum(blocks, ()), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(32 * 16, 10)).eval()


def denoiser():
    up = nn.ConvTranspose2d(16, 16, 2, stride=2)
    return nn.Sequential(conv(3, 16), nn.GELU(), conv(16, 16, stride=2), up, conv(16, 16, groups=2), conv(16, 3)).eval()


def devices_of(network):
    return {tensor.device.type for tensor in (*network.parameters(), *network.buffers())}


@pytest.fixture(autouse=True)
def _no_tf32_in_the_comparisons(monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)


@pytest.mark.parametrize("name", CONFIGS)
def test_a_conversion_is_as_good_as_on_the_cpu_and_its_file_runs_there(name, tmp_path):
    model, x, new = classifier(), images(512), images(seed=1)
    tables = tabconv_pl.tabularize(deepcopy(model).to(GPU), x, CONFIGS[name])
    assert devices_of(tables) == {GPU}
    assert table_layers(tables) or int8_layers(tables)
    outputs = tables(new.to(GPU)).cpu()
    on_the_cpu = tabconv_pl.tabularize(model, x, CONFIGS[name])
    assert error(outputs, model(new)) < 1.25 * error(on_the_cpu(new), model(new))

    tabconv_pl.save(tables, tmp_path / "tables.safetensors")
    loaded = tabconv_pl.load(tmp_path / "tables.safetensors", model)
    assert rounding_apart(loaded(new), outputs)
    assert tabconv_pl.load(tmp_path / "tables.safetensors", deepcopy(model).to(GPU))(new.to(GPU)).cpu().equal(outputs)
    assert rounding_apart(on_the_cpu(new), on_the_cpu.to(GPU)(new.to(GPU)).cpu())


def rounding_apart(one, other):
    """A value on the border of two prototypes may take either, so a few images may differ by more."""
    return ((one - other).flatten(1).norm(dim=1) / other.flatten(1).norm(dim=1)).median() < 1e-3


@pytest.mark.parametrize("build", [Residual, denoiser])
def test_fine_tables_match_the_dense_network_and_the_report_names_the_back_end(build):
    model, new = build().eval().to(GPU), images(64, seed=1)
    tables = tabconv_pl.tabularize(model, images().to(GPU), fine())
    assert error(tables(new.to(GPU)), model(new.to(GPU))) < 0.1
    report = tabconv_pl.evaluate(model, tables, new)
    on_the_cpu = tabconv_pl.evaluate(model.cpu(), tables.cpu(), new)
    assert report.backend == "torch"
    assert report.r_f == pytest.approx(on_the_cpu.r_f, rel=1e-3)
    assert report.output_similarity == pytest.approx(on_the_cpu.output_similarity, abs=1e-4)


def test_a_network_for_signals_keeps_the_limit_for_values():
    model = nn.Sequential(*(layer for n in (2, 16, 16) for layer in (nn.Conv1d(n, 16, 5), nn.ReLU()))).to(GPU)
    x = torch.randn(320, 2, 64, device=GPU)
    tables = tabconv_pl.tabularize(model, x[:256], TabConvConfig(outputs="values"))
    assert error(tables(x[256:]), model(x[256:])) ** 2 < 0.04


def test_the_same_seed_gives_the_same_tables():
    model, x = classifier().to(GPU), images().to(GPU)
    assert tabconv_pl.tabularize(model, x)(x).equal(tabconv_pl.tabularize(model, x)(x))


def test_a_search_keeps_its_budget():
    model, validation = classifier().to(GPU), images(512, seed=1)
    tables = tabconv_pl.search(model, images(), validation, 0.7, trials=2)
    assert tabconv_pl.evaluate(model, tables, validation).agreement >= 0.7


def test_tables_on_the_gpu_compile_and_export_for_the_cpu(tmp_path):
    import onnxruntime

    x = images().to(GPU)
    tables = tabconv_pl.tabularize(classifier().to(GPU), x)
    expected = tables(x).cpu()
    tabconv_pl.export_onnx(tables, x[:1], tmp_path / "net.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "net.onnx")
    (exported,) = session.run(None, {session.get_inputs()[0].name: x.cpu().numpy()})
    assert rounding_apart(torch.from_numpy(exported), expected)
    tabconv_pl.compile(tables.cpu(), x[:1].cpu()).save(tmp_path / "net.tabconv")
    assert rounding_apart(torch.from_numpy(Session(tmp_path / "net.tabconv")(x.cpu().numpy())), expected)


def test_an_engine_on_the_gpu_says_that_it_is_not_native(tmp_path):
    x = images().to(GPU)
    tables = tabconv_pl.tabularize(classifier().to(GPU), x)
    engine = tabconv_pl.compile(tables, x[:1])
    assert (engine.backend, engine(x).equal(tables(x))) == ("torch", True)
    with pytest.raises(tabconv_pl.TabConvError, match="Compile the model on the CPU"):
        engine.save(tmp_path / "net.tabconv")


def test_one_can_look_inside():
    tables = tabconv_pl.tabularize(classifier().to(GPU), images(), TabConvConfig(v=2, k=16))
    name = next(iter(table_layers(tables)))
    on_the_gpu, on_the_cpu = (tabconv_pl.look_inside(each, name) for each in (tables, deepcopy(tables).cpu()))
    torch.testing.assert_close(on_the_gpu.prototypes.cpu(), on_the_cpu.prototypes)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("moved_later", [False, True])
def test_training_in_a_plain_loop_lowers_the_loss_and_freezes_to_the_same_outputs(dtype, moved_later):
    model, x = classifier(), images().to(GPU)
    labels = x.mean((2, 3)).argmax(1)
    net = tabconv_pl.trainable(model if moved_later else model.to(GPU), x, CONFIGS["coarse"]).to(GPU)
    optimizer, losses = torch.optim.Adam(net.parameters(), 0.004), []
    for _ in range(20):
        optimizer.zero_grad()
        with torch.autocast(GPU, dtype, enabled=dtype != torch.float32):
            losses.append(nn.functional.cross_entropy(net(x), labels))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] / 2
    assert tabconv_pl.freeze(net)(x).equal(net.eval()(x))


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "16-mixed"])
def test_the_callback_converts_retrains_and_tests(precision, tmp_path):
    module, callback = Theirs(), TabConv(fine(k=64), network="body", out=tmp_path, retraining=Retraining(epochs=1))
    options = {"accelerator": GPU, "precision": precision, "logger": False, "default_root_dir": tmp_path}
    trainer = Trainer(max_epochs=2, callbacks=[callback], devices=1, **options)
    trainer.fit(module, loader(), loader(seed=1))
    assert callback.report.agreement > 0.9
    assert table_layers(module)
    for checkpoint in (None, "best"):
        (logged,) = trainer.validate(module, loader(seed=1), ckpt_path=checkpoint)
        assert logged["hits"] == pytest.approx(callback.report.accuracy, abs=0.02)


def test_a_denoiser_retrains_by_its_own_steps(tmp_path):
    retraining = Retraining(epochs=1, loss="training_step")
    callback = TabConv(fine(), network="net", out=tmp_path, retraining=retraining, logged_metrics=True)
    options = {"accelerator": GPU, "logger": False, "enable_checkpointing": False}
    Trainer(max_epochs=2, callbacks=[callback], devices=1, **options).fit(Denoising(), Blurred())
    (loss,) = callback.report.logged_metrics
    assert loss.converted < loss.original


def test_the_command_line_trains_converts_sweeps_and_exports(tmp_path):
    demo = ["--config", "demo.yaml", "--trainer.logger", "false"]
    gpu, weights = [*demo, "--trainer.accelerator", GPU], ["--weights", f"{tmp_path}/fit/checkpoints/last.ckpt"]
    main(["fit", *gpu, "--out", f"{tmp_path}/fit"])
    recipe = ["--config", "trained_tables.yaml", "--retrain.epochs", "4", "--trainer.precision", "bf16-mixed"]
    main(["tabularize", *gpu, *weights, *recipe, "--out", f"{tmp_path}/trained"])
    main(["sweep", *gpu, *weights, "--grid.m", "[0, 0.5]", "--out", f"{tmp_path}/sweep"])
    assert len(list((tmp_path / "sweep/points").glob("*.json"))) == 2
    for run in (tmp_path / "fit", tmp_path / "trained"):
        report, tables = report_in(run), ["--weights", str(run / "model.safetensors")]
        assert (report["backend"], report["accuracy"] > 0.9) == ("torch", True)
        main(["export", *gpu, *tables, "--format", "tabconv", "--out", str(run)])
        assert Session(run / "model.tabconv")(images(2, side=32).numpy()).shape == (2, 10)
