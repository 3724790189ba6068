"""Write docs/paper.md and its figures from the files in results/.

python benchmarks/paper_page.py
"""

import json
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from tabconv_pl.config.plugins import path_and_arguments
from tabconv_pl.report.published import published_rows
from tabconv_pl.report.sweeps import BOUNDS, Result, smallest_m

ROOT = Path(__file__).parents[1]
SHORT_NAMES = {"cifar10": "c10", "cifar100": "c100", "mnist": "mnist"}
CENTRE = {"encoder": "kmeans", "s": 8, "k": 8192, "m": 0.4}
AXES = {"m": (0, 0.2, 0.4, 0.6, 0.8), "s": (1, 2, 4, 8, 16), "k": (1024, 2048, 4096, 8192, 16384)}
FIGURE_CELL, MISSING = "resnet18_c10", "not run"
PUBLISHED_R_F = {0.2: 0.228, 0.4: 0.414, 0.6: 0.636}  # of that cell, for each M
# The paper names no masks. Two more of these at each M come nearest to its operations.
THEIR_ORDER = ("1.1", "2.0", "stem", "1.0", "2.1", "3.0", "3.1", "4.0")
THEIR_MASKS = {m: THEIR_ORDER[: round(10 * m)] for m in AXES["m"][1:]}
RESULTS = ROOT / "results" / "paper"


def published(name: str) -> list[dict[str, str]]:
    rows = published_rows(name)
    return [row | {"cell": f"{row['model']}_{SHORT_NAMES[row['dataset']]}"} for row in rows]


def read_points(folder: str) -> list[Result]:
    return [json.loads(path.read_text()) for path in sorted((RESULTS / folder).glob("*.json"))]


def settings(result: Result) -> dict[str, Any]:
    """With the encoder by its name alone."""
    return dict(result["config"], encoder=path_and_arguments(result["config"]["encoder"], "The encoder")[0])


def masked(result: Result | None) -> str:
    """The exact blocks, or layers, by short names: layer2.0 is 2.0."""
    if result is None:
        return MISSING
    names = [layer["name"].removeprefix("layer") for layer in result["layers"] if layer["exact"]]
    if result["config"]["mask_unit"] == "block":
        names = [name.partition(".conv")[0].partition(".downsample")[0] for name in names]
    return ", ".join(dict.fromkeys(names))


def options(variant: Result, preset: Result) -> str:
    """The flags that turn the one into the other."""
    changes = {key: value for key, value in variant["config"].items() if preset["config"].get(key, value) != value}
    return " ".join(f"--tabconv.{key} {str(value).lower()}" for key, value in changes.items())


class Cell:
    """One network on one data set: our points beside the published ones."""

    def __init__(self, baseline: dict[str, str]) -> None:
        self.name, self.published_baseline = baseline["cell"], baseline["accuracy"]
        self.results = read_points(self.name)

    @property
    def baseline(self) -> str:
        return f"{self.results[0]['baseline_accuracy']:.3f}" if self.results else MISSING

    def ours(self, **changes: Any) -> Result | None:
        return next((x for x in self.results if (CENTRE | changes).items() <= settings(x).items()), None)

    def published(self, **changes: Any) -> str:
        return next(
            row["accuracy"]
            for row in published("accuracy")
            if row["cell"] == self.name and all(float(row[key.upper()]) == (CENTRE | changes)[key] for key in AXES)
        )

    def accuracy(self, **changes: Any) -> str:
        """Ours, and the paper's in brackets."""
        ours, theirs = self.ours(**changes), "" if "encoder" in changes else f" ({self.published(**changes)})"
        return (f"**{ours['accuracy']:.3f}**" if ours else MISSING) + theirs

    def m_sweep(self) -> list[Result]:
        return [result for m in AXES["m"] if (result := self.ours(m=m))]

    def bound(self, bound: float) -> str:
        best = smallest_m(self.m_sweep(), bound)
        if best is None:
            return "none" if len(self.m_sweep()) == len(AXES["m"]) else MISSING
        if not all(self.ours(m=m) for m in AXES["m"] if m < best["config"]["m"]):
            return MISSING
        return f"{best['config']['m']:g}: " + ", ".join(f"{best[key]:.3g}" for key in ("r_a", "r_f_paper", "r_s_paper"))

    def published_bound(self, bound: float) -> str:
        row = next(row for row in published("bounds") if row["cell"] == self.name and float(row["bound"]) == bound)
        return f"{float(row['M']):g}: {row['R_A']}, {row['R_F']}, {row['R_S']}" if row["M"] else "none"


class Masks:
    """The points of benchmarks/paper_masks.py for one network, and those of its sweep in steps."""

    def __init__(self, network: str) -> None:
        self.points = {path.stem: json.loads(path.read_text()) for path in (RESULTS / "masks" / network).glob("*.json")}
        self.points |= {f"steps_m{point['config']['m']:g}": point for point in read_points(f"{network}_c10")}

    def __call__(self, kind: str, m: float) -> str:
        point = self.points.get(f"{kind}_m{m:g}")
        return f"**{point['accuracy']:.3f}** at {point['r_f_paper']:.2f}" if point else MISSING

    def accuracy(self, kind: str, m: float) -> str:
        return f"{self.points[f'{kind}_m{m:g}']['accuracy']:.3f}"


def similarity_figure(sweep: list[Result]) -> Figure:
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    for result in sweep:
        layers = result["layers"]
        (line,) = axes.plot([layer["s_c"] for layer in layers], label=f"M = {result['config']['m']:g}")
        exact = [(index, layer["s_c"]) for index, layer in enumerate(layers) if layer["exact"]]
        axes.plot([x for x, _ in exact], [y for _, y in exact], "o", color=line.get_color(), markersize=4)
    axes.set(xlabel="Layer (dots: masked)", ylabel="$S_C$", xticks=range(0, len(sweep[0]["layers"]), 2))
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def cost_figure(sweep: list[Result]) -> Figure:
    figure = Figure(figsize=(7, 3), layout="constrained")
    rates = [result["config"]["m"] for result in sweep]
    for axes, key, title in zip(figure.subplots(1, 2), ("r_f", "r_s"), ("Operations", "Storage"), strict=True):
        axes.plot(rates, [result[key] for result in sweep], "o-", label="as it runs")
        axes.plot(rates, [result[f"{key}_paper"] for result in sweep], "s--", label="by the paper's count")
        axes.axhline(1, color="grey", linewidth=0.8, label="the original")
        axes.set(xlabel="M", xticks=rates, title=f"{title}, over the original's", yscale="log")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def main() -> None:
    cells = {cell.name: cell for cell in map(Cell, published("baselines"))}
    sweep = cells[FIGURE_CELL].m_sweep()
    for name, draw in (("similarity", similarity_figure), ("costs", cost_figure)):
        draw(sweep).savefig(ROOT / "docs" / "figures" / f"paper_{name}.png", dpi=110, metadata={"Software": None})
    template = Environment(undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True)
    page = template.from_string(Path(__file__).with_suffix(".md.jinja").read_text("utf-8"))
    text = page.render(
        cells=cells.values(),
        main=cells[FIGURE_CELL],
        nin=cells["nin_c10"],
        variants=read_points("variants"),
        axes=AXES,
        bounds=BOUNDS,
        authors=Masks("authors_resnet18"),
        their_order=THEIR_ORDER,
        published_r_f=PUBLISHED_R_F,
        masked=masked,
        options=options,
    )
    (ROOT / "docs" / "paper.md").write_text(text, "utf-8")


if __name__ == "__main__":
    main()
