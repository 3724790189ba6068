"""Find config files, read them as people save them, and follow their `extends` key."""

from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml

from tabconv_pl.errors import TabConvError, choose

SHIPPED = Path(str(files("tabconv_pl.configs").joinpath("__init__.py"))).parent


def expand(args: list[str]) -> list[str]:
    """Replace each `--config NAME` by the text of its file, preceded by those that it extends."""
    expanded, words = [], iter(args)
    for word in words:
        flag, _, value = word.partition("=")
        if flag not in ("--config", "-c"):
            expanded.append(word)
        elif name := value or next(words, ""):
            expanded += [f"--config={yaml.safe_dump(layer)}" for layer in layers(find(name, Path())) if layer]
        else:
            raise TabConvError("--config needs a file or a name, such as resnet18_c10.yaml.")
    return expanded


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


def layers(path: Path, extended_by: tuple[Path, ...] = ()) -> Iterator[dict[str, Any]]:
    """The settings to apply in order, the file's own last."""
    if path.resolve() in extended_by:
        raise TabConvError(f"{path} extends itself. Remove the loop, or give the file another name.")
    settings = read(path)
    bases = settings.pop("extends", None) or []
    for base in bases if isinstance(bases, list) else [bases]:
        yield from layers(find(str(base), path.parent), (*extended_by, path.resolve()))
    yield settings


def read(path: Path) -> dict[str, Any]:
    try:
        settings = yaml.safe_load(path.read_bytes())  # from bytes, PyYAML detects UTF-16 and a byte-order mark
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise TabConvError(f"{path}{line}: {error.problem}. Correct the YAML; indent with spaces.") from error
    except yaml.YAMLError as error:
        raise TabConvError(f"{path} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from error
    except OSError as error:
        raise TabConvError(f"Cannot read {path} ({error.strerror}). Check its permissions.") from error
    if not isinstance(settings, dict):
        raise TabConvError(f"{path} holds no settings. Write them as `key: value` lines.")
    return settings
