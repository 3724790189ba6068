"""Two CPU processes under Lightning's DDP against one."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from commands import report_in
from lightning.pytorch import Callback
from paths import ROOT
from safetensors.torch import load_file

from tabconv_pl.calibration.sampling import seeded_order
from tabconv_pl.cli import main
from tabconv_pl.network.modules import fingerprint, state_tensors

HERE = Path(__file__).parent
COMMON = ["--config=demo", "--trainer.logger=false", "--data.batch_size=50"]

pytestmark = pytest.mark.filterwarnings("ignore:LightningCLI's args parameter")


class Witness(Callback):
    """Leaves what each rank ends with."""

    def teardown(self, trainer, pl_module, stage):
        Path(f"rank{trainer.global_rank}").write_text(fingerprint(state_tensors(pl_module.network)))


def on_two_ranks(*args):
    run_script(ROOT / "train.py", *args, *COMMON, "--trainer.devices=2", "--trainer.strategy=ddp")


def run_script(*args):
    command = [sys.executable, *args]
    # Gloo would otherwise pick its interface by the machine's name.
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    environment = (
        os.environ | loopback | {"PYTHONPATH": os.pathsep.join(map(str, (HERE, HERE.parent))), "OMP_NUM_THREADS": "1"}
    )
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True, start_new_session=True) as run:
        try:
            output, _ = run.communicate(timeout=400)
        except subprocess.TimeoutExpired:
            os.killpg(run.pid, signal.SIGKILL)
            raise
    assert run.returncode == 0
    assert output.count("Back end") == 1


@pytest.mark.parametrize("strategy", ["ddp", "ddp_fork", "ddp_spawn"])
def test_fit_returns_the_table_model_and_each_rank_loads_its_share(tmp_path, monkeypatch, strategy):
    monkeypatch.chdir(tmp_path)
    run_script(HERE / "two_ranks.py", strategy)
    seen, *read = (json.loads(Path(strategy, name).read_text()) for name in ("seen0", "read0", "read1"))
    assert seen["same"]
    assert seen["report"].items() <= report_in(strategy).items()
    batches = torch.tensor(seeded_order(256, 0)).view(8, 32)
    assert read == [sorted(batches[rank::2].flatten().tolist()) for rank in (0, 1)]


def test_two_ranks_agree_on_their_upgrades(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    on_two_ranks("fit", "--out=strict", "--tabconv.tolerance=0.01", f"--trainer.callbacks={__name__}.Witness")
    assert Path("rank0").read_text() == Path("rank1").read_text()
    assert "(it was" in report_in("strict")["quality"]


def test_two_ranks_give_the_result_of_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    extras = ["--retrain.epochs=1", "--search.min_accuracy_ratio=0.98", "--search.trials=1"]
    on_two_ranks("fit", "--out=fitted", *extras, f"--trainer.callbacks={__name__}.Witness")
    assert Path("rank0").read_text() == Path("rank1").read_text()
    weights = "--weights=fitted/checkpoints/last.ckpt"
    main(["tabularize", weights, *COMMON, *extras, "--out=retrained"])
    two, one = report_in("fitted"), report_in("retrained")
    assert two["baseline_accuracy"] == one["baseline_accuracy"] > 0.95
    (ours,), (theirs,) = two["search"]["front"], one["search"]["front"]
    assert [ours[key] for key in ("layers", "r_f", "damage")] == [theirs[key] for key in ("layers", "r_f", "damage")]
    assert two["accuracy"] == pytest.approx(one["accuracy"], abs=0.02)

    on_two_ranks("tabularize", weights, "--tabconv.m=0.3", "--tabconv.calibration_images=1000", "--out=two")
    main(["tabularize", weights, *COMMON, "--tabconv.m=0.3", "--tabconv.calibration_images=1000", "--out=one"])
    two, one = report_in("two"), report_in("one")
    assert two["test_images"] == 360
    assert [x["exact"] for x in two["layers"]] == [x["exact"] for x in one["layers"]]
    assert [x["s_c"] for x in two["layers"]] == pytest.approx([x["s_c"] for x in one["layers"]], abs=1e-3)
    # The sums are added in another order, and later layers amplify that. The first table shows it undisturbed.
    first = next(layer["name"] for layer in one["layers"] if not layer["exact"])
    ours, theirs = (
        load_file(f"{folder}/model.safetensors")[f"{first}.factors.weights"].float() for folder in ("two", "one")
    )
    assert torch.cosine_similarity(ours.flatten(), theirs.flatten(), 0) > 0.999
