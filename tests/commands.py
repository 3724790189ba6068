"""What a command leaves behind."""

import json
from pathlib import Path

import pytest

from tabconv_pl.cli import main


def report_in(folder):
    return json.loads((Path(folder) / "report.json").read_text())


def refusal(capsys, *args):
    with pytest.raises(SystemExit) as stop:
        main([str(arg) for arg in args])
    assert stop.value.code == 2
    (message,) = capsys.readouterr().err.split("Error: ")[1:]
    return message
