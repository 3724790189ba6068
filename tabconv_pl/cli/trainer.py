"""Lightning's Trainer with our subcommands as methods."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

import torch
from lightning.pytorch import LightningDataModule, LightningModule, Trainer

from tabconv_pl import TabConvError, backend, export_onnx, load, tabularize
from tabconv_pl.benchmark import Timing, benchmark, print_benchmark
from tabconv_pl.callbacks import TabConv
from tabconv_pl.callbacks.batches import Batches
from tabconv_pl.callbacks.logs import RunLog
from tabconv_pl.cli.dashboard import save_dashboard
from tabconv_pl.cli.run_folder import RunFolder
from tabconv_pl.cli.sweep import Grid, Sweep, preset_of
from tabconv_pl.data.module import ImageData
from tabconv_pl.engine import compile_for
from tabconv_pl.models.classifier import Classifier
from tabconv_pl.network.modules import fingerprint, state_tensors
from tabconv_pl.network.record import is_table_model
from tabconv_pl.report.files import BENCHMARK_FILE, EXPORTED_FILES, PAGE_FILE
from tabconv_pl.report.pages import sweep_page
from tabconv_pl.report.paper_costs import CostModel, LayerShape
from tabconv_pl.report.sweeps import print_sweep
from tabconv_pl.report.terminal import print_table
from tabconv_pl.storage.atomic import write_text


class TabConvTrainer(Trainer):
    @property
    def tabconv(self) -> TabConv:
        return next(callback for callback in self.callbacks if isinstance(callback, TabConv))  # type: ignore[attr-defined]

    def tabularize(self, model: LightningModule, datamodule: LightningDataModule | None) -> None:
        """Convert the network in --weights to tables, and report on the result."""
        self.datamodule = datamodule
        self.strategy.connect(model)
        if self.strategy.launcher:  # under DDP it starts the other ranks
            self.strategy.launcher.launch(self._tabularize, model, trainer=self)
        else:
            self._tabularize(model)

    def _tabularize(self, model: LightningModule) -> None:
        self.strategy.setup_environment()
        if not (isinstance(model, Classifier) and isinstance(self.datamodule, ImageData)):
            self._set_up_as_for_fit(model)
        run_log = RunLog(self)
        run_log.settings(dict(model.hparams))
        self.tabconv.convert(self, model)
        run_log.close()

    def _set_up_as_for_fit(self, model: LightningModule) -> None:
        owners = [owner for owner in (self.datamodule, model) if owner is not None]
        for owner in owners:
            owner.trainer = self
        self._data_connector.prepare_data()
        self.strategy.barrier()
        for owner in owners:
            owner.setup("fit")
        self.tabconv.check(self, model.to(self.strategy.root_device))

    def sweep(
        self,
        model: Classifier,
        datamodule: ImageData,
        base: dict[str, Any],
        folder: RunFolder,
        grid: Grid = Grid(),  # noqa: B008
        metric: Any = None,
        settings: dict[str, Any] | None = None,
    ) -> None:
        """Convert one network with many settings. Without --weights, train it first."""
        network, run_log = model.network.to(self.strategy.root_device), RunLog(self)
        test = _limited(datamodule.test_dataloader(), self.limit_test_batches)
        facts = {
            "network": model.hparams["network"]["class_path"],
            "data": datamodule.title,
            "weights": fingerprint(state_tensors(network)),
            "test_images": min(len(test.loader.dataset), len(test) * datamodule.batch_size),
        }
        run_log.settings(settings or {})
        sweep = Sweep(grid.configs(base), folder.points, facts)
        for name, report in sweep.run(network, datamodule.calibration_dataloader(), test, metric):
            run_log.point(name, report, (settings or {}) | {"preset": preset_of(name)})
        write_text(folder.path / PAGE_FILE, sweep_page(sweep.results()))
        print_sweep(sweep.results())
        run_log.close()

    def export(
        self,
        model: Classifier,
        datamodule: ImageData,
        example: torch.Tensor,
        folder: Path,
        format: Literal["onnx", "tabconv"] = "onnx",
    ) -> None:
        """Write the table model in --weights as one file that runs without PyTorch.

        Args:
            format: onnx has standard operators. tabconv has the engine's speed, the preprocessing and the classes.
        """
        if not is_table_model(model.network):
            raise TabConvError("export needs a table model. Give --weights the model.safetensors of tabularize.")
        path = folder / EXPORTED_FILES[format]
        if format == "onnx":
            export_onnx(model.network, example, path)
        else:
            compile_for(backend(), model.network, example).save(path, preprocessing=asdict(datamodule.preprocessing))

    def dashboard(
        self, model: Classifier, datamodule: ImageData, entity: str | None = None, project: str = "tabconv"
    ) -> None:
        """Set up the dashboard of a W&B project.

        Args:
            entity: Your W&B user or team.
            project: The project that the runs log to.
        """
        save_dashboard(entity, project)

    def benchmark(
        self,
        model: Classifier,
        datamodule: ImageData,
        folder: Path,
        tables: str | None = None,
        batch_sizes: Sequence[int] = (1, 256),
        threads: int | None = None,
        beside: dict[str, str] | None = None,
    ) -> None:
        """Time a table model against its original (--weights) in PyTorch, ONNX Runtime and OpenVINO.

        Args:
            tables: The table model's file. By default the network is converted now.
            batch_sizes: The batch sizes to time.
            threads: For every contender. By default as many as PyTorch uses.
            beside: More table models to time in the same run: for each name, its file.
        """
        timing = Timing(tuple(batch_sizes), torch.get_num_threads() if threads is None else threads)
        network, calibration = model.network, datamodule.calibration_dataloader()
        table_model = load(tables, network) if tables else tabularize(network, calibration, self.tabconv.config)
        others = {name: load(file, network) for name, file in (beside or {}).items()}
        validation = _limited(datamodule.val_dataloader(), self.limit_val_batches)
        test = _limited(datamodule.test_dataloader(), self.limit_test_batches)
        result = benchmark(network, table_model, calibration, validation, test, timing, others)
        write_text(folder / BENCHMARK_FILE, json.dumps(result, indent=1) + "\n")
        print_benchmark(result)

    def cost(
        self,
        model: Classifier,
        datamodule: ImageData,
        example: torch.Tensor,
        layer: LayerShape | None = None,
        s: int = 8,
        k: int = 8192,
        alpha: float = 0.5,
    ) -> None:
        """Print the paper's cost table for the network, or for one layer.

        Args:
            layer: A layer to cost in place of the network.
            s: S, the subspaces of TabConv.
            k: K, the prototypes in each.
            alpha: The paper's α for the FFT method.
        """
        paper = CostModel(s, k, alpha)
        costs = paper.of_layer(layer) if layer else paper.of_network(model.network, example)
        rows = [
            (method, f"{operations / 1e6:,.3f}", f"{size / 2**20:,.3f}") for method, (operations, size) in costs.items()
        ]
        print_table(("By the paper's formulas", "MFLOPs", "MiB"), rows)


def _limited(loader: Any, limit: float) -> Batches:
    return Batches(loader, lambda batch: batch, seed=0).limited(limit)
