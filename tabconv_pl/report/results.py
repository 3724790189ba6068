"""What an evaluation found."""

from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, NamedTuple

from torch import Tensor

from tabconv_pl.errors import TabConvError

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class LayerReport:
    """One convolution or linear layer. Operations are for one image; table fields are None where it is no table."""

    name: str
    kind: str = ""  # exact, table or int8
    exact: bool
    int8: bool = False
    note: str | None  # why it is no table, or how it departs from the config
    s_c: float | None  # mean cosine similarity of the two networks' outputs here, before any ReLU
    s_c_unmasked: float | None = None  # the same before masking, on the images that masking scored
    harm: float | None = None  # its part of the KL divergence or the relative error, before any masking and retraining
    layout: str | None = None
    s: int | None = None
    v: int | None = None
    k: int | None = None
    entries: str | None = None
    coder: str | None = None
    density: float | None = None  # the share of its lookups that add a row
    operations: int  # the mean over the images
    worst_operations: int | None = None  # if every lookup added a row
    baseline_operations: int
    bytes: int
    baseline_bytes: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", self.kind or ("exact" if self.exact else "int8" if self.int8 else "table"))

    form = property(lambda self: self.kind)  # its earlier name


@dataclass(frozen=True, kw_only=True)
class Stage:
    """A step from the original to the table model, and how the model scored after it on the validation images."""

    name: str
    work: str  # what was done, in words
    seconds: float | None = None
    accuracy: float | None = None
    agreement: float | None = None
    kl: float | None = None
    r_f: float | None = None


class Disagreement(NamedTuple):
    """An input image [C, H, W], and the class that each side gives it."""

    image: Tensor
    original: int
    tables: int
    label: int | None


class OutputPictures(NamedTuple):
    """What the two networks make of one input, each [C, H, W]."""

    original: Tensor
    converted: Tensor


@dataclass(frozen=True)
class MetricScores:
    """The user's own metric, of the two networks."""

    name: str
    original: float
    converted: float


@dataclass(frozen=True, kw_only=True)
class Speed:
    """Microseconds for one image: the compiled table model, and the original in eager PyTorch."""

    microseconds: float
    baseline_microseconds: float
    batch: int
    threads: int
    in_pytorch: int  # how many nodes ran outside the engine

    @property
    def ratio(self) -> float:
        return self.baseline_microseconds / self.microseconds


@dataclass(frozen=True, kw_only=True)
class Report:
    """A table model beside its original. Ratios are table model over original; accuracies need labels.

    Attributes:
        baseline_accuracy: The original's.
        accuracy: The table model's.
        agreement: How often the two predict the same class or label, or for embeddings the same neighbour.
        output_similarity: 1 − ‖a − b‖² / (‖a‖² + ‖b‖²), the mean over images and output tensors.
        kl: The mean KL divergence from the original's predictions.
        relative_error: Of values and embeddings: the squared error, as a share of each column's variance.
        metric: Your own metric's `name`, and its values `original` and `converted`.
        logged_metrics: The same for what the LightningModule's own steps log.
        outputs: What each output means. The figures above are of the first.
        outputs_read_as: The same in words, with the evidence.
        quality: What the conversion found on its held-out images.
        unused_labels: Why the targets give no accuracy, where they looked like classes.
        r_a: The ratio of the accuracies.
        r_a_margin: Half the width of its 95% interval.
        r_f: The ratio of the operations, as a mean over the images.
        r_f_worst: The same for an input without zeros.
        other_operations: For one image, those outside the layers, as in a GRU. Every share of operations counts them.
        table_share: Of the original's operations, the share in layers that are now tables.
        r_s: The ratio of the bytes in memory.
        r_file: The same for the tensors in the model file.
        r_f_paper: The ratio of the operations by the paper's count.
        r_s_paper: The ratio of the bytes by the paper's count.
        test_images: How many images the figures are from.
        backend: The instruction set that ran the tables.
        layers: For each layer its `name`, `kind`, `note`, `v`, `k`, `harm`, `operations`, `bytes` and more.
        config: The settings of the conversion.
        search: Every trial, if there was a search.
        speed: The engine's time and PyTorch's. The callback and the command line measure it.
        stages: The scores after each step, where the callback masks or retrains.
    """

    baseline_accuracy: float | None
    accuracy: float | None
    agreement: float | None
    output_similarity: float | None = None
    kl: float | None = None
    relative_error: float | None = None
    metric: MetricScores | None = None
    logged_metrics: list[MetricScores] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)
    outputs_read_as: str | None = None
    quality: str | None = None
    unused_labels: str | None = None
    r_a: float | None
    r_a_margin: float | None = None
    r_f: float
    r_f_worst: float | None = None
    other_operations: int = 0
    table_share: float | None = None
    r_s: float
    r_file: float | None = None
    r_f_paper: float
    r_s_paper: float
    test_images: int
    backend: str
    layers: list[LayerReport]
    config: dict[str, Any]
    search: dict[str, Any] | None = None
    speed: Speed | None = None
    stages: list[Stage] = field(default_factory=list)
    disagreements: list[Disagreement] = field(default_factory=list, compare=False, repr=False)
    pictures: list[OutputPictures] = field(default_factory=list, compare=False, repr=False)

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> "Report":
        """The report in a `report.json` or in a sweep's point, of this release or an earlier one."""
        if content.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
            raise TabConvError(f"The report has format version {content['format_version']}. Upgrade the package.")
        known: Any = {item.name: content[item.name] for item in fields(cls) if item.name in content}
        speed = Speed(**content["speed"]) if content.get("speed") else None
        layers = [LayerReport(**layer) for layer in content["layers"]]
        stages = [Stage(**stage) for stage in content.get("stages", ())]
        metric = MetricScores(**content["metric"]) if content.get("metric") else None
        logged = [MetricScores(**scores) for scores in content.get("logged_metrics", ())]
        return cls(
            **known | {"layers": layers, "speed": speed, "stages": stages, "metric": metric, "logged_metrics": logged}
        )

    def to_dict(self) -> dict[str, Any]:
        """The content of `report.json`."""
        content = asdict(replace(self, disagreements=[], pictures=[]))
        del content["disagreements"], content["pictures"]
        shares = {str(v): share for v, share in self.shares_by_v().items()}
        return {"format_version": FORMAT_VERSION, **content, "savings": self.savings(), "shares_by_v": shares}

    @property
    def baseline_operations(self) -> int:
        """Of the original, for one image."""
        return max(self.other_operations + sum(layer.baseline_operations for layer in self.layers), 1)

    @property
    def kept(self) -> float:
        """R_A, or else the best measure that there is."""
        return next((x for x in (self.r_a, self.agreement, self.output_similarity) if x is not None), 0.0)

    def savings(self) -> dict[str, float]:
        """What each cause saves of the original's operations. They add up to 1 − r_f.

        A table adds where the layer multiplied and added, which halves the work, and one row then serves a subvector
        of V inputs. Rows and int8 products of zeros are skipped. Encoding, rounding and scaling cost some of it again.
        """
        saved = dict.fromkeys(("additions", "subvectors", "zeros", "encoding"), 0.0)
        for layer in self.layers:
            left, worst = float(layer.baseline_operations), layer.worst_operations or layer.operations
            if layer.v:
                saved["additions"] += left / 2
                saved["subvectors"] += left / 2 * (1 - 1 / layer.v)
                left /= 2 * layer.v
            saved["zeros"] += worst - layer.operations
            saved["encoding"] += left - worst
        return {cause: operations / self.baseline_operations for cause, operations in saved.items()}

    def shares_by_v(self) -> dict[int, float]:
        """Of the original's operations, the share that is now in tables with each V."""
        return {
            v: sum(layer.baseline_operations for layer in self.layers if layer.v == v) / self.baseline_operations
            for v in sorted({layer.v for layer in self.layers if layer.v})
        }

    def harms(self) -> dict[str, float]:
        """What each layer adds to the divergence, the worst first."""
        harms = {layer.name: layer.harm for layer in self.layers if layer.harm is not None}
        return dict(sorted(harms.items(), key=lambda item: -item[1]))

    def scalars(self) -> dict[str, float]:
        """The figures under the names that loggers get."""
        figures = {
            "accuracy": self.accuracy,
            "baseline_accuracy": self.baseline_accuracy,
            "agreement": self.agreement,
            "R_A": self.r_a,
            "R_F": self.r_f,
            "R_S": self.r_s,
            "R_F_paper": self.r_f_paper,
            "R_S_paper": self.r_s_paper,
            "KL": self.kl,
            "R_F_worst": self.r_f_worst,
            "R_file": self.r_file,
            "table_share": self.table_share,
            "output_similarity": self.output_similarity,
            "relative_error": self.relative_error,
            "metric_original": self.metric.original if self.metric else None,
            "metric_converted": self.metric.converted if self.metric else None,
            "speedup": self.speed.ratio if self.speed else None,
            "microseconds": self.speed.microseconds if self.speed else None,
        }
        figures |= {f"original/{scores.name}": scores.original for scores in self.logged_metrics}
        figures |= {f"converted/{scores.name}": scores.converted for scores in self.logged_metrics}
        figures |= {f"savings/{cause}": share for cause, share in self.savings().items()}
        figures |= {f"table_share/V={v}": share for v, share in self.shares_by_v().items()}
        figures |= {f"S_C/{layer.name}": layer.s_c for layer in self.layers}
        figures |= {f"S_C_before_masking/{layer.name}": layer.s_c_unmasked for layer in self.layers}
        figures |= {f"harm/{name}": harm for name, harm in self.harms().items()}
        return {name: value for name, value in figures.items() if value is not None}
