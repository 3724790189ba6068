"""The folder of one run: it is never overwritten unasked, and an unfinished run in it continues."""

import filecmp
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from tabconv_pl.cli import config_files
from tabconv_pl.errors import TabConvError
from tabconv_pl.report.files import (
    CONFIG_FILE,
    JSON_FILE,
    MODEL_FILE,
    NEXT_CONFIG_FILE,
    PAGE_FILE,
    remove_report,
    remove_results,
)
from tabconv_pl.storage.atomic import remove_partial_files, write_text

HEADER = "# The resolved config of this TabConv run.\n"
CONVERSION_GROUPS = ("tabconv", "retrain", "search")


class RunFolder:
    """With `overwrite`, the earlier run's files stay until each has a successor."""

    def __init__(self, path: Path, overwrite: bool, config: dict[str, Any], weights: Path | None = None) -> None:
        self.weights = weights and weights.resolve()  # they may lie in this folder
        self.path, self.overwrite, self.settings = path, overwrite, config
        self.config, self.points = path / CONFIG_FILE, path / "points"
        self.checkpoint = path / "checkpoints" / "last.ckpt"
        self._text = HEADER + yaml.safe_dump(config, sort_keys=False)
        # It exists while one run replaces another. It holds the old checkpoints and points, and the new config.
        self._successor = path / NEXT_CONFIG_FILE
        self._replaced = self._successor.parent
        continues = self._successor.is_file() and self._successor.read_text("utf-8") == self._text
        self._starts_over = overwrite and not continues

    @property
    def can_resume(self) -> bool:
        return self.checkpoint.exists() and not self._starts_over

    def require_free(self, *names: str) -> None:
        for name in names:
            if (self.path / name).exists() and not self.overwrite:
                raise self._taken(f"already holds {name}")

    def require_own_model(self) -> None:
        """What is exported must not land beside another model."""
        model = self.path / MODEL_FILE
        if self.weights and model.is_file() and not self.overwrite and not filecmp.cmp(model, self.weights, False):
            raise self._taken("holds another model")

    def check(self) -> None:
        """Refuse a folder with a finished run, with files that are not ours, or with other training under way."""
        self.require_free(JSON_FILE)
        if not _is_ours(self.config):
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
        try:
            tempfile.TemporaryFile(dir=self.path).close()
        except OSError as error:
            raise TabConvError(f"Cannot write in {self.path} ({error.strerror}). Choose another --out.") from error

    @contextmanager
    def running(self, trains: bool, sweeps: bool = False) -> Iterator[None]:
        self.create()
        lock = FileLock(self.path / ".lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise TabConvError(f"Another run is using {self.path}. Wait for it, or choose another --out.") from None
        try:
            self._begin(trains, sweeps)
            yield
            write_text(self.config, self._text)
            shutil.rmtree(self._replaced, ignore_errors=True)
        finally:
            lock.release()

    def _begin(self, trains: bool, sweeps: bool) -> None:
        for folder in (self.path, self.points, self.checkpoint.parent):
            remove_partial_files(folder)
        if self._starts_over:
            is_stale = trains or self.checkpoint.resolve() != self.weights
            self._set_aside([*self.points.glob("*.json"), *self._progress(), *[self.checkpoint] * is_stale])
            self._set_aside([path for path in self._other_checkpoints() if path.resolve() != self.weights])
            write_text(self._successor, self._text)
        elif not self.overwrite:
            self._successor.unlink(missing_ok=True)  # of a replacement that was given up
            if _is_ours(self.config) and _differ(config_files.read(self.config), self.settings, CONVERSION_GROUPS):
                self._set_aside(self._progress())
        has_model = (self.path / MODEL_FILE).exists()
        if sweeps and has_model and self.overwrite:  # no model will take this one's place
            remove_results(self.path)
            self._set_aside([self.path / MODEL_FILE])
        elif has_model and not self._successor.exists():  # the config changes when the model does
            write_text(self._successor, self._text)
        if sweeps or not (has_model or (self.path / JSON_FILE).exists()):
            if self.overwrite:
                remove_report(self.path)
            write_text(self.config, self._text)

    def _progress(self) -> list[Path]:
        """What lets a search or retraining resume."""
        return [path for pattern in ("retraining-*", "search-*") for path in self.checkpoint.parent.glob(pattern)]

    def _other_checkpoints(self) -> list[Path]:
        """Of a ModelCheckpoint that the user added, under Lightning's default names."""
        return [path for pattern in ("epoch=*.ckpt", "last-v*.ckpt") for path in self.checkpoint.parent.glob(pattern)]

    def _set_aside(self, paths: list[Path]) -> None:
        self._replaced.mkdir(exist_ok=True)
        for path in filter(Path.exists, paths):
            kept = self._replaced / path.name
            path.unlink() if kept.exists() else path.rename(kept)

    def _taken(self, why: str) -> TabConvError:
        return TabConvError(f"{self.path} {why}. Choose another --out, or pass --overwrite.")


def data_root_of_run(weights: Path) -> Path | None:
    """The `data.root` of the run that left this model or checkpoint."""
    folder = weights.resolve().parent
    config = (folder.parent if folder.name == "checkpoints" else folder) / CONFIG_FILE
    with suppress(TabConvError, KeyError, TypeError):
        if _is_ours(config) and (folder.name == "checkpoints" or weights.name == MODEL_FILE):
            return Path(config_files.read(config)["data"]["root"]).expanduser().resolve()
    return None


def _is_ours(config: Path) -> bool:
    return config.is_file() and config.read_bytes().startswith(HEADER.encode())


def _differ(before: dict[str, Any], now: dict[str, Any], groups: tuple[str, ...]) -> bool:
    """An earlier release had fewer keys, and other names for the presets, whose settings are all written out."""
    pairs = ((before.get(group) or {}, now.get(group) or {}) for group in groups)
    return any(new.get(key) != value for old, new in pairs for key, value in old.items() if key != "preset")


def _training(config: dict[str, Any]) -> dict[Any, Any]:
    """The settings that a checkpoint depends on."""
    settings: dict[Any, Any] = {
        key: config.get(key) for key in ("seed_everything", "weights", "weights_key", "datamodule")
    }
    settings |= {key: config["trainer"].get(key) for key in ("max_epochs", "max_steps", "limit_train_batches")}
    groups = ((group, key, value) for group in ("model", "data") for key, value in config[group].items())
    return settings | {(group, key): value for group, key, value in groups if key not in ("root", "test_images")}
