"""The charts of the report pages, each as a data URL. They are narrow, so that a phone can show them."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, Concatenate, ParamSpec

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tabconv_pl.report.published import PublishedCell
from tabconv_pl.report.results import LayerReport, Report
from tabconv_pl.report.text import short

TABLES, EXACT, GREY = "#1f6feb", "#c2570c", "#c9ced6"
WIDTH, HEIGHT, ROW_HEIGHT = 4.0, 3.0, 0.17
LONGEST_LABEL, WORST_SHOWN = 26, 12
KINDS = {"table": ("o", TABLES), "int8": ("D", "#2f855a"), "exact": ("s", EXACT)}
STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,  # names are the user's text
    "svg.fonttype": "none",
    "svg.hashsalt": "tabconv",
    "font.size": 8.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#eceef1",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}

Arguments = ParamSpec("Arguments")


def _chart(draw: Callable[Concatenate[Axes, Arguments], None]) -> Callable[Arguments, str]:
    @wraps(draw)
    def as_url(*args: Arguments.args, **kwargs: Arguments.kwargs) -> str:
        with rc_context(STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, with its own fonts
            figure, svg = Figure(figsize=(WIDTH, HEIGHT), layout="constrained"), io.BytesIO()
            draw(figure.subplots(), *args, **kwargs)
            if labels := figure.axes[0].get_legend_handles_labels()[1]:
                figure.legend(
                    loc="outside upper center",
                    ncols=3 if max(map(len, labels)) < 16 else 2 if max(map(len, labels)) < 26 else 1,
                )
            figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
        return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()

    return as_url


@_chart
def similarity(axes: Axes, layers: Sequence[LayerReport]) -> None:
    _a_row_for_each(axes, layers)
    before = [(layer.s_c_unmasked, row) for row, layer in enumerate(layers) if layer.s_c_unmasked is not None]
    if before:
        axes.plot(*zip(*before, strict=True), "--", color="#6b7280", linewidth=1, label="before masking")
    points = [(layer.s_c, row, layer.kind) for row, layer in enumerate(layers) if layer.s_c is not None]
    axes.plot([x for x, _, _ in points], [y for _, y, _ in points], color=GREY, zorder=2)
    for label, (marker, colour) in KINDS.items():
        if own := [(x, y) for x, y, kind in points if kind == label]:
            axes.plot(*zip(*own, strict=True), marker, color=colour, markersize=4.5, label=label)
    axes.set_xlabel("S_C")
    axes.locator_params("x", nbins=4)


@_chart
def harm(axes: Axes, report: Report) -> None:
    """The worst layers first, in the colour of the kind that each has now."""
    harms, by_name = report.harms(), {layer.name: layer for layer in report.layers}
    layers = [by_name[name] for name in list(harms)[:WORST_SHOWN]]
    _a_row_for_each(axes, layers)
    for kind, (_, colour) in KINDS.items():
        if own := {row: harms[layer.name] for row, layer in enumerate(layers) if layer.kind == kind}:
            axes.barh(list(own), list(own.values()), color=colour, label="masked" if kind == "exact" else kind)
    axes.set_xlabel("The layer's part of the KL divergence")
    axes.locator_params("x", nbins=4)


@_chart
def cost(axes: Axes, layers: Sequence[LayerReport], kind: str) -> None:
    """`kind` is operations or bytes."""
    _a_row_for_each(axes, layers)
    axes.barh(
        range(len(layers)), [getattr(layer, f"baseline_{kind}") for layer in layers], color=GREY, label="original"
    )
    for label, (_, colour) in KINDS.items():
        if own := {row: getattr(layer, kind) for row, layer in enumerate(layers) if layer.kind == label}:
            axes.barh(list(own), list(own.values()), height=0.4, color=colour, label=label)
    axes.xaxis.set_major_formatter(lambda value, _: short(value))
    axes.set_xlabel("Operations for one image" if kind == "operations" else "Bytes")
    axes.locator_params("x", nbins=4)


@_chart
def front(axes: Axes, search: Mapping[str, Any], cost_key: str) -> None:
    trials = search["front"]
    axes.axhline(search["min_accuracy_ratio"], color=EXACT, linewidth=1, label="budget")
    for chosen, colour, label in ((False, "#6b7280", "tried"), (True, TABLES, "chosen")):
        if own := [trial for trial in trials if trial["chosen"] == chosen]:
            margins = [[x["ratio"] - x["lower_bound"] for x in own], [0] * len(own)]
            axes.errorbar(
                [x[cost_key] for x in own],
                [x["ratio"] for x in own],
                margins,
                fmt="o",
                color=colour,
                capsize=3,
                label=label,
            )
    axes.set(
        xlabel=f"{search['minimise'].capitalize()}, over the original's", ylabel=f"Validation {search['measure']} kept"
    )
    axes.locator_params("x", nbins=5)


@_chart
def against_the_paper(axes: Axes, paper: PublishedCell, ours: Mapping[str, Mapping[float, float]]) -> None:
    """`ours` has, for each curve, the accuracy at each M."""
    axes.plot(list(paper.accuracy_by_m), list(paper.accuracy_by_m.values()), "s-", color="#6b7280", label="the paper")
    axes.axhline(paper.baseline, color="#6b7280", linestyle=":", label="its baseline")
    for name, curve in ours.items():
        axes.plot(list(curve), list(curve.values()), "o-", label=_label(name))
    axes.set(xlabel="M, the share of layers left exact", ylabel="Accuracy", ylim=(0, 1.03))


@_chart
def similarities(axes: Axes, reports: Mapping[str, Report]) -> None:
    for name, report in reports.items():
        values = [float("nan") if layer.s_c is None else layer.s_c for layer in report.layers]
        exact = [index for index, layer in enumerate(report.layers) if layer.exact]
        axes.plot(values, "-s", markevery=exact, markersize=3.5, linewidth=1, label=_label(name))
    axes.figure.set_figheight(HEIGHT + ROW_HEIGHT * len(reports) / 2)  # type: ignore[union-attr]
    axes.set(xlabel="Layer (squares: exact)", ylabel="S_C")
    axes.locator_params("x", integer=True)


@_chart
def kept_against(axes: Axes, reports: Sequence[Report], key: str, title: str) -> None:
    """Each point has the number of its row in the table."""
    for number, report in enumerate(reports, 1):
        if key == "speed" and not report.speed:
            continue
        point = (1 / report.speed.ratio if key == "speed" and report.speed else getattr(report, key), report.kept)
        axes.plot(*point, "o", color=TABLES)
        axes.annotate(str(number), point, xytext=(4, 3), textcoords="offset points")
    measures = dict.fromkeys(
        "accuracy kept" if x.r_a is not None else "agreement" if x.agreement is not None else "similarity"
        for x in reports
    )
    axes.set(xlabel=f"{title}, over the original's", ylabel=" or ".join(measures).capitalize())
    axes.margins(0.1)


def _a_row_for_each(axes: Axes, layers: Sequence[LayerReport]) -> None:
    axes.figure.set_figheight(1.0 + ROW_HEIGHT * max(len(layers), 6))  # type: ignore[union-attr]
    axes.set_yticks(range(len(layers)), [_label(layer.name) for layer in layers])
    axes.set_ylim(len(layers) - 0.4, -0.6)
    axes.tick_params("y", length=0)


def _label(name: str) -> str:
    name = "".join(character if character.isprintable() else "?" for character in name)  # SVG has no control codes
    return name if len(name) <= LONGEST_LABEL else "…" + name[1 - LONGEST_LABEL :]
