"""The files of a finished conversion."""

import json
from pathlib import Path
from typing import Any

import yaml
from torch import nn

from tabconv_pl.network.record import record_of
from tabconv_pl.report.results import Report
from tabconv_pl.storage.atomic import atomic_path, write_text
from tabconv_pl.storage.model_file import write_model

MODEL_FILE, JSON_FILE, PAGE_FILE, LAYERS_FILE = "model.safetensors", "report.json", "report.html", "layers.yaml"
OUTPUT_FILES = (MODEL_FILE, JSON_FILE, PAGE_FILE, LAYERS_FILE)
ONNX_FILE, PROGRAM_FILE = "model.onnx", "model.tabconv"
EXPORTED_FILES = {"onnx": ONNX_FILE, "tabconv": PROGRAM_FILE}
BENCHMARK_FILE, PREDICTIONS_FILE = "benchmark.json", "predictions.csv"
MADE_FROM_THE_MODEL = (ONNX_FILE, PROGRAM_FILE, BENCHMARK_FILE, PREDICTIONS_FILE)
# While one run of the command line replaces another, its config waits here for its model.
CONFIG_FILE, NEXT_CONFIG_FILE = "config.yaml", "being-replaced/successor.yaml"

SEARCH_KEYS = ("encoder", "refit", "layers")  # the layers' settings suit only this encoder
LAYERS_HEADER = "# The settings that a search chose. Give this as a further --config to convert without searching.\n"


def replace_model(tables: nn.Module, folder: Path) -> None:
    """What described an earlier model goes after this one is on the disk, and before it takes the other's place."""
    config, next_config = folder / CONFIG_FILE, folder / NEXT_CONFIG_FILE

    def clear() -> None:
        remove_results(folder, record_of(tables).config)
        if next_config.exists():
            config.unlink(missing_ok=True)

    with atomic_path(folder / MODEL_FILE, before_replacing=clear) as scratch:
        write_model(tables, scratch)
    if next_config.exists():
        write_text(config, next_config.read_text("utf-8"))


def write_report(report: Report, folder: Path, facts: dict[str, Any], origin: dict[str, Any]) -> None:
    """The JSON file is written last: it marks the run as finished."""
    from tabconv_pl.report.pages import run_page  # matplotlib takes a second to import

    if report.search:
        write_text(folder / LAYERS_FILE, _layers_text(report.config))
    write_text(folder / PAGE_FILE, run_page(report, facts, origin))
    write_text(folder / JSON_FILE, json.dumps(report.to_dict() | facts, indent=2) + "\n")


def remove_results(folder: Path, config: dict[str, Any] | None = None) -> None:
    """All that describes the folder's model. A `layers.yaml` stays if it is the user's, or holds for this config."""
    remove_report(folder)
    if (folder / MODEL_FILE).exists():
        for name in MADE_FROM_THE_MODEL:
            (folder / name).unlink(missing_ok=True)
    text = (folder / LAYERS_FILE).read_text("utf-8", "replace") if (folder / LAYERS_FILE).is_file() else ""
    if text.startswith(LAYERS_HEADER) and not (config and _has_layers(text, config)):
        (folder / LAYERS_FILE).unlink()


def remove_report(folder: Path) -> None:
    for name in (JSON_FILE, PAGE_FILE):
        (folder / name).unlink(missing_ok=True)


def _layers_text(config: dict[str, Any]) -> str:
    settings = json.loads(json.dumps({"tabconv": {key: config[key] for key in SEARCH_KEYS}}))  # no YAML anchors
    return LAYERS_HEADER + yaml.safe_dump(settings, sort_keys=False, default_flow_style=None)


def _has_layers(text: str, config: dict[str, Any]) -> bool:
    try:
        return bool(yaml.safe_load(text)["tabconv"]["layers"] == config["layers"])
    except (yaml.YAMLError, KeyError, TypeError):
        return False
