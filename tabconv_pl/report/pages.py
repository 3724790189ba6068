"""`report.html`: one file that needs no network, for a run or for a sweep."""

import base64
import io
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import torch
from jinja2 import Environment, FunctionLoader, StrictUndefined
from PIL import Image
from torch import Tensor

from tabconv_pl.config import OBJECTIVES
from tabconv_pl.report import charts, text
from tabconv_pl.report.published import published_cell
from tabconv_pl.report.results import Report
from tabconv_pl.report.runs import Run, differences_of, figures_of
from tabconv_pl.report.sweeps import Result, by_curve

THUMBNAIL, LARGE_THUMBNAIL = 160, 320


def run_page(report: Report, facts: dict[str, Any], origin: dict[str, Any]) -> str:
    """`facts` are those of `report.json`, and `origin` is the model file's."""
    names = dict(enumerate(origin.get("classes", ())))
    pictures = [
        {"url": _picture(case.image, origin)}
        | {
            side: None if (index := getattr(case, side)) is None else names.get(index, index)
            for side in case._fields[1:]
        }
        for case in report.disagreements
    ]
    curves = {} if report.accuracy is None else {"this run": {report.config["m"]: report.accuracy}}
    shown = {"pictures": pictures, "outputs": [_side_by_side(*pair) for pair in report.pictures]}
    return _render("run.html", facts, report=report, **shown, curves=curves, objectives=OBJECTIVES)


def sweep_page(results: dict[str, Result]) -> str:
    reports = {name: Report.from_dict(result) for name, result in results.items()}
    best = max(reports, key=lambda name: (reports[name].kept, -reports[name].r_f))
    curves = {
        name: dict(sorted((x["config"]["m"], x["accuracy"]) for x in group if x["accuracy"] is not None))
        for name, group in by_curve(results).items()
    }
    short_names = dict(zip(_distinctive(list(reports)), reports.values(), strict=True))
    return _render("sweep.html", results[best], reports=reports, best=best, curves=curves, short_names=short_names)


def runs_page(runs: Sequence[Run]) -> str:
    tables = {"Figures": figures_of(runs), "Settings that differ": differences_of(runs)}
    return _render("runs.html", {}, runs=runs, reports=[run.report for run in runs], tables=tables)


def _render(template: str, facts: dict[str, Any], **values: Any) -> str:
    loader = FunctionLoader(lambda name: files(__package__).joinpath("templates", name).read_text("utf-8"))
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    paper = published_cell(facts.get("network"), facts.get("data"))
    return environment.get_template(template).render(facts=facts, paper=paper, charts=charts, text=text, **values)


def _distinctive(names: list[str]) -> list[str]:
    """Each point's name without the parts that all share."""
    shared = set.intersection(*(set(name.split("_")) for name in names))
    return [" ".join(part for part in name.split("_") if part not in shared) or name for name in names]


def _picture(image: Tensor, origin: dict[str, Any]) -> str:
    pixels = image.permute(1, 2, 0)
    if len(origin.get("mean", ())) == len(image):
        pixels = (pixels * torch.tensor(origin["std"]) + torch.tensor(origin["mean"])) / origin.get("input_range", 1)
        pixels = pixels.flip(-1) if origin.get("channel_order") == "bgr" else pixels
    else:  # the normalisation is unknown
        pixels = (pixels - pixels.min()) / (pixels.max() - pixels.min()).clamp(min=1e-12)
    return _png(pixels, THUMBNAIL)


def _side_by_side(original: Tensor, converted: Tensor) -> dict[str, str]:
    """For each caption a picture. The difference is amplified until it can be seen, around a grey zero."""
    low, span = original.min(), (original.max() - original.min()).clamp(min=1e-12)
    gain = max(float(span / 2 / (converted - original).abs().max().clamp(min=1e-6 * span)), 1)
    shown = {"original": original - low, "converted": converted - low}
    shown[f"difference, times {gain:,.0f}"] = span / 2 + gain * (converted - original)
    return {caption: _png((x / span).permute(1, 2, 0), LARGE_THUMBNAIL) for caption, x in shown.items()}


def _png(pixels: Tensor, side: int) -> str:
    pixels = (pixels.nan_to_num().clamp(0, 1) * 255).round().byte()
    picture, png = Image.fromarray(pixels.squeeze(2).numpy()), io.BytesIO()
    picture.thumbnail((side, side))
    picture.save(png, "PNG")
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
