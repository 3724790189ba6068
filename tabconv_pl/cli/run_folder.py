"""The folder of one run: it is never overwritten unasked, and an unfinished run in it continues."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from tabconv_pl.cli import config_files
from tabconv_pl.errors import TabConvError
from tabconv_pl.report.files import JSON_FILE, MODEL_FILE, PAGE_FILE
from tabconv_pl.storage.atomic import remove_partial_files, write_text

HEADER = "# The resolved config of this TabConv run.\n"


class RunFolder:
    """With `overwrite`, the earlier run's files stay until each has a successor."""

    def __init__(self, path: Path, overwrite: bool, config: dict[str, Any]) -> None:
        self.path, self.overwrite, self.settings = path, overwrite, config
        self.config, self.points = path / "config.yaml", path / "points"
        self.checkpoint = path / "checkpoints" / "last.ckpt"
        self._text = HEADER + yaml.safe_dump(config, sort_keys=False)
        # It exists while one run replaces another. It holds the old checkpoints and points, and the new config.
        self._replaced = path / "being-replaced"
        self._successor = self._replaced / "successor.yaml"
        continues = self._successor.is_file() and self._successor.read_text("utf-8") == self._text
        self._starts_over = overwrite and not continues

    @property
    def can_resume(self) -> bool:
        return self.checkpoint.exists() and not self._starts_over

    def require_free(self, *names: str) -> None:
        for name in names:
            if (self.path / name).exists() and not self.overwrite:
                raise self._taken(f"already holds {name}")

    def check(self) -> None:
        """Refuse a folder with a finished run, with files that are not ours, or with other training under way."""
        self.require_free(JSON_FILE)
        if not (self.config.is_file() and self.config.read_bytes().startswith(HEADER.encode())):
            self.require_free(self.config.name, MODEL_FILE, PAGE_FILE)
        elif self.can_resume and not self.overwrite:
            before, now = _training(config_files.read(self.config)), _training(self.settings)
            if any(now.get(key) != value for key, value in before.items()):  # an earlier release had fewer keys
                raise self._taken("holds an unfinished run with other settings")

    def create(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise TabConvError(f"Cannot create {self.path} ({error.strerror}). Choose another --out.") from error

    @contextmanager
    def running(self, trains: bool) -> Iterator[None]:
        self.create()
        lock = FileLock(self.path / ".lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise TabConvError(f"Another run is using {self.path}. Wait for it, or choose another --out.") from None
        try:
            self._begin(trains)
            yield
            write_text(self.config, self._text)
            shutil.rmtree(self._replaced, ignore_errors=True)
        finally:
            lock.release()

    def _begin(self, trains: bool) -> None:
        for folder in (self.path, self.points, self.checkpoint.parent):
            remove_partial_files(folder)
        if self._starts_over:
            self._replaced.mkdir(exist_ok=True)
            stale = [*self.points.glob("*.json"), *self.checkpoint.parent.glob("*-????????????.*")]
            for path in stale + [self.checkpoint] * (trains and self.checkpoint.exists()):
                kept = self._replaced / path.name
                path.unlink() if kept.exists() else path.rename(kept)
            write_text(self._successor, self._text)
        if not (self.path / JSON_FILE).exists():
            write_text(self.config, self._text)

    def _taken(self, why: str) -> TabConvError:
        return TabConvError(f"{self.path} {why}. Choose another --out, or pass --overwrite.")


def _training(config: dict[str, Any]) -> dict[Any, Any]:
    """The settings that a checkpoint depends on."""
    settings: dict[Any, Any] = {key: config.get(key) for key in ("seed_everything", "weights")}
    settings |= {key: config["trainer"].get(key) for key in ("max_epochs", "max_steps", "limit_train_batches")}
    groups = ((group, key, value) for group in ("model", "data") for key, value in config[group].items())
    return settings | {(group, key): value for group, key, value in groups if key not in ("root", "test_images")}
