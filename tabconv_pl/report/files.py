"""`report.json` and `report.html`."""

import json
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment

from tabconv_pl.report import text
from tabconv_pl.report.results import Report
from tabconv_pl.storage.atomic import write_text

MODEL_FILE, JSON_FILE, PAGE_FILE = "model.safetensors", "report.json", "report.html"


def write_report(report: Report, folder: Path, split: str, **facts: Any) -> None:
    """The JSON file is written last: it marks the run as finished."""
    template = Environment(autoescape=True).from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    write_text(folder / PAGE_FILE, template.render(report=report, split=split, text=text))
    write_text(folder / JSON_FILE, json.dumps(report.to_dict() | {"split": split, **facts}, indent=2) + "\n")
