"""Our flags."""

from dataclasses import fields
from typing import Any

from docstring_parser import parse
from lightning.pytorch.cli import LightningArgumentParser

from tabconv_pl.config import PRESETS, Retraining, Search, TabConvConfig

# Instances of a plugin exist only in Python.
FLAG_TYPES = dict.fromkeys(("encoder", "scorer"), str | dict[str, Any])


def add_options(parser: LightningArgumentParser) -> None:
    optional: dict[str, Any] = {"type": str | None, "default": None}
    parser.add_argument("--weights", **optional, help="A checkpoint, a state dict, safetensors, or a table model.")
    parser.add_argument("--weights_key", **optional, help="Which set of weights, if the file holds several (EMA).")
    parser.add_argument("--ckpt_path", **optional, help="For fit, a checkpoint to resume. Otherwise as --weights.")
    parser.add_argument("--out", **optional, help="The run's folder. By default runs/NETWORK_DATA/SUBCOMMAND.")
    parser.add_argument(
        "--overwrite", type=bool, nargs="?", const=True, default=False, help="Replace what --out holds."
    )

    group = parser.add_argument_group("How to convert; a setting left at null takes the preset's value")
    group.add_argument("--tabconv.preset", type=str, default="tables", help=f"One of: {', '.join(PRESETS)}.")
    helps = {item.arg_name: item.description for item in parse(TabConvConfig.__doc__).params}
    for field in fields(TabConvConfig):
        kind: Any = FLAG_TYPES.get(field.name, field.type)
        group.add_argument(f"--tabconv.{field.name}", type=kind | None, default=None, help=helps.get(field.name))
    parser.add_argument(
        "--metric",
        type=str | dict[str, Any] | None,
        default=None,
        help="Your own score: the path of a function or a torchmetrics class, alone or as class_path with init_args.",
    )
    parser.add_argument(
        "--datamodule",
        type=str | dict[str, Any] | None,
        default=None,
        help="Your own LightningDataModule, for fit and tabularize. The same as --data CLASS.",
    )
    parser.add_argument("--part", **optional, help="The attribute of your module to convert. By default all of it.")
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
