"""The figures of the TabConv paper (Gupta, Kannan, Zhang and Prasanna, 2024, DOI 10.1145/3649153.3649212)."""

import csv
from dataclasses import dataclass
from importlib.resources import files


def published_rows(table: str) -> list[dict[str, str]]:
    """The rows of baselines, accuracy or bounds."""
    return list(csv.DictReader(files(__package__).joinpath("paper", f"{table}.csv").read_text("utf-8").splitlines()))


@dataclass(frozen=True)
class PublishedCell:
    baseline: float
    accuracy_by_m: dict[float, float]  # at S=8, K=8192
    bounds: list[dict[str, str]]


def published_cell(network: object, data: object) -> PublishedCell | None:
    baselines, accuracies, bounds = (
        [row for row in published_rows(table) if (row["model"], row["dataset"]) == (network, data)]
        for table in ("baselines", "accuracy", "bounds")
    )
    if not baselines:
        return None
    by_m = {float(row["M"]): float(row["accuracy"]) for row in accuracies if (row["S"], row["K"]) == ("8", "8192")}
    return PublishedCell(float(baselines[0]["accuracy"]), dict(sorted(by_m.items())), bounds)
