"""The options that name a class take Lightning's usual flags, and a later class replaces an earlier one."""

import json
import re
from collections.abc import Iterator
from typing import Any

import yaml

from tabconv_pl.cli.config_files import parse

OPTIONS = ["model.network", "datamodule", "metric", "tabconv.encoder", "tabconv.scorer"]
OPTIONS += ["retrain.loss", "retrain.optimizer", "retrain.schedule"]
ALIASES = {"model": "model.network", "data": "datamodule"}
FLAG = re.compile(rf"--({'|'.join((*OPTIONS, *ALIASES))})(\.class_path|\.init_args\.(\w+))?")
CLASS_PATH = re.compile(r"\w+(\.\w+)+(?<!\.yaml)(?<!\.yml)(?<!\.json)")


def with_whole_classes(args: list[str]) -> list[str]:
    """`--data CLASS` and `--retrain.optimizer.init_args.lr 0.1` become the option with all that is known of its class.

    `args` has the text of each config in the place of its name.
    """
    specs: dict[str, Any] = {}
    result, words = [], iter(enumerate(args))
    for index, word in words:
        flag, equals, value = word.partition("=")
        value = value if equals else "".join(args[index + 1 : index + 2])
        given = dict(_classes_in(yaml.safe_load(value))) if flag == "--config" else {}
        if (found := FLAG.fullmatch(flag)) and (found[2] or found[1] not in ALIASES or CLASS_PATH.fullmatch(value)):
            option = ALIASES.get(found[1], found[1])
            given = {option: _updated(specs.get(option), found[3], _parsed(value))}
            if found[2] or found[1] in ALIASES:
                word = f"--{option}={json.dumps(given[option], default=str) if found[3] else value}"
                if not equals:
                    next(words, None)
        # The parser would take two such mappings for classes of its own making, and fail to join them.
        result += [*(f"--{option}=null" for option in given if isinstance(specs.get(option), dict)), word]
        specs |= given
    return result


def _classes_in(settings: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for option in OPTIONS:
        group, _, key = option.rpartition(".")
        holder = settings.get(group) if group else settings
        if isinstance(holder, dict) and key in holder:
            yield option, holder[key]


def _updated(spec: Any, argument: str | None, value: Any) -> Any:
    if not argument:
        return value
    spec = spec if isinstance(spec, dict) else {"class_path": spec}
    return spec | {"init_args": (spec.get("init_args") or {}) | {argument: value}}


def _parsed(text: str) -> Any:
    try:
        return parse(text)
    except yaml.YAMLError:
        return text
