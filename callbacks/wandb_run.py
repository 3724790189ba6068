"""What W&B gets beyond scalars: curves by layer, the layer table and the model."""

import secrets
from dataclasses import asdict
from pathlib import Path
from typing import Any

from tabconv_pl import Report
from tabconv_pl.report.files import OUTPUT_FILES

LAYER_AXIS, SIMILARITY, UNMASKED_SIMILARITY = "by_layer/layer", "by_layer/S_C", "by_layer/S_C_before_masking"
HARM = "by_layer/harm"


def log_report(run: Any, report: Report, folder: Path | None) -> None:
    import wandb

    run.summary.update(report.scalars() | {"backend": report.backend, "test_images": report.test_images})
    if report.metric:
        run.summary["metric"] = report.metric.name
    # W&B drops steps that go backwards, so the layers get an axis of their own. Runs then overlay in one chart.
    run.define_metric(LAYER_AXIS, hidden=True)
    for name in (SIMILARITY, UNMASKED_SIMILARITY, HARM):
        run.define_metric(name, step_metric=LAYER_AXIS)
    harms = report.harms()
    for index, layer in enumerate(report.layers):
        values = {SIMILARITY: layer.s_c, UNMASKED_SIMILARITY: layer.s_c_unmasked, HARM: harms.get(layer.name)}
        run.log({LAYER_AXIS: index} | {name: value for name, value in values.items() if value is not None})
    for name, cells in (("layers", [*map(asdict, report.layers)]), ("stages", [*map(asdict, report.stages)])):
        if cells:
            run.log({name: wandb.Table(columns=[*cells[0]], data=[[*row.values()] for row in cells])})
    if folder:
        # W&B takes at most 100 keys, so those of single layers stay out.
        totals = {name: value for name, value in report.scalars().items() if "/" not in name}
        model = wandb.Artifact(f"tables-{run.id}", type="model", metadata=totals)
        for path in (folder / name for name in OUTPUT_FILES if (folder / name).exists()):
            model.add_file(str(path), policy="immutable", skip_cache=True)  # or W&B keeps hidden copies for good
        run.log_artifact(model)


def log_point(sweep: Any, name: str, config: dict[str, Any], report: Report, directory: str | None) -> None:
    """A run of its own, in the group of the sweep's run."""
    import wandb

    with wandb.init(
        entity=sweep.entity or None,
        project=sweep.project,
        group=sweep.group or sweep.name,
        job_type="point",
        name=name,
        id=secrets.token_hex(4),
        config=config,
        dir=directory,
        mode=sweep.settings.mode,
        reinit="create_new",
        settings=wandb.Settings(silent=True, console="off"),
    ) as run:
        run.log(report.scalars())
        log_report(run, report, None)
