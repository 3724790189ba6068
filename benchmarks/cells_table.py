"""Rewrite the table of the nine cells in docs/results.md from results/cells/.

python benchmarks/cells_table.py
"""

import json
import re

from paper_page import ROOT, published

NETWORKS = {"resnet18": "ResNet-18", "resnet34": "ResNet-34", "nin": "NiN"}
DATA = {"cifar10": "CIFAR-10", "cifar100": "CIFAR-100", "mnist": "MNIST"}
HEADER = "| Network | Data | Original's accuracy | Accuracy kept | Operations | Bytes |\n|---|---|---|---|---|---|\n"


def row(paper: dict[str, str]) -> str:
    ours = json.loads((ROOT / "results" / "cells" / f"{paper['cell']}.json").read_text())
    ratios = [
        f"**{ours[key.lower()]:.{digits}f}** ({f'{float(paper[key]):.{digits}f}' if paper[key] else '–'})"
        for key, digits in (("R_A", 3), ("R_F", 2), ("R_S", 2))
    ]
    cells = [NETWORKS[paper["model"]], DATA[paper["dataset"]], f"{ours['baseline_accuracy']:.3f}", *ratios]
    return f"| {' | '.join(cells)} |\n"


def main() -> None:
    table = HEADER + "".join(row(paper) for paper in published("bounds") if paper["bound"] == "0.9")
    page = ROOT / "docs" / "results.md"
    page.write_text(re.sub(r"\| Network \| Data .*\n(\|.*\n)+", table, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
