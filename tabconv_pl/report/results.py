"""What an evaluation found."""

from dataclasses import asdict, dataclass
from typing import Any

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class LayerReport:
    """One convolution or linear layer. Operations are for one image; table fields are None where it is exact."""

    name: str
    exact: bool
    note: str | None  # why it is exact, or how it departs from the config
    s_c: float | None  # mean cosine similarity of the two networks' outputs here, before any ReLU
    s_c_unmasked: float | None = None  # the same before masking, on the images that masking scored
    layout: str | None = None
    s: int | None = None
    v: int | None = None
    k: int | None = None
    entries: str | None = None
    operations: int
    baseline_operations: int
    bytes: int
    baseline_bytes: int


@dataclass(frozen=True, kw_only=True)
class Report:
    """A table model beside its original. Ratios are table model over original; accuracies need labels."""

    baseline_accuracy: float | None
    accuracy: float | None
    agreement: float  # how often the two networks predict the same class
    r_a: float | None
    r_f: float
    r_s: float
    r_f_paper: float
    r_s_paper: float
    test_images: int
    backend: str
    layers: list[LayerReport]
    config: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        """The content of `report.json`."""
        return {"format_version": FORMAT_VERSION, **asdict(self)}

    def scalars(self) -> dict[str, float]:
        """The figures under the names that loggers get."""
        figures = {
            "accuracy": self.accuracy, "baseline_accuracy": self.baseline_accuracy, "agreement": self.agreement,
            "R_A": self.r_a, "R_F": self.r_f, "R_S": self.r_s, "R_F_paper": self.r_f_paper, "R_S_paper": self.r_s_paper,
        } | {f"S_C/{layer.name}": layer.s_c for layer in self.layers}  # fmt: skip
        return {name: value for name, value in figures.items() if value is not None}
