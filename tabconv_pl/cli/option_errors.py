"""What is wrong with the options, in the user's terms and with the line of the config."""

import logging
import re
from argparse import ArgumentError
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from difflib import get_close_matches
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

import yaml
from lightning.pytorch.cli import LightningArgumentParser

from tabconv_pl.cli.config_files import MAIN_KEYS, place_of
from tabconv_pl.config import Retraining, Search
from tabconv_pl.errors import TabConvError

log = logging.getLogger(__name__)

WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}
LISTS = {int: "whole numbers, such as [16, 64]", float: "numbers, such as [0.5, 0.5, 0.5]"}
HABITS = {"epochs": "trainer.max_epochs", "gpus": "trainer.devices", "lr": "model.learning_rate"}
OPTIMIZERS = (
    "The command line has its own optimizer: see the keys under `model` and `retrain`, or name your LightningModule."
)
BAD_CLASS = re.compile(r"class_path '(?!tabconv_pl\.(?:config|report))([^']+)':\s+(.*?)(?:\n\s*- |\n\s*Given|$)", re.S)
UNKNOWN = re.compile(r"[Uu]nrecognized arguments: -*([^\s=]+)|(?:not accept option|Option|Key) '([^']+)'")

BUDGETS = ("min_accuracy_ratio", "max_loss")


class OptionErrors:
    """`args` has the text of each config in the place of its name, and `files` lists those configs."""

    def __init__(self, parser: LightningArgumentParser, subcommand: str, args: list[str], files: list[Path]) -> None:
        self._subcommand, self._files = subcommand, files
        self._types = dict(_types_of(parser))
        self.given: dict[str, Any] = {}  # by dotted key, down to the second level
        self._flags: set[str] = set()  # the keys that a flag has set last
        for word, following in zip(args, [*args[1:], ""], strict=True):
            if word.startswith("--"):
                flag, _, text = word[2:].partition("=")
                settings = _settings_in(flag, text or following)
                self.given |= settings
                self._flags = self._flags - set(settings) if flag == "config" else self._flags | set(settings)

    def explain(self, error: ArgumentError) -> TabConvError:
        message = str(error)
        for group, main in MAIN_KEYS.items():
            if isinstance(value := self.given.get(group), str) and not value.lower().endswith(
                (".yaml", ".yml", ".json")
            ):
                return TabConvError(f"--{group} is a group of options. Did you mean --{group}.{main} {value}?")
        path = re.findall(r'[Pp]arser key "([^"]+)"', message)
        key = next((x for x in (".".join(path[:2]), *path[:1]) if x in self._types), "")
        if _lacks_class_path(self.given.get(key)):
            return TabConvError(f"{self._place(key)}{key} has init_args without a class_path. Add one.")
        if made := BAD_CLASS.search(message):
            detail = " ".join(made[2].partition("Does not validate")[0].split()).rstrip(":.")
            return TabConvError(
                f"{self._place(key)}In {key}, {made[1]} cannot be made: {detail}. Check its class_path and init_args."
            )
        if unknown := UNKNOWN.search(message):
            groups = re.findall(r"Group '([^']+)'", message) or path
            return self._unknown(".".join([*groups[:1], unknown[1] or unknown[2]]))
        if key not in self.given:
            return TabConvError(f"{self._place(key)}{message.strip()}\nSee --help for what each option takes.")
        if paths := _class_paths(self.given[key]):
            return TabConvError(
                f"{self._place(key)}In {key}, {' or '.join(paths)} cannot be made. Check its class_path and init_args."
            )
        value, wanted = self.given[key], _in_words(self._types[key])
        hint = " Put it in quotes." if wanted.startswith("text") and not isinstance(value, list | dict) else ""
        if isinstance(value, str) and re.fullmatch(r"-?\d+,\d+|[\d.]+ ?%", value) and wanted == WORDS[float]:
            hint = " Write a share as 0.4."
        return TabConvError(f"{self._place(key)}{key} takes {wanted}, not {value!r}.{hint}")

    def require_values(self, options: Any) -> None:
        """The parser lets null pass for every option."""
        for key, kind in self._types.items():
            if key in self.given and options.get(key, 0) is None and NoneType not in _choices(kind):
                raise TabConvError(f"{self._place(key)}{key} has no value. Give it {_in_words(kind)}, or leave it out.")

    def require_purpose(self, options: Any) -> None:
        """Settings that would be ignored. Where their stage is switched off outright, a warning will do."""
        if options.weights_key and not (options.weights or options.ckpt_path or options.model.pretrained):
            raise TabConvError(f"{self._place('weights_key')}weights_key has no effect without --weights. Add that.")
        for group, switch, usual in (("search", BUDGETS[0], Search()), ("retrain", "epochs", Retraining())):
            is_on = has_budget(options) if group == "search" else options.get("retrain.epochs")
            keys = [] if is_on else [x for x in self.given if x.startswith(f"{group}.")]
            if keys and group == "search" and f"{group}.{switch}" not in keys:
                raise TabConvError(
                    f"{self._place(keys[0])}{keys[0]} has no effect without a budget. Add --search.min_accuracy_ratio, "
                    "such as 0.98. For a limit on cost alone there are --tabconv.max_r_f and --tabconv.max_r_s."
                )
            for key in keys:
                if _setting(options, key) != getattr(usual, key.partition(".")[2], None):
                    log.warning("%s has no effect without %s.%s.", key, group, switch)

    def _place(self, key: str) -> str:
        return "" if key in self._flags else place_of(key, self._files, self._subcommand)

    def _unknown(self, key: str) -> TabConvError:
        if key.partition(".")[0] in ("optimizer", "lr_scheduler"):
            return TabConvError(f"{self._place(key)}Unknown key {key!r}. {OPTIMIZERS}")
        habit = HABITS.get(key.rpartition(".")[2])
        close = [habit] if habit else [x for x in self._types if x.endswith(f".{key.lower()}")]
        close = close or get_close_matches(key.lower(), self._types, n=1, cutoff=0.7)
        hint = f"Did you mean {close[0]!r}?" if close else "See --help."
        return TabConvError(f"{self._place(key)}Unknown key {key!r}. {hint}")


def has_budget(options: Any) -> bool:
    return any(_setting(options, f"search.{key}") is not None for key in BUDGETS)


def _setting(options: Any, key: str) -> Any:
    """The parser keeps the search's settings as the `init_args` of its class."""
    return options.get(key.replace("search.", "search.init_args.") if "init_args" not in key else key)


def _settings_in(flag: str, text: str) -> dict[str, Any]:
    value: Any = text
    with suppress(yaml.YAMLError, ValueError):
        value = yaml.safe_load(text)
    settings: dict[str, Any] = {}
    for name, inner in (value if flag == "config" else {flag.removesuffix("+"): value}).items():
        is_group = isinstance(inner, dict) and "." not in name
        settings |= {f"{name}.{key}": item for key, item in inner.items()} if is_group else {name: inner}
    return settings


def _types_of(parser: LightningArgumentParser) -> Iterable[tuple[str, Any]]:
    for action in parser._actions:
        kind = getattr(action, "_typehint", None) or action.type or Any
        yield action.dest, kind
        for record in filter(is_dataclass, _choices(kind)):
            yield from ((f"{action.dest}.{field.name}", field.type) for field in fields(record))


def _lacks_class_path(value: Any) -> bool:
    items = value if isinstance(value, list) else [value]
    return any(isinstance(item, dict) and "init_args" in item and "class_path" not in item for item in items)


def _class_paths(value: Any) -> list[str]:
    items = value if isinstance(value, list) else [value]
    return [str(item["class_path"]) for item in items if isinstance(item, dict) and "class_path" in item]


def _choices(kind: Any) -> tuple[Any, ...]:
    return (NoneType,) if kind is Any else get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)


def _in_words(kind: Any) -> str:
    words = []
    for choice in _choices(kind):
        origin, inner = get_origin(choice) or choice, get_args(choice)
        if choice in WORDS:
            words.append(WORDS[choice])
        elif origin is Literal:
            words += map(str, inner)
        elif isinstance(origin, type) and (issubclass(origin, Mapping) or is_dataclass(origin)):
            words.append("`key: value` pairs")
        elif isinstance(origin, type) and issubclass(origin, Iterable):
            words.append(f"a list of {LISTS[inner[0]]}" if inner and inner[0] in LISTS else "a list")
        elif choice is not NoneType:
            words.append(f"the class_path of a {getattr(origin, '__name__', 'class')}")
    *most, last = dict.fromkeys(words or ["another value"])
    return f"{', '.join(most)} or {last}" if most else last
