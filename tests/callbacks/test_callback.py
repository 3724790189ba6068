"""The callback on a LightningModule that knows nothing of it."""

import csv
import json
import pickle
import shutil
import signal

import pytest
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint, ModelPruning, WeightAveraging
from lightning.pytorch.loggers import CSVLogger
from lightning_modules import Theirs, loader, trainer_with
from networks import Residual, images
from paths import FIXTURES
from safetensors.torch import load_file
from torch.nn.utils import prune
from torch.utils.data import DataLoader

from tabconv_pl import Report, TabConvConfig, TabConvError, load
from tabconv_pl.callbacks import Retraining, TabConv
from tabconv_pl.kinds import TableLayer

pytestmark = pytest.mark.usefixtures("_quick_reports")


@pytest.mark.parametrize("network", ["", "body"])
def test_fit_ends_with_a_table_model_that_logs_saves_and_resumes(tmp_path, network):
    module, callback, logger = Theirs(), TabConv(network=network, out=tmp_path), CSVLogger(tmp_path)
    trainer = trainer_with(callback, logger)
    trainer.fit(module, loader(), loader(64, seed=1))
    report = callback.report
    assert isinstance(module.body.conv1, TableLayer)
    assert report.test_images == 64
    assert trainer.validate(module, loader(64, seed=1))[0]["hits"] == report.accuracy

    with open(logger.experiment.metrics_file_path) as file:  # noqa: PTH123
        logged = next(row for row in csv.DictReader(file) if row["R_A"])
    layer = "S_C/conv1" if network else "S_C/body.conv1"
    expected = [report.accuracy, report.r_a, report.r_f, report.r_s, report.layers[1].s_c]
    assert [float(logged[name]) for name in ("accuracy", "R_A", "R_F", "R_S", layer)] == expected

    trainer.save_checkpoint(tmp_path / "tables.ckpt")
    fresh = Theirs()
    trainer_with(TabConv(network=network)).validate(fresh, loader(), tmp_path / "tables.ckpt", weights_only=True)
    saved = load(tmp_path / "model.safetensors", Theirs().get_submodule(network))
    assert torch.equal(fresh.eval()(images()), module.eval()(images()))
    assert torch.equal(saved(images()), module(images()))


def test_impossible_settings_fail_before_training():
    trainer = trainer_with(TabConv(TabConvConfig(v=99)))
    with pytest.raises(TabConvError, match="V=99"):
        trainer.fit(Theirs(), loader())
    assert trainer.global_step == 0


def test_batch_hooks_apply_to_calibration():
    class Normalising(Theirs):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch["image"] / 255, batch["label"]

    callback = TabConv()
    batches = [{"image": x * 255, "label": y} for x, y in loader()]
    trainer_with(callback).fit(Normalising(), DataLoader(batches, batch_size=None))
    assert callback.report.accuracy > 0.5


def test_a_failing_logger_loses_nothing(tmp_path):
    class Failing(CSVLogger):
        def log_metrics(self, metrics, step=None):
            if "R_A" in metrics:
                raise ConnectionError

    module = Theirs()
    trainer_with(TabConv(out=tmp_path), Failing(tmp_path)).fit(module, loader())
    assert (tmp_path / "report.json").exists()
    assert isinstance(module.body.conv1, TableLayer)


@pytest.mark.parametrize("name", ["tables_v2", "tables_v3"])
def test_a_released_checkpoint_of_a_table_model_still_loads(name):
    fixtures, module = FIXTURES, Theirs()
    trainer_with(TabConv(network="body")).validate(module, loader(), fixtures / f"{name}.ckpt", weights_only=True)
    example = load_file(fixtures / "examples.safetensors")
    torch.testing.assert_close(module.eval()(example["input"]), example[name], rtol=0, atol=1e-4)


def with_checkpoints(callback, folder):
    best = ModelCheckpoint(folder, monitor="hits", mode="max", save_last=True)
    return Trainer(max_epochs=2, callbacks=[callback, best], logger=False, accelerator="cpu")


class Tested(Theirs):
    __test__ = False
    test_step = Theirs.validation_step


def wrapped(module):
    module.body = torch.nn.DataParallel(module.body)


def pruned(module):
    for layer in module.modules():
        if isinstance(layer, torch.nn.Conv2d):
            prune.l1_unstructured(layer, "weight", 0.2)


@pytest.mark.parametrize(("network", "change"), [("", id), ("", wrapped), ("body", wrapped), ("body", pruned)])
@pytest.mark.filterwarnings("ignore:.*was called without a model")
def test_testing_after_fit_scores_the_tables_and_says_so(tmp_path, network, change):
    module, callback = Tested(), TabConv(TabConvConfig(v=4, k=2, refit=False), network)
    change(module)
    trainer, data = with_checkpoints(callback, tmp_path), loader(64, seed=1)
    trainer.fit(module, loader(), data)
    assert callback.report.accuracy != callback.report.baseline_accuracy
    for which in (None, "best", "last"):
        with pytest.warns(UserWarning, match="the table model is used"):
            assert trainer.test(dataloaders=data, ckpt_path=which)[0]["hits"] == callback.report.accuracy
    other = shutil.copy(tmp_path / "last.ckpt", tmp_path / "other.ckpt")
    with pytest.raises(TabConvError, match="new module"):
        trainer.test(module, data, ckpt_path=other)
    pickle.dumps(module.body)  # no hook is left behind


def test_each_stage_is_scored_on_the_validation_images(tmp_path, capsys):
    config, data = TabConvConfig(v=4, k=2, m=0.4, refit=False, calibration_images=128), loader(64, seed=1)
    module, callback = Theirs(), TabConv(config, "body", tmp_path, Retraining(epochs=1))
    trainer_with(callback).fit(module, loader(), data)
    report, page, printed = callback.report, (tmp_path / "report.html").read_text(), capsys.readouterr().out
    original, tables, masked, retrained = report.stages
    assert [stage.name for stage in report.stages] == ["Original", "Tables", "Masking", "Retraining"]
    assert (original.accuracy, retrained.accuracy) == (report.baseline_accuracy, report.accuracy)
    assert tables.kl > masked.kl
    assert tables.r_f < masked.r_f < original.r_f
    assert "FAISS" in tables.work
    assert all(f"{stage.kl:.4f}" in shown for stage in report.stages for shown in (page, printed))
    assert Report.from_dict(json.loads((tmp_path / "report.json").read_text())).stages == report.stages
    assert f"{next(iter(report.harms()))} (" in page


def test_a_shuffled_loader_gives_the_same_tables_whatever_drew_random_numbers_before():
    def converted(seed):
        torch.manual_seed(0)
        module, shuffled = Theirs(), DataLoader(loader().dataset, 32, shuffle=True)
        torch.manual_seed(seed)
        callback = TabConv(TabConvConfig(k=4, calibration_images=64))
        trainer_with(callback, limit_train_batches=0).fit(module, shuffled)
        return module.body.conv1.table

    assert torch.equal(converted(1), converted(2))


def fitted(module, *more, **options):
    callback = TabConv(TabConvConfig(k=4, calibration_images=64), "body")
    trainer = Trainer(
        max_epochs=1,
        callbacks=[callback, *more],
        logger=False,
        accelerator="cpu",
        enable_checkpointing=False,
        **options,
    )
    trainer.fit(module, loader(), loader(64, seed=1))
    return trainer, callback.report


@pytest.mark.parametrize("other", [WeightAveraging, lambda: ModelPruning("l1_unstructured", amount=0.2)])
def test_averaging_and_pruning_leave_the_table_model_alone(other, tmp_path):
    module, fresh = Theirs(), Theirs()
    trainer, report = fitted(module, other())
    assert trainer.validate(module, loader(64, seed=1))[0]["hits"] == report.accuracy
    trainer.save_checkpoint(tmp_path / "tables.ckpt")
    trainer_with(TabConv(network="body")).validate(fresh, loader(32), tmp_path / "tables.ckpt")
    assert torch.equal(fresh.eval()(images()), module.eval()(images()))


def test_a_module_in_bfloat16_stays_in_it():
    trainer, report = fitted(module := Theirs(), precision="bf16-true")
    assert module.eval()(images(2).bfloat16()).dtype == torch.bfloat16
    assert trainer.validate(module, loader(64, seed=1))[0]["hits"] == pytest.approx(report.accuracy, abs=0.08)


def test_a_network_that_configure_model_makes():
    class Late(Theirs):
        def __init__(self):
            LightningModule.__init__(self)

        def configure_model(self):
            self.body = getattr(self, "body", None) or Residual()

    fitted(module := Late())
    assert isinstance(module.body.conv1, TableLayer)


def test_a_module_without_forward_is_told_to_name_its_network():
    class Steps(Theirs):
        forward = LightningModule.forward

    with pytest.raises(TabConvError, match="as `network`: body"):
        trainer_with(TabConv()).fit(Steps(), loader())


def test_sigterm_ends_a_users_script_with_143():
    terminate = LambdaCallback(on_train_batch_start=lambda *_: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit) as stop:
        fitted(Theirs(), terminate)
    assert stop.value.code == 143
