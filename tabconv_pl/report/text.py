"""A report's figures as the words that the terminal and the page both show."""

from math import sqrt

from tabconv_pl.report.results import LayerReport, Report

LAYER_COLUMNS = ("Layer", "Layout", "V", "K", "S_C", "Operations", "Bytes")


def short(count: float) -> str:
    """Three digits and a decimal prefix: 4.82M."""
    for prefix in ("", "k", "M", "G"):
        if count < 999.5 or prefix == "G":
            break
        count /= 1000
    return f"{count:.3g}{prefix}"


def layer_cells(layer: LayerReport) -> tuple[str, ...]:
    shape = ("exact", "", "") if layer.exact else (str(layer.layout), str(layer.v), str(layer.k))
    similarity = "" if layer.s_c is None else f"{layer.s_c:.3f}"
    return (layer.name, *shape, similarity, short(layer.operations), short(layer.bytes))


def notes(report: Report) -> dict[str, list[str]]:
    """The layers' names, grouped by what there is to say about them."""
    grouped: dict[str, list[str]] = {}
    for layer in report.layers:
        if layer.note:
            grouped.setdefault(f"Exact ({layer.note})" if layer.exact else layer.note.capitalize(), []).append(
                layer.name
            )
    return grouped


def summary(report: Report, split: str) -> dict[str, str]:
    images = f"{report.test_images:,} {split} images"
    lines = {}
    if report.accuracy is not None:
        margin = 1.96 * sqrt(report.accuracy * (1 - report.accuracy) / report.test_images)
        lines["Accuracy"] = f"{report.accuracy:.4f} ± {margin:.4f} on {images}, from {report.baseline_accuracy:.4f}"
    if report.r_a is not None:
        lines["R_A"] = f"{report.r_a:.4f} of the accuracy"
    return lines | {
        "Agreement": f"{report.agreement:.4f} of the predictions on {images}",
        "R_F": f"{report.r_f:.3f} of the operations (by the paper's count {report.r_f_paper:.3f})",
        "R_S": f"{report.r_s:.3f} times the bytes (by the paper's count {report.r_s_paper:.3f})",
        "Back end": report.backend + (" (plain PyTorch, the slow path)" if report.backend == "torch" else " (native)"),
    }
