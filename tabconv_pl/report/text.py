"""A report's figures as the words that the terminal and the page both show."""

from math import log10, sqrt
from typing import Any

from tabconv_pl.report.results import LayerReport, Report, Stage

LAYER_COLUMNS = ("Layer", "Layout", "V", "K", "S_C", "Operations", "Bytes")
STAGE_COLUMNS = ("Stage", "Accuracy", "Agreement", "KL", "R_F", "Seconds")
WORST_NAMED = 3
CAUSES = {"additions": "adding in place of multiplying", "subvectors": "subvectors", "zeros": "skipping zeros"}


def short(count: float) -> str:
    """Three digits and a decimal prefix: 4.82M."""
    for prefix in ("", "k", "M", "G"):
        if count < 999.5 or prefix == "G":
            break
        count /= 1000
    return f"{count:.3g}{prefix}"


def layer_cells(layer: LayerReport) -> tuple[str, ...]:
    shape = (str(layer.layout), str(layer.v), str(layer.k)) if layer.kind == "table" else (layer.kind, "", "")
    similarity = "" if layer.s_c is None else f"{layer.s_c:.3f}"
    return (layer.name, *shape, similarity, short(layer.operations), short(layer.bytes))


def stage_cells(stage: Stage) -> tuple[str, ...]:
    figures = ((stage.accuracy, 4), (stage.agreement, 4), (stage.kl, 4), (stage.r_f, 3), (stage.seconds, 0))
    return (f"{stage.name}: {stage.work}", *("" if x is None else f"{max(x, 0):.{digits}f}" for x, digits in figures))


def worst_layers(report: Report) -> str | None:
    """The layers that hurt most, each with its share of the harm."""
    harms, kinds = report.harms(), {layer.name: layer.kind for layer in report.layers}
    if not (total := sum(harms.values())):
        return None
    named = (
        f"{name} ({harms[name] / total:.0%}{', now exact' * (kinds[name] == 'exact')})"
        for name in list(harms)[:WORST_NAMED]
    )
    return f"The layers that hurt most, with their shares of the harm: {', '.join(named)}."


def savings(report: Report) -> str | None:
    """With V = 1 a table is scalar quantisation, so the saving is not the paper's until the subvectors have a part."""
    saved = report.savings()
    if not (causes := [f"{saved[cause]:.0%} by {words}" for cause, words in CAUSES.items() if saved[cause] > 0]):
        return None
    text = f"Of the operations it saves {', '.join(causes)}; encoding and scaling add {-saved['encoding']:z.0%}."
    shares = ", ".join(f"{share:.0%} at V = {v}" for v, share in report.shares_by_v().items())
    return text + f" Of the original's products, tables have {shares}." * bool(shares)


def notes(report: Report) -> dict[str, list[str]]:
    """The layers' names, grouped by what there is to say about them."""
    grouped: dict[str, list[str]] = {}
    for layer in report.layers:
        if layer.note:
            words = layer.note if layer.kind == "table" else f"{layer.kind} ({layer.note})"
            grouped.setdefault(words[0].upper() + words[1:], []).append(layer.name)
    return grouped


def interval(share: float, count: int) -> str:
    return "95%: {:.3f} to {:.3f}".format(*_wilson(share, count))


def _wilson(share: float, count: int, z: float = 1.96) -> tuple[float, float]:
    """His 95% interval does not shrink to nothing at a share of 1."""
    centre, spread = share + z * z / (2 * count), z * sqrt(share * (1 - share) / count + z * z / (4 * count * count))
    return abs(centre - spread) / (1 + z * z / count), (centre + spread) / (1 + z * z / count)


def verdict(report: Report) -> str:
    """A share comes with its 95% interval, so that one from a few images is not taken for a measurement."""
    if metric := report.metric:
        kept = f"Takes {metric.name} from {metric.original:.4g} to {metric.converted:.4g}"
    elif report.r_a:
        margin = "" if report.r_a_margin is None else f" ± {report.r_a_margin:.1%}"
        kept = f"Keeps {report.r_a:.1%}{margin} of the accuracy"
    elif report.agreement is not None:
        low, high = _wilson(report.agreement, report.test_images)
        answers = "nearest neighbours" if _embeds(report) else "predictions"
        kept = f"Agrees on {report.agreement:.1%} ({low:.1%} to {high:.1%}) of the {answers}"
    elif report.relative_error is not None:
        kept = f"Gives outputs with an error of {sqrt(report.relative_error):.1%} of their spread"
    else:
        kept = f"Gives outputs of similarity {report.kept:.3f}"
    file = f" ({report.r_file:.2f} on disk)" if report.r_file and report.r_file < 0.9 * report.r_s else ""
    images = f"{report.test_images:,} image{'s' * (report.test_images != 1)}"
    return f"{kept} on {images}, with {report.r_f:.0%} of the operations and {report.r_s:.2f} times the bytes{file}."


def summary(report: Report, split: str) -> dict[str, tuple[str, str]]:
    """For each heading, a figure and what it means."""
    count, lines = report.test_images, {}
    if metric := report.metric:
        lines["Metric"] = (f"{metric.converted:.4g}", f"{metric.name}, from {metric.original:.4g}")
    if report.accuracy is not None:
        meaning = f"({interval(report.accuracy, count)}), from {report.baseline_accuracy:.4f}"
        lines["Accuracy"] = (f"{report.accuracy:.4f}", meaning)
    elif report.agreement is not None and not _embeds(report):
        why = "the labels are not used" if report.unused_labels else f"the {split} images have no labels"
        lines["Accuracy"] = ("none", f"({why})")
    if report.r_a is not None:
        margin = "" if report.r_a_margin is None else f"± {report.r_a_margin:.4f} (95%) "
        lines["R_A"] = (f"{report.r_a:.4f}", f"{margin}of the accuracy")
    images = f"on {count:,} {split} images"
    if report.agreement is None:
        lines["Agreement"] = ("none", "(the outputs are no class scores)")
    else:
        heading = "Neighbours kept" if _embeds(report) else "Agreement"
        lines[heading] = (f"{report.agreement:.4f}", f"({interval(report.agreement, count)}) {images}")
    if error := report.relative_error:
        lines["Error"] = (f"{sqrt(error):.2%}", f"of the outputs' spread, {-10 * log10(error):.1f} dB below it")
    if report.output_similarity is not None and report.accuracy is None:
        lines["Similarity"] = (f"{report.output_similarity:.4f}", f"of the outputs, {images}")
    if report.kl is not None:
        lines["KL"] = (f"{max(report.kl, 0):.4f}", "from the original")
    worst = f"{report.r_f_worst:.3f} at worst, " if report.r_f_worst and report.r_f_worst > report.r_f else ""
    lines["R_F"] = (f"{report.r_f:.3f}", f"of the operations ({worst}by the paper's count {report.r_f_paper:.3f})")
    file = "" if report.r_file is None else f"{report.r_file:.3f} on disk, "
    lines["R_S"] = (f"{report.r_s:.3f}", f"times the bytes ({file}by the paper's count {report.r_s_paper:.3f})")
    if report.table_share is not None and any(layer.int8 for layer in report.layers):
        lines["In tables"] = (f"{report.table_share:.0%}", "of the original's products")
    if speed := report.speed:
        threads = f"{speed.threads} thread{'s' * (speed.threads > 1)}"
        meaning = f"over eager PyTorch ({speed.microseconds:,.0f} µs an image, batch {speed.batch}, {threads})"
        lines["Speed"] = (f"{speed.ratio:.2f}×", meaning)
    outside = ", partly outside the engine" * bool(speed and speed.in_pytorch)
    path = "plain PyTorch, the slow path" if report.backend == "torch" else f"native{outside}"
    lines["Back end"] = (report.backend, f"({path})")
    for scores in report.logged_metrics:
        heading = f"{scores.name} (logged)" if scores.name in lines else scores.name
        lines[heading] = (f"{scores.converted:.4g}", f"from {scores.original:.4g}, as your module logs it")
    return lines


def checks(report: Report) -> list[str]:
    """How the outputs were read, and what the conversion found of them, and where the operations have gone."""
    reading = report.outputs_read_as and f"The outputs are read as {report.outputs_read_as}."
    share = report.other_operations / report.baseline_operations
    others = f"{share:.0%} of the original's operations are in no convolution or linear layer, and stay as they are."
    return [
        line
        for line in (reading, report.unused_labels, report.quality, savings(report), others * (share >= 0.005))
        if line
    ]


def _embeds(report: Report) -> bool:
    return report.outputs[:1] == ["embeddings"]


def budget(search: dict[str, Any]) -> str:
    chosen = next(trial for trial in search["front"] if trial["chosen"])
    if search.get("max_loss") is not None:
        return (
            f"The budget of {search['max_loss']:g} was {'met' if search['met'] else 'NOT met'}: on "
            f"{search['validation_images']:,} validation images {search['measure']} loses {search['loss']:.4g}."
        )
    return (
        f"The budget of {search['min_accuracy_ratio']:g} was {'met' if search['met'] else 'NOT met'}: on "
        f"{search['validation_images']:,} validation images the {search['measure']} kept is {chosen['ratio']:.4f}, "
        f"and at least {chosen['lower_bound']:.4f} with 95% confidence."
    )
