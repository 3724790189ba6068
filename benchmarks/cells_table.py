"""Rewrite the README's table of the nine cells from results/cells/.

python benchmarks/cells_table.py
"""

import json
import re

from paper_page import ROOT, published

from tabconv_pl.benchmark.contest import ENGINE, FLOAT32, INT8

NETWORKS = {"resnet18": "ResNet-18", "resnet34": "ResNet-34", "nin": "NiN"}
DATA = {"cifar10": "CIFAR-10", "cifar100": "CIFAR-100", "mnist": "MNIST"}
ZEN_4 = "AMD EPYC (family 25, model 17)"
HEADER = (
    "| Network | Data | Original's accuracy | Accuracy kept | Operations | Bytes "
    "| Speed over ONNX Runtime float32 | over int8 |\n|---|---|---|---|---|---|---|---|\n"
)


def row(paper: dict[str, str]) -> str:
    folder = ROOT / "results" / "cells" / paper["cell"]
    ours, benchmark = (json.loads((folder / name).read_text()) for name in ("report.json", "benchmark.json"))
    times = {name: time["median"] for name, time in benchmark["rounds"][-1]["microseconds"].items()}
    ratios = [
        f"**{ours[key.lower()]:.{digits}f}** ({f'{float(paper[key]):.{digits}f}' if paper[key] else '–'})"
        for key, digits in (("R_A", 3), ("R_F", 2), ("R_S", 2))
    ]
    mark = "" if benchmark["processor"] == ZEN_4 else "†"
    speeds = [f"{times[peer] / times[ENGINE]:.1f}×{mark}" for peer in (FLOAT32, INT8)]
    cells = [NETWORKS[paper["model"]], DATA[paper["dataset"]], f"{ours['baseline_accuracy']:.3f}", *ratios, *speeds]
    return f"| {' | '.join(cells)} |\n"


def main() -> None:
    table = HEADER + "".join(row(paper) for paper in published("bounds") if paper["bound"] == "0.9")
    readme = ROOT / "README.md"
    readme.write_text(re.sub(r"\| Network \| Data .*\n(\|.*\n)+", table, readme.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
