"""Settings for single layers, by name or by pattern."""

from collections.abc import Mapping
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Any

from tabconv_pl.errors import TabConvError, choose

EXACT = "exact"
KEYS = ("layout", "s", "v", "k", "encoder", "entries", EXACT)


def settings_in(value: object) -> dict[str, Any]:
    """The word `exact`, or a mapping, as a mapping with known keys."""
    if isinstance(value, str) and value.strip().lower() == EXACT:
        return {EXACT: True}
    if not isinstance(value, Mapping):
        raise TabConvError(f"{value!r} is impossible. Write exact, or settings such as {{v: 4, k: 32}}.")
    settings = {choose("per-layer setting", key, KEYS): item for key, item in value.items()}
    if not isinstance(settings.get(EXACT, False), bool):
        raise TabConvError(f"exact={settings[EXACT]!r} is impossible. Use true or false.")
    return settings


def assigned(overrides: Mapping[str, object], layers: list[str]) -> dict[str, dict[str, Any]]:
    """Each layer's settings: those under its own name, else those of the longest pattern that matches it.

    A layer that is named outright becomes a table unless its settings say `exact`.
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
