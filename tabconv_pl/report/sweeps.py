"""The tables of a sweep, from the content of its points' files."""

from collections.abc import Iterable
from typing import Any

from tabconv_pl.report.terminal import print_table

BOUNDS = (0.9, 0.8, 0.7)
RATIOS = ("r_a", "r_f", "r_s", "r_f_paper", "r_s_paper")

Result = dict[str, Any]


def smallest_m(results: Iterable[Result], bound: float) -> Result | None:
    """Of points that differ only in M, the one with the smallest that keeps R_A at the bound or above."""
    meeting = (result for result in results if (result["r_a"] or 0) >= bound)
    return min(meeting, key=lambda result: result["config"]["m"], default=None)


def by_curve(results: dict[str, Result]) -> dict[str, list[Result]]:
    """The points that differ only in M, under the name that they share."""
    groups: dict[str, list[Result]] = {}
    for name, result in results.items():
        groups.setdefault(name.rpartition("_m")[0], []).append(result)
    return groups


def print_sweep(results: dict[str, Result]) -> None:
    print_table(
        ("Point", "Accuracy", *RATIOS), [(name, *_cells(x, "accuracy", *RATIOS)) for name, x in results.items()]
    )
    groups = by_curve(results)
    for name, group in groups.items():
        if len(group) > 1 or len(groups) == 1:
            best = {bound: smallest_m(group, bound) for bound in BOUNDS}
            rows = [
                (f"R_A ≥ {b}", *((f"{x['config']['m']:g}", *_cells(x, *RATIOS)) if x else ("none",)))
                for b, x in best.items()
            ]
            print_table((name, "Smallest M", *RATIOS), rows)


def _cells(result: Result, *keys: str) -> list[str]:
    return ["" if result[key] is None else f"{result[key]:.3f}" for key in keys]
