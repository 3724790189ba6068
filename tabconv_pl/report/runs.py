"""Several finished runs, side by side."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from tabconv_pl.report.results import Report
from tabconv_pl.report.terminal import print_columns

# Under the names that loggers get.
FIGURES = ["baseline_accuracy", "accuracy", "R_A", "agreement", "KL", "relative_error", "R_F", "R_S", "R_file"]
FIGURES += ["metric_original", "metric_converted", "microseconds", "speedup"]
ABSENT = "–"


class Run(NamedTuple):
    name: str
    report: Report
    settings: dict[str, Any]  # by dotted key


def figures_of(runs: Sequence[Run]) -> list[list[str]]:
    """Each row has a name, and then a cell for each run."""
    scalars = [run.report.scalars() for run in runs]
    logged = dict.fromkeys(x.name for run in runs for x in run.report.logged_metrics)
    names = [*FIGURES, *(f"{side}/{name}" for name in logged for side in ("original", "converted"))]
    shown = (name for name in names if any(name in own for own in scalars))
    return [[name, *(_figure(own[name]) if name in own else ABSENT for own in scalars)] for name in shown]


def differences_of(runs: Sequence[Run]) -> list[list[str]]:
    """The same for each setting that is not the same in all."""
    keys = dict.fromkeys(key for run in runs for key in run.settings)
    rows = ([key, *(str(run.settings.get(key, ABSENT)) for run in runs)] for key in keys)
    return [row for row in rows if len(set(row[1:])) > 1]


def print_runs(runs: Sequence[Run]) -> None:
    names = [f"{number}. {run.name}" for number, run in enumerate(runs, 1)]
    print_columns(["Figure", *names], figures_of(runs))
    if differences := differences_of(runs):
        print_columns(["Settings that differ", *names], differences)
    elif len(runs) > 1:
        print("Their settings are the same.")


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
