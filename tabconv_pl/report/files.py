"""The files of a finished conversion."""

import json
from pathlib import Path
from typing import Any

import yaml

from tabconv_pl.report.results import Report
from tabconv_pl.storage.atomic import write_text

OUTPUT_FILES = MODEL_FILE, JSON_FILE, PAGE_FILE, LAYERS_FILE = (
    "model.safetensors", "report.json", "report.html", "layers.yaml"
)  # fmt: skip
SEARCH_KEYS = ("encoder", "refit", "layers")  # the layers' settings suit only this encoder
LAYERS_HEADER = "# The settings that a search chose. Give this as a further --config to convert without searching.\n"


def write_report(report: Report, folder: Path, facts: dict[str, Any], origin: dict[str, Any]) -> None:
    """The JSON file is written last: it marks the run as finished."""
    from tabconv_pl.report.pages import run_page  # matplotlib takes a second to import

    if report.search:
        settings = json.loads(
            json.dumps({"tabconv": {key: report.config[key] for key in SEARCH_KEYS}})
        )  # no YAML anchors
        write_text(
            folder / LAYERS_FILE, LAYERS_HEADER + yaml.safe_dump(settings, sort_keys=False, default_flow_style=None)
        )
    write_text(folder / PAGE_FILE, run_page(report, facts, origin))
    write_text(folder / JSON_FILE, json.dumps(report.to_dict() | facts, indent=2) + "\n")


def remove_report(folder: Path) -> None:
    """`layers.yaml` stays: it may be the config of this very run."""
    for name in (JSON_FILE, PAGE_FILE):
        (folder / name).unlink(missing_ok=True)
