"""The `tabconv` command."""

import errno
import logging
import os
import sys
import traceback
import warnings
from argparse import ArgumentError
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tabconv_pl.cli.overview import answer_at_once
from tabconv_pl.cli.stopping import stopping_on_signals
from tabconv_pl.errors import TabConvError, first_line

# Lightning's advice that does not apply: batches are made in one step, and a run's folder is ours to manage.
NEEDLESS_WARNINGS = (
    r"\s*(By default only one Json|``instantiate_classes)",
    ".*does not have many workers",
    ".*exists and is not empty",
    ".*LeafSpec",
    ".*logging interval",
)


def main(args: Sequence[str] | None = None) -> None:
    """Run a subcommand. A user's mistake ends in one message and exit status 2."""
    args = list(sys.argv[1:] if args is None else args)
    try:
        answer_at_once(args)
        with stopping_on_signals():
            {"compare": _compare, "show": _show}.get(args[0], _run)(args)
    except (TabConvError, ArgumentError) as error:
        print(f"Error: {error}", file=sys.stderr)
        raise SystemExit(2) from None


def _compare(args: list[str]) -> None:
    from tabconv_pl.cli.compare import compare

    compare(args[1:])


def _show(args: list[str]) -> None:
    from tabconv_pl.cli.show import show

    show(args[1:])


def _run(args: list[str]) -> None:
    from lightning.fabric.utilities.exceptions import MisconfigurationException

    from tabconv_pl.cli.app import TabConvCLI

    sys.path.append(str(Path.cwd()))  # so that a class_path finds the user's own files
    _show_logs()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            for message in NEEDLESS_WARNINGS:
                warnings.filterwarnings("ignore", message)
            TabConvCLI(args)
    except MisconfigurationException as error:
        raise TabConvError(str(error)) from error
    except (ValueError, RuntimeError) as error:
        if isinstance(error.__cause__, TabConvError):  # the parser wraps it in a list of the types that it tried
            raise error.__cause__ from None
        if _is_lightnings_refusal(error):
            raise TabConvError(f"Lightning refuses these settings: {first_line(error)}.") from error
        raise
    except OSError as error:  # our own files have their own message; this is for a logger's or a library's
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise TabConvError(f"{error}. Free space; the same command then continues.") from error
        if error.errno in (errno.EACCES, errno.EROFS):
            raise TabConvError(f"{error}. Check the permissions, or choose another place.") from error
        raise


def _is_lightnings_refusal(error: Exception) -> bool:
    """It checks much only once it runs: a callback's metric, the interval between validations, the seed."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    return "lightning" in Path(last.filename).parts[-6:-2] and (last.line or "").startswith("raise ")


def _show_warning(message: Warning | str, *args: object, **kwargs: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)  # without the line of our source that Python would add


class _ToStandardError(logging.StreamHandler[Any]):
    """To whatever that is when it writes: a live progress bar, or the program that called `main`, replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        self.stream = sys.stderr
        super().emit(record)


def _show_logs() -> None:
    log = logging.getLogger("tabconv_pl")
    log.setLevel(logging.INFO if os.environ.get("RANK", os.environ.get("LOCAL_RANK", "0")) == "0" else logging.ERROR)
    log.handlers = [_ToStandardError()]
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(_is_news)


def _is_news(record: logging.LogRecord) -> bool:
    return not any(words in record.getMessage() for words in ("Tip: ", "available: False", "to estimate number of"))
