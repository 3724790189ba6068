"""The folder of one run: it is never overwritten unasked, and an unfinished run in it continues."""

from pathlib import Path
from typing import Any

import yaml

from tabconv_pl.cli import config_files
from tabconv_pl.errors import TabConvError
from tabconv_pl.report.files import JSON_FILE, MODEL_FILE, PAGE_FILE
from tabconv_pl.storage.atomic import write_text

HEADER = "# The resolved config of this TabConv run.\n"


class RunFolder:
    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path, self.overwrite = path, overwrite
        self.config = path / "config.yaml"
        self.checkpoint = path / "checkpoints" / "last.ckpt"
        self.points = path / "points"

    @property
    def can_resume(self) -> bool:
        return self.checkpoint.exists() and not self.overwrite

    def require_free(self, *names: str) -> None:
        for name in names:
            if (self.path / name).exists() and not self.overwrite:
                raise self._taken(f"already holds {name}")

    def check(self, config: dict[str, Any]) -> None:
        """Refuse a folder with a finished run, with files that are not ours, or with other training under way."""
        self.require_free(JSON_FILE)
        if not (self.config.is_file() and self.config.read_bytes().startswith(HEADER.encode())):
            self.require_free(self.config.name, MODEL_FILE, PAGE_FILE)
        elif self.can_resume and _training(config_files.read(self.config)) != _training(config):
            raise self._taken("holds an unfinished run with other settings")

    def create(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise TabConvError(f"Cannot create {self.path} ({error.strerror}). Choose another --out.") from error

    def begin(self, config: dict[str, Any], trains: bool) -> None:
        self.create()
        write_text(self.config, HEADER + yaml.safe_dump(config, sort_keys=False))
        if self.overwrite:
            for name in (JSON_FILE, PAGE_FILE):  # they would describe a model that is about to be replaced
                (self.path / name).unlink(missing_ok=True)
            for path in (*self.points.glob("*.json"), *self.checkpoint.parent.glob("retraining-*.ckpt")):
                path.unlink()
            if trains:
                self.checkpoint.unlink(missing_ok=True)

    def _taken(self, why: str) -> TabConvError:
        return TabConvError(f"{self.path} {why}. Choose another --out, or pass --overwrite.")


def _training(config: dict[str, Any]) -> list[Any]:
    """The settings that a checkpoint depends on."""
    data = {key: value for key, value in config["data"].items() if key not in ("root", "test_images")}
    length = [config["trainer"].get(key) for key in ("max_epochs", "max_steps", "limit_train_batches")]
    return [config["seed_everything"], config["model"], config.get("weights"), data, length]
