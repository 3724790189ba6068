"""Settings for single layers, by name or by pattern."""

from collections.abc import Mapping
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Any

from tabconv_pl.errors import TabConvError, choose

EXACT, INT8 = "exact", "int8"
KEYS = ("layout", "s", "v", "k", "encoder", "entries", EXACT, INT8)


def settings_in(value: object) -> dict[str, Any]:
    """The word `exact` or `int8`, or a mapping, as a mapping with known keys."""
    if isinstance(value, str) and (word := value.strip().lower()) in (EXACT, INT8):
        return {word: True}
    if not isinstance(value, Mapping):
        raise TabConvError(f"{value!r} is impossible. Write exact, int8, or settings such as {{v: 4, k: 32}}.")
    if joined := next((key for key in value if ":" in str(key)), None):
        raise TabConvError(f"`{joined}` lacks a space after its colon. Write `{joined.replace(':', ': ')}`.")
    settings = {choose("per-layer setting", key, KEYS): item for key, item in value.items()}
    for key in (EXACT, INT8):
        if not isinstance(settings.get(key, False), bool):
            raise TabConvError(f"{key}={settings[key]!r} is impossible. Use true or false.")
    if settings.get(EXACT) and settings.get(INT8):
        raise TabConvError("A layer cannot be both exact and int8. Give one of them.")
    return settings


def of_tables(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key not in (EXACT, INT8)}


def assigned(overrides: Mapping[str, object], layers: list[str]) -> dict[str, dict[str, Any]]:
    """Each layer's settings: those under its own name, else those of the longest pattern that matches it.

    A layer that is named outright becomes a table unless its settings say `exact` or `int8`.
    """
    result = {}
    for key in sorted(overrides, key=lambda key: (key in layers, len(key.replace("*", "")), key)):
        settings = settings_in(overrides[key])
        if key in layers:
            result[key] = {EXACT: False} | settings
        elif matched := [name for name in layers if fnmatchcase(name, key) or fnmatchcase(name, f"{key}.*")]:
            result |= dict.fromkeys(matched, settings)
        else:
            close = get_close_matches(key, layers, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The layers run from {layers[0]!r} to {layers[-1]!r}."
            raise TabConvError(f"{key!r} in `layers` matches no convolution and no linear layer. {hint}")
    return result
