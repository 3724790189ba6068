"""Tables in the terminal."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Column, Table

from tabconv_pl.report import text
from tabconv_pl.report.results import Report

NAME_WIDTH, CELL_WIDTH = 26, 13


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Names in the first column, figures in the others."""
    columns = (
        Column(header[0], overflow="fold"),
        *(Column(name, justify="right", no_wrap=True) for name in header[1:]),
    )
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for row in rows:
        table.add_row(*row)
    _console().print(table)


def print_columns(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Nothing is cut short: cells wrap, and the columns that the terminal has no room for follow in another table."""
    console = _console()
    fitting = max((console.width - NAME_WIDTH) // CELL_WIDTH, 1)
    for first in range(1, len(header), fitting):
        places = [0, *range(first, min(first + fitting, len(header)))]
        columns = (Column(header[x], justify="right" if x else "left", overflow="fold") for x in places)
        table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False)
        for row in rows:
            table.add_row(*(row[x] for x in places))
        console.print(table)


def print_report(report: Report, split: str, seconds: float) -> None:
    print_table(text.LAYER_COLUMNS, map(text.layer_cells, report.layers))
    console = _console()
    for note, names in text.notes(report).items():
        console.print(f"{note}: {', '.join(names)}")
    if worst := text.worst_layers(report):
        console.print(worst)
    for line in text.checks(report):
        console.print(line)
    if report.stages:
        print_table(("Stage, on validation images", *text.STAGE_COLUMNS[1:]), map(text.stage_cells, report.stages))

    totals = Table.grid(Column(style="bold", no_wrap=True), "", padding=(0, 2))
    for label, words in text.summary(report, split).items():
        totals.add_row(label, " ".join(words))
    totals.add_row("Conversion", f"{seconds:.0f} s")
    console.print(
        "", totals, "", text.verdict(report), *([text.budget(report.search)] if report.search else []), sep="\n"
    )


def _console() -> Console:
    return Console(markup=False, emoji=False, highlight=False)  # names are the user's text
