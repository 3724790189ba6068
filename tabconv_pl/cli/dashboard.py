"""The W&B workspace that compares a project's runs."""

from typing import Any

from tabconv_pl.callbacks.wandb_run import HARM, LAYER_AXIS, SIMILARITY, UNMASKED_SIMILARITY
from tabconv_pl.cli.wandb_mode import go_online, has_key
from tabconv_pl.errors import TabConvError, first_line


def workspace(entity: str, project: str) -> Any:
    try:
        import wandb_workspaces.reports.v2 as panels
        import wandb_workspaces.workspaces as views
    except ImportError as error:
        raise TabConvError("The dashboard needs wandb-workspaces: pip install wandb-workspaces.") from error
    setting, result = panels.Config, panels.SummaryMetric

    def by_layer(title: str, curve: str) -> Any:
        return panels.LinePlot(title=title, x=LAYER_AXIS, y=[curve], title_x="Layer", legend_fields=["config:M"])

    def scatter(title: str, x: Any, y: str, **axes: bool) -> Any:
        return panels.ScatterPlot(title=title, x=x, y=result(y), **axes)

    columns = [panels.ParallelCoordinatesPlotColumn(setting(key), log=key != "M") for key in "SKM"]
    columns += [panels.ParallelCoordinatesPlotColumn(result(key)) for key in ("R_F", "R_S", "R_A")]
    sections = {
        "The paper's figures": [
            by_layer("S_C by layer", SIMILARITY),
            by_layer("S_C by layer, before masking", UNMASKED_SIMILARITY),
            scatter("Operations against M, by the paper's count", setting("M"), "R_F_paper"),
            scatter("Storage against M, by the paper's count", setting("M"), "R_S_paper"),
        ],
        "Where accuracy goes": [
            by_layer("Which layers hurt", HARM),
            panels.LinePlot(title="Accuracy after each stage", x="stage/number", y=["stage/accuracy"]),
        ],
        "Accuracy against cost": [
            scatter("Against operations", result("R_F"), "R_A", log_x=True),
            scatter("Against bytes", result("R_S"), "R_A", log_x=True),
            scatter("Against speed", result("speedup"), "R_A"),
        ],
        "Settings": [panels.ParallelCoordinatesPlot(title="S, K and M", columns=columns)],
        "Epochs": [
            panels.LinePlot(title=name, x="trainer/global_step", y=[name])
            for name in ("train/loss", "val/accuracy", "retrain/loss", "retrain/val_score")
        ],
    }
    return views.Workspace(
        entity=entity,
        project=project,
        name="TabConv",
        sections=[views.Section(name=name, panels=own, is_open=True) for name, own in sections.items()],
    )


def save_dashboard(entity: str | None, project: str) -> None:
    if not entity:
        raise TabConvError("dashboard needs your W&B user or team. Pass --entity NAME.")
    definition = workspace(entity, project)
    go_online()
    if not has_key():
        raise TabConvError("dashboard needs a W&B key. Run `wandb login`, or set WANDB_API_KEY.")
    try:
        definition.save()
    except Exception as error:  # the client raises its own errors and those of its transport
        raise TabConvError(
            f"W&B did not save the dashboard ({first_line(error)}). Check --entity, --project and the connection."
        ) from error
