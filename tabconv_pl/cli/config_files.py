"""Find config files, read them as people save them, and follow their `extends` key."""

import re
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml

from tabconv_pl.cli.overview import SUBCOMMANDS
from tabconv_pl.errors import TabConvError, choose
from tabconv_pl.support.text import read_text

SHIPPED = Path(str(files("tabconv_pl.configs").joinpath("__init__.py"))).parent
GROUPS = ("model", "data", "trainer", "tabconv", "retrain", "search", "grid")
MAIN_KEYS = {"model": "network", "data": "name", "tabconv": "preset"}
YAML_REMEDIES = {
    "alias": "Put a pattern that begins with * in quotes.",
    "double-quoted": "Put a path with backslashes in single quotes.",
    "'`'": "Remove the lines of backticks around the settings.",
    "single document": "Remove the line `---`.",
}
MISSING_SPACE = re.compile(r"([A-Za-z_][\w.*]*):(?!//|\\)(\S+)")


def expand(args: list[str]) -> tuple[list[str], list[Path]]:
    """Replace each `--config NAME` by the text of its file, preceded by those that it extends. Also lists the files."""
    expanded, paths, words = [], [], iter(args)
    subcommand = args[0] if args and args[0] in SUBCOMMANDS else None
    for word in words:
        flag, equals, value = word.partition("=")
        if flag not in ("--config", "-c"):
            expanded.append(flag.lower() + equals + value if re.fullmatch(r"--tabconv\.[SVKM]", flag) else word)
        elif name := value or next(words, ""):
            for path, settings in layers(find(name, Path())):
                expanded += [f"--config={yaml.safe_dump(part)}" for part in _parts(settings, subcommand) if part]
                paths.append(path)
        else:
            raise TabConvError("--config needs a file or a name, such as resnet18_c10.yaml.")
    return expanded, paths


def _parts(settings: dict[str, Any], subcommand: str | None) -> list[dict[str, Any]]:
    """A section that is named for a subcommand applies after the others, and to that subcommand alone."""
    if subcommand is None:  # the file comes before the subcommand, and Lightning picks the section
        return [settings]
    return [{key: value for key, value in settings.items() if key not in SUBCOMMANDS}, settings.get(subcommand, {})]


def place_of(key: str, paths: list[Path], subcommand: str) -> str:
    """`FILE, line N: ` for the last file that sets this dotted key, or nothing."""
    for path in reversed(paths):
        lines = dict(_key_lines(yaml.compose(read_text(path), yaml.SafeLoader), ""))
        if line := lines.get(f"{subcommand}.{key.lower()}") or lines.get(key.lower()):
            return f"{path}, line {line}: "
    return ""


def find(name: str, folder: Path) -> Path:
    """A file in `folder`, or else one that ships with the package."""
    path = Path(name).expanduser()
    for candidate in (folder / path, SHIPPED / path):
        if candidate.is_file():
            return candidate
    if len(path.parts) > 1:
        raise TabConvError(f"The config {name} does not exist. Check the path.")
    shipped = sorted(config.name for config in SHIPPED.glob("*.yaml"))
    return SHIPPED / choose("config", name if path.suffix else f"{name}.yaml", shipped)


def layers(path: Path, extended_by: tuple[Path, ...] = ()) -> Iterator[tuple[Path, dict[str, Any]]]:
    """The settings to apply in order, the file's own last."""
    if path.resolve() in extended_by:
        raise TabConvError(f"{path} extends itself. Remove the loop, or give the file another name.")
    settings = read(path)
    bases = settings.pop("extends", None) or []
    for base in bases if isinstance(bases, list) else [bases]:
        yield from layers(find(str(base), path.parent), (*extended_by, path.resolve()))
    yield path, settings


def parse(text: str) -> Any:
    return yaml.load(text, _Loader)


def read(path: Path) -> dict[str, Any]:
    text = read_text(path)
    _require_spaces(text, path)
    try:
        settings = parse(text)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        remedies = (remedy for words, remedy in YAML_REMEDIES.items() if words in f"{error.context} {error.problem}")
        remedy = next(remedies, "Correct the YAML; indent with spaces.")
        raise TabConvError(f"{path}{line}: {error.problem}. {remedy}") from error
    except yaml.reader.ReaderError as error:
        line = f", line {text.count(chr(10), 0, error.position) + 1}"
        raise TabConvError(f"{path}{line}: this is not text. Save the file as UTF-8.") from error
    if not isinstance(settings, dict):
        raise TabConvError(f"{path} holds no settings. Write them as `key: value` lines.")
    return _tidied(settings, path)


def _tidied(settings: dict[str, Any], path: Path) -> dict[str, Any]:
    tidy = {}
    for key, value in _lower_keys(settings).items():
        if key in (*GROUPS, *SUBCOMMANDS):
            if value is None:  # all of its lines are commented out
                continue
            if not isinstance(value, dict) and (key in (*SUBCOMMANDS, "tabconv") or not _names_a_file(value)):
                example = MAIN_KEYS.get(key)
                hint = f", such as `{example}: {value}`" if example and str(value).isidentifier() else ""
                raise TabConvError(
                    f"{place_of(key, [path], '') or f'{path}: '}`{key}` takes settings, not {value!r}. "
                    f"Write them below it as indented `key: value` lines{hint}."
                )
        tidy[key] = _tidied(value, path) if key in SUBCOMMANDS else _lower_keys(value)
    if isinstance(model := tidy.get("model"), dict) and model.keys() & {"class_path", "init_args"}:
        model["network"] = {  # as Lightning's users write it
            "class_path": model.pop("class_path", model.get("network")),
            "init_args": model.pop("init_args", {}),
        }
    if isinstance(data := tidy.get("data"), dict) and data.keys() & {"class_path", "init_args"}:
        tidy["datamodule"] = {key: data.pop(key) for key in ("class_path", "init_args") if key in data}
    return tidy


def _names_a_file(value: object) -> bool:
    """The parser reads a group's settings from a file of their own."""
    return isinstance(value, str) and value.lower().endswith((".yaml", ".yml", ".json"))


def _require_spaces(text: str, path: Path) -> None:
    """YAML takes `k:32` for a word, and then complains of something else, on another line."""
    lines, suspects = text.splitlines(), []
    try:
        for token in yaml.scan(text, yaml.SafeLoader):
            if isinstance(token, yaml.ScalarToken) and token.plain and token.start_mark and token.end_mark:
                start, end = token.start_mark, token.end_mark
                if lines[start.line][: start.column].strip()[-1:] in ("", "{", ","):
                    suspects.append((start.line, token.value))
                suspects += [(number, lines[number]) for number in range(start.line + 1, end.line + 1)]
    except yaml.MarkedYAMLError as error:
        last = error.problem_mark.line if error.problem_mark else 0
        suspects += [(number, lines[number]) for number in range(min(last + 1, len(lines)))]
    except yaml.YAMLError:
        return
    for number, words in suspects:
        if found := MISSING_SPACE.match(words.strip()):
            raise TabConvError(
                f"{path}, line {number + 1}: `{found[0]}` lacks a space after its colon. "
                f"Write `{found[1]}: {found[2]}`."
            )


def _lower_keys(value: Any) -> Any:
    """The paper writes S, K and M. Deeper keys, such as layers' names, keep their case."""
    return {str(key).lower(): item for key, item in value.items()} if isinstance(value, dict) else value


def _key_lines(node: yaml.Node | None, prefix: str) -> Iterator[tuple[str, int]]:
    for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
        yield (name := f"{prefix}{key.value}".lower()), key.start_mark.line + 1
        yield from _key_lines(value, f"{name}.") if name.count(".") < 3 else ()


class _Loader(yaml.SafeLoader):
    """Reads `1e-3` as a number, `016` as 16 and the key `3.10` as text, and refuses a key that stands twice.

    YAML would give text, 14 and 3.1, and drop the first of the two keys, all in silence.
    """

    def construct_whole_number(self, node: yaml.ScalarNode) -> int:
        return int(node.value) if node.value.isdecimal() else self.construct_yaml_int(node)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
            if key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"{key.value!r} is set twice", problem_mark=key.start_mark)
            seen.add(key.value)
            if key.tag.endswith((":int", ":float")):
                key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_whole_number)
_Loader.add_implicit_resolver("tag:yaml.org,2002:int", re.compile(r"^0[0-9]+$"), ["0"])
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"^[-+]?[\d.]*\d[eE][-+]?\d+$"), [*"-+.0123456789"])
