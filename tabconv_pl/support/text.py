"""Read a text file that a person has saved."""

import logging
from pathlib import Path

from bs4.dammit import UnicodeDammit

from tabconv_pl.errors import TabConvError

log = logging.getLogger(__name__)


def read_text(path: Path) -> str:
    """Unicode with or without a byte order mark, or else as Windows saves it in the West."""
    try:
        read = UnicodeDammit(path.read_bytes(), user_encodings=["utf-8", "windows-1252"])
    except OSError as error:
        raise TabConvError(f"Cannot read {path} ({error.strerror}). Check its permissions.") from error
    if read.original_encoding and not read.original_encoding.startswith("utf"):
        log.warning("%s is not UTF-8, and is read as %s.", path, read.original_encoding)
    return (read.unicode_markup or "").replace("\u00a0", " ")  # which text from a web page has for spaces
