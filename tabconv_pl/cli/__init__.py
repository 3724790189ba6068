"""The `tabconv` command."""

import logging
import sys
import warnings
from argparse import ArgumentError
from collections.abc import Sequence
from pathlib import Path

from tabconv_pl.errors import TabConvError

# Lightning's advice that does not apply: batches are made in one step, and a run's folder is ours to manage.
NEEDLESS_WARNINGS = (".*does not have many workers", ".*exists and is not empty", ".*LeafSpec", ".*logging interval")


def main(args: Sequence[str] | None = None) -> None:
    """Run a subcommand. A user's mistake ends in one message and exit status 2."""
    from lightning.fabric.utilities.exceptions import MisconfigurationException

    from tabconv_pl.cli.app import TabConvCLI

    sys.path.append(str(Path.cwd()))  # so that a class_path finds the user's own files
    _show_logs()
    try:
        with warnings.catch_warnings():
            for message in NEEDLESS_WARNINGS:
                warnings.filterwarnings("ignore", message)
            TabConvCLI(list(sys.argv[1:] if args is None else args))
    except (TabConvError, ArgumentError, MisconfigurationException) as error:
        print(f"Error: {error}", file=sys.stderr)
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        print("Interrupted. The same command continues from the last finished step.", file=sys.stderr)
        raise SystemExit(130) from None


def _show_logs() -> None:
    log = logging.getLogger("tabconv_pl")
    log.setLevel(logging.INFO)
    log.handlers = [logging.StreamHandler()]
