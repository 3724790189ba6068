"""`tabconv compare`: it needs no network and no data, so it has a parser of its own."""

import json
from argparse import ArgumentParser
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tabconv_pl.cli import config_files
from tabconv_pl.cli.overview import SUBCOMMANDS
from tabconv_pl.errors import TabConvError, first_line
from tabconv_pl.report import Report
from tabconv_pl.report.files import CONFIG_FILE, JSON_FILE
from tabconv_pl.report.pages import runs_page
from tabconv_pl.report.runs import Run, print_runs
from tabconv_pl.storage.atomic import write_text
from tabconv_pl.support.text import read_text

FACTS = ("network", "data", "split", "test_images", "processor", "threads", "backend")
NO_SETTINGS = ("out", "grid", "model.network.class_path", "data.name")  # the names of the runs, and what FACTS say


def compare(args: list[str]) -> None:
    parser = ArgumentParser(prog="tabconv compare", description=SUBCOMMANDS["compare"], exit_on_error=False)
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN", help="The folder of a run, or of a sweep.")
    parser.add_argument("--out", type=Path, default=Path("comparison.html"), help="The page; by default %(default)s.")
    given = parser.parse_args(args)
    page = given.out.expanduser()
    runs = [run for folder in given.runs for run in runs_in(folder.expanduser())]
    if page.exists() and not (page.is_file() and b'id="runs"' in page.read_bytes()):
        raise TabConvError(f"{page} exists, and is no earlier comparison. Give --out another file.")
    print_runs(runs)
    write_text(page, runs_page(runs))
    print(f"Accuracy against cost is drawn in {page}")


def runs_in(path: Path) -> list[Run]:
    folder = path.parent if path.name in (JSON_FILE, CONFIG_FILE) else path
    reports = [folder / JSON_FILE] if (folder / JSON_FILE).is_file() else sorted(folder.glob("points/*.json"))
    if not reports:
        problem = "holds no finished run" if folder.is_dir() else "is no folder"
        raise TabConvError(f"{folder} {problem}. Name folders that have a {JSON_FILE}, as --out gives them.")
    config = config_files.read(folder / CONFIG_FILE) if (folder / CONFIG_FILE).is_file() else {}
    return [_run(file, str(folder if file.parent == folder else folder / file.stem), config) for file in reports]


def _run(file: Path, name: str, config: dict[str, Any]) -> Run:
    try:
        report = Report.from_dict(content := json.loads(read_text(file)))
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise TabConvError(
            f"{file} is no report ({first_line(error)}). Leave that run out, or make it again."
        ) from error
    groups = {
        "retrain": content.get("retrain") or config.get("retrain"),
        "tabconv": (config.get("tabconv") or {}) | report.config,
    }
    flat = dict(_flattened({key: content.get(key) for key in FACTS})) | dict(_flattened(config | groups))
    return Run(name, report, {key: value for key, value in flat.items() if not key.startswith(NO_SETTINGS)})


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, prefix if key == "init_args" else f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value
