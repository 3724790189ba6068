"""Our flags, and the wording of the parser's complaints."""

import re
from argparse import ArgumentError
from dataclasses import fields
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from docstring_parser import parse
from lightning.pytorch.cli import LightningArgumentParser

from tabconv_pl.cli.config_files import place_of
from tabconv_pl.config import PRESETS, Retraining, Search, TabConvConfig
from tabconv_pl.errors import TabConvError

# Instances of a plugin exist only in Python.
FLAG_TYPES = dict.fromkeys(("encoder", "scorer"), str | dict[str, Any])


def add_options(parser: LightningArgumentParser) -> None:
    optional: dict[str, Any] = {"type": str | None, "default": None}
    parser.add_argument("--weights", **optional, help="A checkpoint, a state dict, safetensors, or a table model.")
    parser.add_argument("--ckpt_path", **optional, help="For fit, a checkpoint to resume. Otherwise as --weights.")
    parser.add_argument("--out", **optional, help="The run's folder. By default runs/NETWORK_DATA/SUBCOMMAND.")
    parser.add_argument(
        "--overwrite", type=bool, nargs="?", const=True, default=False, help="Replace what --out holds."
    )

    group = parser.add_argument_group("How to convert; a setting left at null takes the preset's value")
    group.add_argument("--tabconv.preset", type=str, default="fast", help=f"One of: {', '.join(PRESETS)}.")
    helps = {item.arg_name: item.description for item in parse(TabConvConfig.__doc__).params}
    for field in fields(TabConvConfig):
        kind: Any = FLAG_TYPES.get(field.name, field.type)
        group.add_argument(f"--tabconv.{field.name}", type=kind | None, default=None, help=helps.get(field.name))
    parser.add_argument("--retrain", type=Retraining)
    parser.add_argument("--search", type=Search)
    parser.set_defaults({"model.num_classes": None})


def add_images(parser: LightningArgumentParser) -> None:
    parser.add_argument("--images", nargs="+", type=str, help="Picture files or folders. By default the test split.")


def conversion_settings(options: dict[str, Any], seed: object) -> dict[str, Any]:
    """The preset, and the settings that depart from it."""
    given = {key: value for key, value in options.items() if value is not None}
    if type(seed) is int:
        given.setdefault("seed", seed)
    return given


def explain(error: ArgumentError, parser: LightningArgumentParser, files: list[Path], subcommand: str) -> TabConvError:
    """The parser's complaint as one message, with the line of the config and a suggestion for a misspelt key."""
    message = str(error)
    unknown = re.search(r"[Uu]nrecognized arguments: -*([^\s=]+)|(?:not accept option|Option|Key) '([^']+)'", message)
    if not unknown:
        keys = re.findall(r'[Pp]arser key "([^"]+)"', message)
        place = place_of(keys[0], files, subcommand) if keys else ""
        return TabConvError(f"{place}{message.strip()}\nSee --help for what each option takes.")
    key = unknown[1] or unknown[2]
    if group := re.search(r"Group '([^']+)'", message):
        key = f"{group[1]}.{key}"
    known = [action.dest for action in parser._actions]
    close = [x for x in known if x.endswith(f".{key.lower()}")] or get_close_matches(key.lower(), known, n=1)
    hint = f"Did you mean {close[0]!r}?" if close else "See --help."
    return TabConvError(f"{place_of(key, files, subcommand)}Unknown key {key!r}. {hint}")
