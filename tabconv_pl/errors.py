"""The one exception that a user's mistake raises, and helpers that word it."""

from collections.abc import Iterable
from difflib import get_close_matches


class TabConvError(Exception):
    """A mistake in the input. The message names the cause and the remedy."""


def choose(kind: str, name: object, choices: Iterable[str]) -> str:
    """Return the choice that `name` spells, whatever its letter case."""
    known = {choice.lower(): choice for choice in choices}
    typed = str(name).strip().lower()
    if typed in known:
        return known[typed]
    close = get_close_matches(typed, known, n=1)
    hint = f" Did you mean {known[close[0]]!r}?" if close else ""
    raise TabConvError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(known.values())}.")


def first_line(error: BaseException) -> str:
    """A library's exception, short enough to quote in one of our messages."""
    return next(iter(str(error).strip().splitlines()), type(error).__name__).rstrip(".")
