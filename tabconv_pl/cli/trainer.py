"""Lightning's Trainer with our subcommands as methods."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer

from tabconv_pl import load, tabularize
from tabconv_pl.benchmark import Timing, benchmark, print_benchmark
from tabconv_pl.callbacks import TabConv
from tabconv_pl.callbacks.logs import RunLog
from tabconv_pl.data.module import ImageData
from tabconv_pl.data.transforms import SIDE
from tabconv_pl.models.classifier import Classifier
from tabconv_pl.network.modules import fingerprint
from tabconv_pl.report import Report
from tabconv_pl.report.paper_costs import CostModel, LayerShape
from tabconv_pl.report.sweeps import print_sweep
from tabconv_pl.report.terminal import print_table
from tabconv_pl.storage.atomic import write_text
from tabconv_pl.sweep import Grid, Sweep

BENCHMARK_FILE = "benchmark.json"


class TabConvTrainer(Trainer):
    @property
    def tabconv(self) -> TabConv:
        return next(callback for callback in self.callbacks if isinstance(callback, TabConv))  # type: ignore[attr-defined]

    def tabularize(self, model: Classifier, datamodule: ImageData) -> Report:
        """Convert the network in --weights to tables, and report on the result."""
        self.datamodule = datamodule
        for logger in self.loggers:
            logger.log_hyperparams(dict(model.hparams))
        report = self.tabconv.convert(self, model)
        for logger in self.loggers:
            logger.finalize("success")
        return report

    def sweep(
        self,
        model: Classifier,
        datamodule: ImageData,
        base: dict[str, Any],
        folder: Path,
        grid: Grid = Grid(),  # noqa: B008
    ) -> None:
        """Convert one network with many settings. Without --weights, train it first."""
        network, run_log = model.network.to(self.strategy.root_device), RunLog(self)
        test = datamodule.test_dataloader()
        facts = {
            "network": model.hparams["network"], "data": datamodule.name, "weights": fingerprint(network),
            "test_images": len(test.dataset),  # type: ignore[arg-type]
        }  # fmt: skip
        sweep = Sweep(grid.configs(base), folder, facts)
        for step, report in enumerate(sweep.run(network, datamodule.calibration_dataloader(), test)):
            settings = {key.upper(): value for key in "svkm" if (value := report.config[key]) is not None}
            run_log.write(report.scalars() | settings, step)
        print_sweep(sweep.results())

    def benchmark(
        self,
        model: Classifier,
        datamodule: ImageData,
        folder: Path,
        tables: str | None = None,
        batch_sizes: Sequence[int] = (1, 256),
        threads: int | None = None,
    ) -> None:
        """Time a table model against its original (--weights) in PyTorch and in ONNX Runtime.

        Args:
            tables: The table model's file. By default the network is converted now.
            batch_sizes: The batch sizes to time.
            threads: For every contender. By default as many as PyTorch uses.
        """
        timing = Timing(tuple(batch_sizes), torch.get_num_threads() if threads is None else threads)
        network, calibration = model.network, datamodule.calibration_dataloader()
        table_model = load(tables, network) if tables else tabularize(network, calibration, self.tabconv.config)
        result = benchmark(
            network, table_model, calibration, datamodule.val_dataloader(), datamodule.test_dataloader(), timing
        )
        write_text(folder / BENCHMARK_FILE, json.dumps(result, indent=1) + "\n")
        print_benchmark(result)

    def cost(
        self,
        model: Classifier,
        datamodule: ImageData,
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
        costs = paper.of_layer(layer) if layer else paper.of_network(model.network, torch.zeros(1, 3, SIDE, SIDE))
        rows = [
            (method, f"{operations / 1e6:,.3f}", f"{size / 2**20:,.3f}") for method, (operations, size) in costs.items()
        ]
        print_table(("By the paper's formulas", "MFLOPs", "MiB"), rows)
