"""Turn a config's description of a plugin into an instance."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from inspect import isroutine, signature
from pkgutil import resolve_name
from typing import Any, TypeVar

from tabconv_pl.errors import TabConvError, choose, first_line

Plugin = TypeVar("Plugin")


def path_and_arguments(spec: object, subject: str) -> tuple[str, dict[str, Any]]:
    given: dict[str, Any] = dict(spec) if isinstance(spec, Mapping) else {"class_path": spec}
    path, arguments = given.pop("class_path", None), given.pop("init_args", None) or {}
    if path is None and arguments:
        raise TabConvError(f"{subject} has init_args without a class_path. Add one: a name, or my_module.MyClass.")
    if given or not isinstance(path, str) or not isinstance(arguments, Mapping):
        raise TabConvError(f"{subject} must be a name, or a class_path with init_args; got {spec!r}.")
    return path, dict(arguments)


def instantiate(spec: object, base: type[Plugin], built_in: Mapping[str, type[Plugin]], kind: str) -> Plugin:
    """`spec` is an instance, a built-in's name, a class path, or `{"class_path": either, "init_args": {...}}`."""
    if isinstance(spec, base):
        return spec
    path, arguments = path_and_arguments(spec, f"The {kind}")
    try:
        plugin = resolve_name(path) if "." in path else built_in[choose(kind, path, built_in)]
    except (ImportError, AttributeError, ValueError) as error:
        raise TabConvError(f"Cannot import the {kind} {path} ({first_line(error)}). Check the class path.") from error
    if not (isinstance(plugin, type) and issubclass(plugin, base)):
        raise TabConvError(f"{path} is no {kind}. Derive it from {base.__name__}.")
    try:
        return plugin(**arguments)
    except TypeError as error:
        raise TabConvError(f"Cannot create the {kind} {path} ({first_line(error)}). Check its init_args.") from error


def metric_from(spec: object) -> Any:
    """A metric, or the path of a function or a class, alone or with `init_args`. A function gets those as keywords."""
    if spec is None or callable(spec):
        return spec
    path, arguments = path_and_arguments(spec, "The metric")
    try:
        found = resolve_name(path)
        return found(**arguments) if isinstance(found, type) else partial(found, **arguments) if arguments else found
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise TabConvError(
            f"Cannot create the metric {path} ({first_line(error)}). Check its path and init_args."
        ) from error


def function_from(spec: object, subject: str) -> Any:
    """Anything that can be called, or its path, alone or with `init_args`. It gets those as keywords."""
    if spec is None or callable(spec):
        return spec
    path, arguments = path_and_arguments(spec, f"The {subject}")
    try:
        found = resolve_name(path)
        signature(found).bind_partial(**arguments)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise TabConvError(
            f"Cannot use the {subject} {path} ({first_line(error)}). Check its path and init_args."
        ) from error
    return partial(found, **arguments)


def describe(value: object) -> Any:
    """A setting as plain JSON data. A plugin's instance becomes its class path and, if it is a dataclass, fields."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, partial):
        return {"class_path": describe(value.func), "init_args": describe(value.keywords)}
    if isinstance(value, type) or isroutine(value):
        return f"{value.__module__}.{value.__qualname__}"
    arguments = {x.name: getattr(value, x.name) for x in fields(value)} if is_dataclass(value) else {}
    return {"class_path": f"{type(value).__module__}.{type(value).__qualname__}", "init_args": describe(arguments)}
