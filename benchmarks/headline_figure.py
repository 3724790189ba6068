"""Draw the README's figure from results/speed/: time against divergence, for the ImageNet ResNets.

python benchmarks/headline_figure.py
"""

import json
from pathlib import Path

from matplotlib.figure import Figure

from tabconv_pl.report.charts import EXACT, TABLES

ROOT = Path(__file__).parents[1]
NETWORKS = {"resnet18_imagenet": "ResNet-18", "resnet50_imagenet": "ResNet-50"}
CONTENDERS = {
    "TabConv": ("TabConv, fastest", "o", TABLES),
    "TabConv, default": ("TabConv, tables", "s", TABLES),
    "ONNX Runtime int8": ("ONNX Runtime int8", "^", EXACT),
    "OpenVINO int8": ("OpenVINO int8", "v", EXACT),
    "ONNX Runtime float32": ("ONNX Runtime float32", "D", "grey"),
}


def main() -> None:
    figure = Figure(figsize=(8, 2.6), layout="constrained")
    panels = figure.subplots(1, len(NETWORKS), sharey=True)
    for axes, (name, title) in zip(panels, NETWORKS.items(), strict=True):
        timed = json.loads((ROOT / "results" / "speed" / f"{name}.json").read_text())["rounds"][0]
        for key, (label, marker, colour) in CONTENDERS.items():
            milliseconds = timed["microseconds"][key]["median"] / 1000
            axes.plot(milliseconds, timed["kl"][key], marker, color=colour, label=label, markersize=8, clip_on=False)
        axes.set(title=title, xlabel="ms an image", xlim=0)
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set(ylabel="KL from the original", ylim=0)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(ROOT / "docs" / "figures" / "headline.png", dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    main()
