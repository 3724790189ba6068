"""The closing table."""

from rich import box
from rich.console import Console
from rich.table import Column, Table

from tabconv_pl.report import text
from tabconv_pl.report.results import Report


def print_report(report: Report, split: str, seconds: float) -> None:
    console = Console(markup=False, emoji=False, highlight=False)  # layer names are the user's text
    name, layout, *figures = text.LAYER_COLUMNS
    columns = (Column(name, overflow="fold"), Column(layout), *(Column(figure, justify="right") for figure in figures))
    layers = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for layer in report.layers:
        layers.add_row(*text.layer_cells(layer), style="dim" if layer.exact else None)
    console.print(layers)
    for note, names in text.notes(report).items():
        console.print(f"{note}: {', '.join(names)}")

    totals = Table.grid(Column(style="bold"), "", padding=(0, 2))
    for label, value in (text.summary(report, split) | {"Conversion": f"{seconds:.0f} s"}).items():
        totals.add_row(label, value)
    console.print("", totals)
