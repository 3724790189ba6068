"""The table rows that each cache level can deliver to one core, beside those that each table layer reaches.

Usage: python benchmarks/roofline.py MODEL_FILE PICTURES_FOLDER

The model file comes from the command line. It writes results/speed/roofline.json.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import torch

import tabconv_pl
from tabconv_pl.benchmark.profile import step_profile
from tabconv_pl.data.folders import named_pictures
from tabconv_pl.data.preprocessing import Preprocessing
from tabconv_pl.data.transforms import BatchedImages
from tabconv_pl.kinds import TableLayer
from tabconv_pl.network.modules import converted_layers, hooked
from tabconv_pl.network.record import record_of
from tabconv_pl.support.machine import description

ROOT = Path(__file__).parents[1]
# Sizes that fit each level on most processors, and no level before it.
LEVELS = {"L1": 16_000, "L2": 256_000, "L3": 8_000_000, "memory": 512_000_000}
ROW_BYTES, PICTURES = 64, 48


def deliverable() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        sources = ROOT / "benchmarks/roofline.cpp", ROOT / "native/runtime/system.cpp"
        program, flags = Path(folder, "roofline"), ("-std=c++17", "-O2", "-march=native", "-pthread")
        subprocess.run(["c++", *flags, "-I", ROOT / "native", *sources, "-ldl", "-o", program], check=True)
        rates = subprocess.check_output([program, *map(str, LEVELS.values())], text=True).split()
    return {level: round(float(rate) / 1e6) for level, rate in zip(LEVELS, rates, strict=True)}


def reached(tables: torch.nn.Module, images: torch.Tensor) -> list[dict[str, Any]]:
    """A step's time includes its epilogue, which encodes for the next layer. Rows in the padding do not count."""
    layers = {name: x for name, x in converted_layers(tables).items() if isinstance(x, TableLayer)}
    rows: dict[str, float] = {}

    def count(name: str, x: torch.Tensor) -> None:
        codes, sources = layers[name].codes_of(x), layers[name].layout.sources(x.shape[2:])
        added = (codes != 0).sum((0, 2))[sources[sources >= 0].long()].sum()
        rows[name] = float(added) / len(x) * layers[name].outputs / ROW_BYTES

    with torch.no_grad(), hooked(tables, layers, count):
        tables(images)
    steps = step_profile(tabconv_pl.compile(tables, images[:1]), list(images.split(1)))
    return [
        {key: step[key] for key in ("name", "operation", "microseconds")}
        | {"table_megabytes": round(layers[step["name"]].table.nbytes / 1e6, 1)}
        | {"million_rows_per_second": round(rows[step["name"]] / step["microseconds"])}
        for step in steps
        if step["operation"].startswith("lookup")
    ]


def main(model_file: str, folder: str) -> None:
    torch.set_num_threads(1)
    tables = tabconv_pl.load(model_file)
    steps = Preprocessing().changed(**{key: record_of(tables).origin.get(key) for key in vars(Preprocessing())})
    images = BatchedImages(named_pictures([folder]), steps).__getitems__(list(range(PICTURES)))[0].contiguous()
    result = description() | {"backend": tabconv_pl.backend(), "million_rows_per_second": deliverable()}
    text = json.dumps(result | {"layers": reached(tables, images)}, indent=1)
    (ROOT / "results/speed/roofline.json").write_text(text + "\n")
    print(text)


if __name__ == "__main__":
    main(*sys.argv[1:])
