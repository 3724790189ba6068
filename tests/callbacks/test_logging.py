"""What W&B, CSV and TensorBoard receive, read back from their own files."""

import base64
import csv
import json
import struct
import subprocess
import sys
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread

import pytest
import wandb
from commands import refusal
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger, WandbLogger
from lightning_modules import Theirs, loader, trainer_with
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from wandb.proto.wandb_internal_pb2 import Record

from tabconv_pl import TabConvConfig
from tabconv_pl.callbacks import Retraining, TabConv
from tabconv_pl.callbacks.wandb_run import log_report
from tabconv_pl.cli import main
from tabconv_pl.cli.dashboard import workspace
from tabconv_pl.cli.wandb_mode import go_offline_without_key

pytestmark = pytest.mark.filterwarnings("ignore:LightningCLI's args parameter")


class OfflineRun:
    """A `.wandb` file: after a 7-byte header, a LevelDB log of protocol buffers."""

    def __init__(self, path):
        data, at, piece, records = path.read_bytes(), 7, b"", []
        while at + 7 <= len(data):
            if (left := -at % 32768) and left < 7:
                at += left
                continue
            _, length, kind = struct.unpack_from("<IHB", data, at)
            piece, at = piece + data[at + 7 : at + 7 + length], at + 7 + length
            if kind in (1, 4):  # a whole record, or its last piece
                records.append(Record.FromString(piece))
                piece = b""
        of = lambda kind: [getattr(record, kind) for record in records if record.HasField(kind)]  # noqa: E731
        values = lambda items: {x.key or ".".join(x.nested_key): json.loads(x.value_json) for x in items}  # noqa: E731
        self.run, self.artifacts = of("run")[0], of("artifact")
        self.history = [values(row.item) for row in of("history")]
        self.summary = values(item for record in of("summary") for item in record.update)
        self.config = values(item for record in (self.run.config, *of("config")) for item in record.update)
        self.axes = {metric.name: metric.step_metric for metric in of("metric")}

    def column(self, key):
        return [row[key] for row in self.history if key in row]


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    wandb.finish()  # a logger would join any run that an earlier test left open
    folder = tmp_path_factory.mktemp("logs")
    loggers = [WandbLogger(save_dir=folder, offline=True), CSVLogger(folder, "csv"), TensorBoardLogger(folder, "board")]
    callback = TabConv(TabConvConfig(k=16, m=0.4), "body", folder / "out", Retraining(epochs=2))
    trainer_with(callback, loggers).fit(Theirs(), loader(), loader(64, seed=1))
    wandb.finish()
    return OfflineRun(next(folder.glob("wandb/offline-run-*/*.wandb"))), callback.report, loggers


def test_one_run_holds_the_whole_story_on_axes_that_only_rise(logged):
    run, report, _ = logged
    stages = ("hits", "conversion/masked_layers", "retrain/loss", "R_A")
    starts = [next(number for number, row in enumerate(run.history) if key in row) for key in stages]
    assert starts == sorted(starts)
    for axis in ("_step", "trainer/global_step", "by_layer/layer"):
        assert run.column(axis) == sorted(run.column(axis)) != []
    assert run.column("conversion/masked_layers") == [1]
    assert run.column("by_layer/S_C") == [layer.s_c for layer in report.layers]
    assert run.column("by_layer/S_C_before_masking") == [layer.s_c_unmasked for layer in report.layers]
    assert run.axes["by_layer/S_C"] == "by_layer/layer"


def test_the_summary_the_table_and_the_model(logged):
    run, report, _ = logged
    expected = [report.r_a, report.r_f, report.r_s, report.accuracy, report.speed.ratio]
    assert [run.summary[key] for key in ("R_A", "R_F", "R_S", "accuracy", "speedup")] == expected
    assert (run.config["K"], run.config["M"]) == (16, 0.4)
    assert 5 in (run.column("layers.nrows") or [table["nrows"] for table in run.column("layers")])
    (model,) = (artifact for artifact in run.artifacts if artifact.type == "model")
    assert {entry.path for entry in model.manifest.contents} == {"model.safetensors", "report.json", "report.html"}


def test_the_model_of_a_deep_network_is_logged_too(logged, tmp_path):
    _, report, (logger, *_) = logged
    deep = replace(report, layers=[replace(report.layers[1], name=f"layer{number}") for number in range(150)])
    with wandb.init(dir=tmp_path, mode="offline") as run:
        log_report(run, deep, Path(logger.save_dir, "out"))
    artifacts = OfflineRun(next(tmp_path.glob("wandb/offline-run-*/*.wandb"))).artifacts
    assert [json.loads(x.metadata)["R_A"] for x in artifacts if x.type == "model"] == [report.r_a]


def test_csv_and_tensorboard_get_the_same_scalars(logged):
    run, report, (_, table, board) = logged
    rows = list(csv.DictReader(Path(table.experiment.metrics_file_path).read_text().splitlines()))
    events = EventAccumulator(board.log_dir).Reload()
    for key in (*report.scalars(), "retrain/val_score", "conversion/seconds"):
        assert [float(row[key]) for row in rows if row[key]] == run.column(key) != []
        assert [event.value for event in events.Scalars(key)] == pytest.approx(run.column(key))


def test_the_dashboard_is_valid_and_reads_only_what_runs_log(logged):
    run, definition = logged[0], workspace("team", "tabconv")
    assert json.loads(definition._to_model().spec.model_dump_json(by_alias=True))
    known = {key for row in run.history for key in row} | {"train/loss", "val/accuracy"}  # the last two: our Classifier
    panels = [panel for section in definition.sections for panel in section.panels]
    assert len(panels) == 14
    for panel in panels:
        axes = [column.metric for column in panel.columns] if hasattr(panel, "columns") else [panel.x, panel.y]
        for metric in (item for axis in axes for item in (axis if isinstance(axis, list) else [axis])):
            assert getattr(metric, "name", metric) in (run.config if type(metric).__name__ == "Config" else known)


KEY = "0" * 40


@pytest.fixture
def server(monkeypatch, tmp_path):
    """A self-hosted W&B that knows one user, and a home in which nobody has logged in. It lists the keys it is sent."""
    keys = []

    class StandIn(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            keys.append(base64.b64decode(self.headers["Authorization"].split()[1]).decode().split(":")[1])
            body = json.dumps({"data": {"viewer": {"id": "1", "entity": "team", "username": "user"}}}).encode()
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    monkeypatch.chdir(tmp_path)
    for name in ("WANDB_MODE", "WANDB_API_KEY", "WANDB_BASE_URL"):
        monkeypatch.setenv(name, "")  # so that it is restored, whoever sets it
        monkeypatch.delenv(name)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path / "config"))
    wandb.teardown()
    with ThreadingHTTPServer(("127.0.0.1", 0), StandIn) as listening:
        Thread(target=listening.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{listening.server_port}", keys
        wandb.teardown()
        listening.shutdown()


def test_a_login_to_ones_own_server_is_recognised(server):
    host, keys = server
    subprocess.run([sys.executable, "-m", "wandb", "login", "--host", host, KEY], check=True, timeout=100)
    assert set(keys) == {KEY}
    go_offline_without_key()
    settings = wandb.setup().settings
    assert (settings.mode, settings.base_url) == ("online", host)


def test_without_a_key_the_run_is_offline_and_says_so(server, monkeypatch, caplog):
    monkeypatch.setenv("WANDB_BASE_URL", server[0])
    with caplog.at_level("INFO", "tabconv_pl"):
        go_offline_without_key()
    assert wandb.setup().settings.mode == "offline"
    assert f"no key for {server[0]}" in caplog.text


def test_the_dashboard_command(monkeypatch, capsys, server):
    import wandb_workspaces.workspaces as views

    saved = []
    monkeypatch.setattr(views.Workspace, "save", lambda self: saved.append((self.entity, self.project)))
    monkeypatch.setenv("WANDB_BASE_URL", server[0])
    monkeypatch.setenv("WANDB_MODE", "offline")
    assert "wandb login" in refusal(capsys, "dashboard", "--entity=team")
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    main(["dashboard", "--entity=team", "--project=mine"])
    assert saved == [("team", "mine")]


def test_sweep_points_are_grouped_runs(tmp_path):
    options = ["--trainer.max_epochs=1", "--tabconv.calibration_images=64", f"--out={tmp_path}"]
    wandb.finish()  # of an earlier test
    main(["sweep", "--config=demo", "--grid.m=[0, 1]", *options])
    wandb.finish()
    runs = [OfflineRun(path) for path in tmp_path.glob("wandb/offline-run-*/*.wandb")]
    points = {run.config["M"]: run for run in runs if run.run.job_type == "point"}
    assert len(runs) == 3
    assert len({run.run.run_group for run in runs} - {""}) == 1
    assert points[0].summary["R_F"] < points[1].summary["R_F"] == 1
    assert "tables_sparse_chosen_m1" in (tmp_path / "report.html").read_text()
