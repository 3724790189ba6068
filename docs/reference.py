"""Write docs/reference.md from the docstrings.

python docs/reference.py
"""

import inspect
import re
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from docstring_parser import parse

PAGE = Path(__file__).with_suffix(".md")
HEAD = """<!-- Written by docs/reference.py. Edit the docstrings. -->
# Reference

These are the public names. `tabconv SUBCOMMAND --help` lists the command line's options,
[`tabconv.h`](../native/include/tabconv.h) is the C API, and
[the page on browsers](browser.md#use-it-in-your-own-page) has the npm package's calls.
"""
FUNCTIONS = ("tabularize", "search", "evaluate", "save", "load", "compile", "export_onnx", "backend")
SECTIONS = {
    "Functions": [f"tabconv_pl.{name}" for name in (*FUNCTIONS, "trainable", "freeze", "look_inside")],
    "Settings": ["tabconv_pl.TabConvConfig", "tabconv_pl.callbacks.Search", "tabconv_pl.callbacks.Retraining"],
    "Results": [
        "tabconv_pl.Report",
        "tabconv_pl.engine.Engine",
        "tabconv_pl.report.inside.TableView",
        "tabconv_pl.TabConvError",
    ],
    "Lightning and the runtime": ["tabconv_pl.callbacks.TabConv", "tabconv_pl.runtime.Session"],
    "Plugins": [
        *(f"tabconv_pl.encoders.{name}" for name in ("Encoder", "Codebook", "Coder")),
        *(f"tabconv_pl.scoring.{name}" for name in ("Scorer", "Unit")),
    ],
}
RETURNED = ("Report", "Engine", "TableView", "TabConvError")  # users do not make these


def page() -> str:
    parts = [HEAD]
    for title, paths in SECTIONS.items():
        parts += [f"## {title}\n", *map(entry, paths)]
    return "\n".join(parts)


def entry(path: str) -> str:
    value, name = resolve_name(path), path.rpartition(".")[2]
    text = parse(inspect.getdoc(value) or "")
    call = "" if name in RETURNED else f"`{path}{'(...)' if is_dataclass(value) else arguments(value)}`"
    parts = [f"### {name}", call, text.short_description, text.long_description]
    rows = [(f"`{x.arg_name}`", default_of(value, x.arg_name), one_line(x.description or "")) for x in text.params]
    if any(default for _, default, _ in rows) and name not in RETURNED:
        parts.append(table(("Name", "Default", "Meaning"), rows))
    elif rows:
        parts.append(table(("Name", "Meaning"), [(name, meaning) for name, _, meaning in rows]))
    if inspect.isclass(value) and name not in ("Search", "Retraining"):
        parts.append("\n".join(members(value)))
    return "\n\n".join(filter(None, parts)) + "\n"


def members(owner: type) -> list[str]:
    lines = []
    for name, member in vars(owner).items():
        function = getattr(member, "fget", getattr(member, "__func__", member))
        is_public = name == "__call__" or not name.startswith("_")
        is_for_users = owner.__name__ != "TabConvConfig" or name in ("preset", "to_dict")
        if is_public and is_for_users and inspect.isfunction(function) and function.__doc__:
            text = parse(inspect.cleandoc(function.__doc__))
            words = [text.description or "", *(f"`{x.arg_name}`: {x.description}" for x in text.params)]
            lines.append(
                f"- `{name}{arguments(function) * (not isinstance(member, property))}`: {one_line(' '.join(words))}"
            )
    return lines


def arguments(value: Any) -> str:
    signature = inspect.signature(value)
    own = [x.replace(annotation=x.empty) for x in signature.parameters.values() if x.name not in ("self", "cls")]
    return str(signature.replace(parameters=own, return_annotation=signature.empty))


def default_of(value: Any, name: str) -> str:
    defaults = {x.name: x.default for x in fields(value)} if is_dataclass(value) else {}
    return "" if defaults.get(name, MISSING) is MISSING else f"`{defaults[name]!r}`"


def table(head: tuple[str, ...], rows: list[Any]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (head, ["---"] * len(head), *rows))


def one_line(text: str) -> str:
    return re.sub(r"\s+", " ", text).replace("|", "\\|").strip()


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
