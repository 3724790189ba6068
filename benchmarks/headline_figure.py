"""Draw the figure of docs/results.md from results/: accuracy against cost, for ResNet-18 on CIFAR-10.

python benchmarks/headline_figure.py
"""

import json
from pathlib import Path

from matplotlib.figure import Figure

from tabconv_pl.report.charts import EXACT, TABLES
from tabconv_pl.report.published import published_cell

ROOT = Path(__file__).parents[1]
RUNS = ("search/reference*.json", "fast/reference.json", "retrained/*.json")


def main() -> None:
    ours = [json.loads(path.read_text()) for pattern in RUNS for path in (ROOT / "results").glob(pattern)]
    paper = published_cell("resnet18", "cifar10")
    assert paper is not None
    figure = Figure(figsize=(7.5, 2.7), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for axes, key, title in ((left, "r_f", "Operations"), (right, "r_s", "Bytes")):
        theirs = [[float(row[column]) for row in paper.bounds] for column in (key.upper(), "R_A")]
        axes.plot(*theirs, "s-", color=EXACT, label="The paper, by its own count")
        axes.plot([x[key] for x in ours], [x["r_a"] for x in ours], "o", color=TABLES, label="Ours")
        axes.set(xlabel=f"{title}, over the original's", xlim=0, ylim=(0.67, 1.02))
        axes.spines[["top", "right"]].set_visible(False)
    left.set_ylabel("Accuracy kept")
    right.legend(loc="lower left", frameon=False)
    figure.savefig(ROOT / "docs" / "figures" / "headline.png", dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    main()
