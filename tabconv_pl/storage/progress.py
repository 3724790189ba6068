"""The files that let a run resume. One that a copy or a crash has cut short only means that its work is done again."""

import json
import logging
from pathlib import Path
from typing import Any

from tabconv_pl.storage.weights import is_cut_short

log = logging.getLogger(__name__)

DONE_AGAIN = "%s is truncated or damaged, so the work that it held is done again."


def read_progress(path: Path) -> Any:
    """The content of a JSON file, or None."""
    try:
        return json.loads(path.read_text("utf-8")) if path.exists() else None
    except ValueError:
        log.warning(DONE_AGAIN, path)
        return None


def can_resume_from(checkpoint: Path) -> bool:
    if is_damaged := checkpoint.exists() and is_cut_short(checkpoint):
        log.warning(DONE_AGAIN, checkpoint)
    return checkpoint.exists() and not is_damaged
