import os

import pytest
import torch
from hypothesis import HealthCheck, settings

from tabconv_pl.engine.comparison import disagreements
from tabconv_pl.runtime import available_backends

os.environ |= {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false", "WANDB_SILENT": "true", "COLUMNS": "80"}
os.environ.pop("TABCONV_BACKEND", None)

if "PYTEST_XDIST_WORKER" in os.environ:  # each worker has a core, and a spinning second thread would starve another
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _no_hidden_engine_faults(request, monkeypatch):
    """`compile` moves what the engine gets wrong to PyTorch, after which a test of the outputs would pass."""
    if not request.node.get_closest_marker("engine_may_disagree"):
        monkeypatch.setattr("tabconv_pl.engine.schedule.disagreements", _none_of_them)


def _none_of_them(*args):
    assert disagreements(*args) == {}
    return {}


@pytest.fixture
def _quick_reports(monkeypatch):
    """For tests that read neither a report's charts nor its speed, which take half the time of a small run."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *args, **kwargs: None)
    monkeypatch.setattr("tabconv_pl.benchmark.timing.Timing._turn", lambda *args: [1.0])


@pytest.fixture(params=available_backends())
def backend(request, monkeypatch):
    """Force each back end that this processor has."""
    monkeypatch.setenv("TABCONV_BACKEND", request.param)
    return request.param
