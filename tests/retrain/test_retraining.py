import csv
import shutil
from collections import Counter
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback, seed_everything
from lightning.pytorch.loggers import CSVLogger
from lightning_modules import Theirs, loader, trainer_with
from networks import Net, Residual, fine, images, tables_and_student
from paths import FIXTURES

from tabconv_pl import TabConvError, load
from tabconv_pl.callbacks import Retraining, TabConv, distiller, retraining
from tabconv_pl.outputs import Logits, Outputs
from tabconv_pl.retrain.network import freeze
from tabconv_pl.retrain.relative_adam import RelativeAdam
from tabconv_pl.retrain.steady import SteadyOutput
from tabconv_pl.retrain.student import distillation_loss, learning_layers, starting_tensors

pytestmark = pytest.mark.usefixtures("_quick_reports")

COARSE = fine(encoder="kmeans", v=4, k=4, refit=False, exact_ends=True, entries="int8")


@pytest.mark.parametrize("encoder", ["sparse", "kmeans", "lsh", "tree"])
@pytest.mark.parametrize("layout", ["pixel", "im2col"])
def test_the_student_computes_its_table_model_and_every_factor_learns(encoder, layout):
    config, x = fine(v=2, k=8, encoder=encoder, layout=layout), images(16, seed=1)
    tables, student = tables_and_student(Residual(), images(64), config)
    torch.testing.assert_close(student(x), tables(x), rtol=0, atol=1e-4)
    optimizer = torch.optim.SGD(student.parameters(), 0.1)
    student(x).square().mean().backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in student.parameters())
    optimizer.step()
    for layer in learning_layers(student):
        layer.steady.moments.uniform_(0.5, 1.5)
    torch.testing.assert_close(student(x), freeze(student)(x), rtol=0, atol=1e-4)


def test_a_steady_output_starts_as_the_identity_and_then_undoes_a_drift():
    steady, x = SteadyOutput(3, torch.device("cpu")), torch.randn(64, 3) * torch.tensor([0.01, 1, 50]) + 2
    for _ in range(10):
        torch.testing.assert_close(steady(x), x, rtol=0, atol=1e-3)
    for _ in range(200):
        torch.testing.assert_close(steady(3 * x - 1), x, rtol=0, atol=1e-3)
    torch.testing.assert_close(steady.eval()(3 * x[:1] - 1), x[:1], rtol=0, atol=1e-3)


def test_a_steady_output_learns_nothing_from_a_tiny_batch_and_survives_a_dead_channel():
    steady, x = SteadyOutput(2, torch.device("cpu")), torch.randn(64, 2) * torch.tensor([0, 1])
    assert torch.equal(steady(x[:1]), x[:1])
    torch.testing.assert_close(steady(x), x)
    torch.testing.assert_close(steady.eval()(x), x)


LOGITS = Outputs({0: Logits(evidence="", limit=1)})


def test_the_loss_by_hand():
    ours, theirs = torch.tensor([[0.5, 0.5]]).log(), torch.tensor([[0.9, 0.1]]).log()
    assert distillation_loss(LOGITS, ours, theirs, None).item() == pytest.approx(0.368064, abs=1e-5)
    assert distillation_loss(LOGITS, ours, theirs, torch.tensor([1])).item() == pytest.approx(
        (0.368064 + 0.693147) / 2, abs=1e-5
    )


def test_a_first_step_moves_each_tensor_by_the_rate_times_its_size():
    tensors = [torch.nn.Parameter(torch.tensor([size, -size])) for size in (0.02, 5.0, 0.0)]
    optimizer = RelativeAdam(tensors, 0.1)
    sum(tensor.sum() for tensor in tensors).backward()
    optimizer.step()
    torch.testing.assert_close(torch.cat(tensors), torch.tensor([0.018, -0.022, 4.5, -5.5, -0.001, -0.001]))


def fit(out=None, logger=False, **settings):
    seed_everything(0, verbose=False)
    module, callback = Theirs(), TabConv(COARSE, "body", out, Retraining(**settings))
    trainer_with(callback, logger).fit(module, loader(1024), loader(512, seed=1))
    return module, callback.report


@pytest.mark.parametrize(("use_labels", "figure"), [(True, "accuracy"), (False, "agreement")])
def test_retraining_helps_logs_on_and_keeps_the_best_epoch(tmp_path, use_labels, figure):
    logger = CSVLogger(tmp_path)
    module, report = fit(tmp_path, logger, epochs=3, learning_rate=2e-2, use_labels=use_labels)
    rows = list(csv.DictReader(Path(logger.experiment.metrics_file_path).read_text().splitlines()))
    scores = [float(row["retrain/val_score"]) for row in rows if row["retrain/val_score"]]
    assert len(scores) == 4
    assert getattr(report, figure) == max(scores) > scores[0] + 0.02
    assert report.config["retrained_epochs"] == scores.index(max(scores))
    steps = [int(row["step"]) for row in rows]
    assert steps == sorted(steps)
    assert torch.equal(load(tmp_path / "model.safetensors", Residual())(images()), module(images()))


def test_retraining_never_leaves_a_worse_model():
    (plain, _), (ruined, report) = fit(), fit(epochs=1, learning_rate=100)
    assert report.config["retrained_epochs"] == 0
    assert torch.equal(plain(images()), ruined(images()))


@pytest.mark.parametrize(
    ("right", "sureness", "kept"), [(52, 0.1, True), (52, 9, False), (56, 9, True), (50, 0.1, False)]
)
def test_an_epoch_that_strays_from_the_original_must_gain_a_standard_error(monkeypatch, right, sureness, kept):
    """Of 100 answers 50 are right before, so the standard error is 5 of them. The original is always unsure."""
    data = torch.utils.data.DataLoader([(torch.tensor(index), 0) for index in range(100)], batch_size=100)
    module = distiller.Distiller(
        torch.nn.Identity(), Net(lambda _, x: torch.zeros(len(x), 2)), LOGITS, Retraining(epochs=1), None
    )
    for count, size in ((50, 1), (right, sureness)):
        logits = size * torch.eye(2)[(torch.arange(100) >= count).long()]
        monkeypatch.setattr(distiller, "freeze", lambda _, logits=logits: Net(lambda _, x: logits[x]))
        trainer_with(Callback()).validate(module, data, verbose=False)
    assert module.best["score"] == (right if kept else 50) / 100
    assert (module.best["state"] is not None) == kept


def test_interrupted_retraining_resumes_at_its_epoch(tmp_path, monkeypatch):
    epochs = []

    def start(self):
        epochs.append(self.current_epoch)
        if epochs == [0, 1]:
            raise ConnectionError

    monkeypatch.setattr(distiller.Distiller, "on_train_epoch_start", start)
    with pytest.raises(ConnectionError):
        fit(tmp_path, epochs=3, learning_rate=2e-2)
    resumed, _ = fit(tmp_path, epochs=3, learning_rate=2e-2)
    assert epochs == [0, 1, 1, 2]
    assert torch.equal(resumed(images()), fit(epochs=3, learning_rate=2e-2)[0](images()))


@pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:Be aware that when using `ckpt_path`")
def test_a_checkpoint_without_steady_outputs_gains_them_and_goes_on(tmp_path, monkeypatch):
    monkeypatch.setattr(retraining, "fingerprint", lambda *_: "old")  # its digits depend on the processor
    checkpoint = tmp_path / "checkpoints/retraining-old.ckpt"
    checkpoint.parent.mkdir()
    shutil.copy(FIXTURES / "retraining_v1.ckpt", checkpoint)
    before = torch.load(checkpoint, weights_only=True)
    _, report = fit(tmp_path, epochs=2, learning_rate=2e-2)
    after = torch.load(checkpoint, weights_only=True)
    assert (before["global_step"], after["global_step"]) == (32, 64)
    assert any(".steady." in name for name in after["state_dict"])
    (optimizer,) = after["optimizer_states"]
    steps = Counter(int(state["step"]) for state in optimizer["state"].values())
    assert steps == {64: len(before["optimizer_states"][0]["state"]) - 3, 32: 3}  # less the prototypes
    assert report.config["retrained_epochs"] > 0


@pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:Be aware that when using `ckpt_path`")
def test_a_released_checkpoint_with_steady_outputs_goes_on(tmp_path, monkeypatch):
    monkeypatch.setattr(retraining, "fingerprint", lambda *_: "old")
    (tmp_path / "checkpoints").mkdir()
    checkpoint = shutil.copy(FIXTURES / "retraining_v2.ckpt", tmp_path / "checkpoints/retraining-old-steady.ckpt")
    epochs = []
    monkeypatch.setattr(distiller.Distiller, "on_train_epoch_start", lambda self: epochs.append(self.current_epoch))
    fit(tmp_path, epochs=2, learning_rate=2e-2)
    assert (epochs, torch.load(checkpoint, weights_only=True)["global_step"]) == ([1], 64)


def test_retraining_needs_validation_data_and_says_so_before_training():
    with pytest.raises(TabConvError, match="val_dataloader"):
        trainer_with(TabConv(retraining=Retraining(epochs=1))).fit(Theirs(), loader())


def test_retraining_needs_outputs_of_one_size_and_says_so_before_training():
    module = Theirs()
    module.body.register_forward_hook(lambda _, args, logits: [{"scores": row} for row in logits])
    with pytest.raises(TabConvError, match="outputs of one size"):
        trainer_with(TabConv(COARSE, "body", retraining=Retraining(epochs=1))).fit(module, loader(), loader(seed=1))


@pytest.mark.parametrize(("limit", "batches", "steps"), [(3, 9, 6), (0.25, None, 16), (0, None, 64), (0.25, 2, 4)])
def test_the_trainers_limit_and_ours_shorten_retraining_epochs(tmp_path, limit, batches, steps):
    callback = TabConv(COARSE, "body", tmp_path, Retraining(epochs=2, batches=batches))
    trainer_with(callback, limit_train_batches=limit).fit(Theirs(), loader(1024), loader(64, seed=1))
    (checkpoint,) = tmp_path.glob("checkpoints/retraining-*.ckpt")
    assert torch.load(checkpoint, weights_only=True)["global_step"] == steps


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_the_same_tables_under_another_limit_are_retrained_afresh(tmp_path, monkeypatch):
    monkeypatch.setattr(Theirs, "configure_optimizers", lambda self: torch.optim.SGD(self.parameters(), 0))
    monkeypatch.setattr(Theirs, "on_train_batch_start", lambda self, *_: self.body.eval())
    for limit in (2, 5):
        seed_everything(0, verbose=False)
        callback = TabConv(COARSE, "body", tmp_path, Retraining(epochs=1))
        trainer_with(callback, limit_train_batches=limit).fit(Theirs(), loader(1024), loader(64, seed=1))
    checkpoints = tmp_path.glob("checkpoints/retraining-*.ckpt")
    assert sorted(torch.load(path, weights_only=True)["global_step"] for path in checkpoints) == [2, 5]


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_checkpoint_keeps_its_prototypes_and_each_tensor_its_own_moments(version):
    checkpoint = torch.load(FIXTURES / f"retraining_v{version}.ckpt", weights_only=True)
    old = {name: x.clone() for name, x in checkpoint["state_dict"].items()}
    _, student = tables_and_student(Residual(), images(), COARSE)
    module = distiller.Distiller(student, Residual(), LOGITS, Retraining(epochs=1), None)
    module.on_load_checkpoint(checkpoint)
    module.load_state_dict(checkpoint["state_dict"])
    assert torch.equal(student.conv2.codebook.now().prototypes, old["student.conv2.prototypes"])
    assert torch.equal(student.conv2.weight, old["student.conv2.weight"])
    (optimizer := module._optimizer()).load_state_dict(checkpoint["optimizer_states"][0])
    assert {x.shape == state["exp_avg"].shape for x, state in optimizer.state.items()} == {True}
    assert len(optimizer.state) == {1: 10, 2: 13}[version]


def test_checkpoints_are_named_after_the_tensors_that_earlier_releases_named_them_after():
    _, student = tables_and_student(Residual(), images(), COARSE)
    released = torch.load(FIXTURES / "retraining_v1.ckpt", weights_only=True)["state_dict"]
    assert [x.shape for x in starting_tensors(student)] == [x.shape for x in released.values()]


ADAM = {"class_path": "torch.optim.Adam", "init_args": {"lr": 0.01}}


def test_the_users_loss_optimizer_and_schedule_are_used_and_the_last_epoch_is_kept():
    seen = {"rates": [], "originals": []}

    def loss(outputs, targets, original):
        seen["originals"].append(original.requires_grad)
        return torch.nn.functional.cross_entropy(outputs, (targets + 1) % 3)  # an aim that ruins our score

    def optimizer(parameters):
        made = torch.optim.Adam(parameters, 0.01)
        made.register_step_pre_hook(lambda *_: seen["rates"].append(made.param_groups[0]["lr"]))
        return made

    schedule = {"class_path": "torch.optim.lr_scheduler.LinearLR", "init_args": {"start_factor": 1, "end_factor": 0}}
    module, report = fit(epochs=2, loss=loss, optimizer=optimizer, schedule=schedule)
    assert seen["rates"] == pytest.approx([0.01 * (1 - step / 64) for step in range(64)])
    assert not any(seen["originals"])
    x, y = loader(512, seed=1).dataset.tensors
    assert (module(x).argmax(1) == (y + 1) % 3).float().mean() > 0.5 > report.accuracy
    assert report.config["retrained_epochs"] == 2


@pytest.mark.parametrize("network", ["body", ""])
def test_retraining_by_the_modules_own_steps_trains_all_of_it(network):
    class Tempered(Theirs):
        def __init__(self):
            super().__init__()
            self.temperature = torch.nn.Parameter(torch.tensor(1.0))

        def training_step(self, batch):
            self.log("trains_tables", float(not isinstance(self.body.conv1, torch.nn.Conv2d)))
            return torch.nn.functional.cross_entropy(self(batch[0]) * self.temperature, batch[1])

        def on_train_end(self):
            seen.append((float(self.trainer.callback_metrics["trains_tables"]), self.temperature.item()))

    seen, module = [], Tempered()
    callback = TabConv(COARSE, network, retraining=Retraining(epochs=2, loss="training_step"), logged_metrics=True)
    trainer_with(callback).fit(module, loader(1024), loader(512, seed=1))
    (dense, before), (tables, after) = seen
    assert (dense, tables, module.temperature.item()) == (0, 1, after) != (0, 1, before)
    assert callback.report.stages[2].accuracy > callback.report.stages[1].accuracy + 0.02
    (hits,) = callback.report.logged_metrics
    assert (hits.name, hits.original, hits.converted) == (
        "hits",
        callback.report.baseline_accuracy,
        callback.report.accuracy,
    )


def test_retraining_with_the_users_optimizer_resumes_exactly(tmp_path, monkeypatch):
    settings = {"epochs": 2, "batches": 12, "loss": "torch.nn.CrossEntropyLoss", "optimizer": ADAM}
    with monkeypatch.context() as patch:
        patch.setattr(distiller.Distiller, "on_train_epoch_start", lambda self: 1 / (1 - self.current_epoch) and None)
        with pytest.raises(ZeroDivisionError):
            fit(tmp_path, **settings)
    assert torch.equal(fit(tmp_path, **settings)[0](images()), fit(**settings)[0](images()))
    assert len(list(tmp_path.glob("checkpoints/retraining-*"))) == 1


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_a_function_that_was_edited_does_not_resume_the_old_ones_checkpoint(tmp_path):
    for rate, smoothing in ((0.01, 0), (0.02, 0), (0.02, 0.2)):
        loss = torch.nn.CrossEntropyLoss(label_smoothing=smoothing)
        seed_everything(0, verbose=False)
        settings = Retraining(epochs=1, batches=1, loss=loss, optimizer=lambda x, rate=rate: torch.optim.SGD(x, rate))
        trainer_with(TabConv(COARSE, "body", tmp_path, settings)).fit(Theirs(), loader(32), loader(32, seed=1))
    assert len(list(tmp_path.glob("checkpoints/retraining-*"))) == 3


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"loss": "torch.nn.CrossEntropy"}, "Cannot use the loss torch.nn.CrossEntropy"),
        ({"optimizer": ADAM | {"init_args": {"rate": 1}}}, "unexpected keyword argument 'rate'"),
        ({"optimizer": ADAM | {"init_args": {"lr": -1}}}, "Cannot make the optimizer"),
        ({"schedule": "torch.optim.lr_scheduler.StepLR"}, "step_size"),
        ({"schedule": "torch.optim.lr_scheduler.ReduceLROnPlateau"}, "without a score"),
        ({"loss": lambda outputs, targets: outputs}, "one number"),
        ({"loss": lambda outputs: outputs.sum()}, "outputs and the batch's targets"),
        ({"loss": "training_step", "schedule": "torch.optim.lr_scheduler.LinearLR"}, "Give an optimizer too"),
    ],
)
def test_a_part_that_cannot_work_is_named_before_any_training(settings, cause, monkeypatch):
    monkeypatch.setattr(Theirs, "training_step", lambda *_: pytest.fail("it trained"))
    with pytest.raises(TabConvError, match=cause):
        fit(epochs=1, **settings)
