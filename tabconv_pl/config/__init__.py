"""The settings of a conversion, and the presets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any

from tabconv_pl.config import overrides, plugins
from tabconv_pl.encoders import ENCODERS, Encoder
from tabconv_pl.errors import TabConvError, choose
from tabconv_pl.layers.entries import ENTRIES
from tabconv_pl.layers.layout import LAYOUTS
from tabconv_pl.outputs import MEANINGS
from tabconv_pl.runtime.backends import target_named
from tabconv_pl.scoring import MASK_UNITS, SCORERS, Scorer

MAX_K = 32768  # codes are 16-bit
DEFAULT_V, DEFAULT_K = 2, 16
DEFAULT_TARGET = "avx2"
AUTO = "auto"
OWN_STEPS, DISTILLATION = "training_step", "distillation"
Part = str | dict[str, Any] | Callable[..., Any]
OBJECTIVES = {"operations": "r_f", "latency": "latency", "bytes": "r_s"}

PRESETS: dict[str, dict[str, Any]] = {
    "tables": {},
    "masked_tables": {"m": 0.1},
    "accurate_tables": {"max_r_f": 0.4, "max_r_s": 2.0, "tolerance": 1},
    "small_tables": {"max_r_f": 0.22, "max_r_s": 0.6, "entries": "int8", "tolerance": 4},
    "fastest": {"int8": True, "tune_for_batch": 1},
    "paper": {
        "layout": "im2col",
        "s": 8,
        "k": 8192,
        "m": 0.4,
        "entries": "float32",
        "calibration_images": 1000,
        "encoder": "kmeans",
        "scorer": "drop",
        "refit": False,
        "refit_last_layer": True,
        "mask_unit": "block",
        "scoring_images": 0,
        "weigh_channels": False,
        "balance_channels": False,
        "exact_ends": False,
        "exact_if_cheaper": False,
    },
}
EARLIER_PRESETS = {"fast": "tables", "masked": "masked_tables", "accurate": "accurate_tables", "small": "small_tables"}


def preset_named(name: object) -> str:
    """Today's name for it."""
    return choose("preset", EARLIER_PRESETS.get(str(name).strip().lower(), name), PRESETS)


class _Checked:
    """What frozen settings need to check and tidy their fields."""

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _require_number(self, name: str, kind: type, least: float, most: float = float("inf")) -> None:
        value = getattr(self, name)
        is_kind = isinstance(value, Integral if kind is int else Real) and not isinstance(value, bool)
        if not (is_kind and least <= value <= most):
            span = f"of {least} or more" if most == float("inf") else f"from {least} to {most}"
            symbol = name.upper() if len(name) == 1 else name
            raise TabConvError(f"{symbol}={value!r} is impossible. Use a {'whole ' * (kind is int)}number {span}.")
        self._set(name, kind(value))


@dataclass(frozen=True, kw_only=True)
class TabConvConfig(_Checked):
    """How to convert a network. The defaults are the preset `tables`.

    Attributes:
        layout: What is split into subspaces: the channels of one input pixel (pixel) or a whole patch (im2col).
        s: S, the number of subspaces. Give this or `v`.
        v: V, the most values in a subspace. By default 2.
        k: K, the prototypes in each subspace, from 2 to 32768. By default 16. But with none of S, V and K given,
            the sparse encoder in the pixel layout has V and K chosen for each layer.
        m: M, the masking rate from 0 to 1: the share of table layers that go back to being exact.
        mask_unit: What M is a share of: layer, (residual) block, or operations. The last masks layers in steps, and
            scores the others anew after each.
        scorer: The rule that ranks them: harm, drop (the paper's), or a class path.
        encoder: sparse, kmeans, lsh, tree, or a class path (alone, or as class_path with init_args).
        entries: compact (int8, saved as 8-bit prototypes and weights), int8, narrow (coarser int8) or float32.
        layers: For a layer's name or a pattern: exact, int8, or its own layout, s, v, k, encoder or entries.
        max_r_f: Choose each layer's V and K, or exact, for the least harm within this share of the operations.
        max_r_s: The same within this multiple of the bytes. Give either limit or both.
        refit: Solve for the weights that best map a layer's quantised inputs to the original network's outputs.
            auto does so for coarse tables, and for fine ones only matches each output's gain and bias.
        refit_last_layer: Do so for the last layer even without `refit`, as the paper's own code does.
        weigh_channels: Let the encoder know how much each input value moves the network's prediction.
        balance_channels: Put channels that matter into subspaces with channels that do not.
        exact_ends: Leave the first and the last layer exact.
        exact_if_cheaper: Leave a layer exact if its tables would need more operations.
        int8: Layers that are no tables, masked ones too, take int8 products in place of float32.
        tune_for_batch: Make each layer a table or int8, whichever is quicker at this batch size for little harm.
        target: The processor to plan for: avx2, avx_vnni, avx512, avx512_vnni, amx, neon, neon_dot, wasm,
            wasm_relaxed or generic. The result runs on all.
        outputs: What they mean: auto, logits, probabilities, scores (independent ones), embeddings or values. A list
            has one for each float tensor that the network gives, and may ignore some.
        tolerance: The damage allowed, as a multiple of the usual limit. Layers are upgraded until it holds. If it is
            not given, settings that fix the tables or their cost are obeyed instead, with a warning.
        harm_for_speed: The share of that limit on damage which the preset tables may spend on quicker tables. With 0
            it takes the least harmful ones.
        calibration_images: Fit on at most this many images, drawn from the whole data. By default from 400 large ones
            to 8,192 small ones.
        scoring_images: Masking reads so many more to score the layers on. With 0 it takes the first calibration
            images, as the paper does, though large tables know those by heart.
        cache: Hold the calibration activations in memory, not in temporary files.
        seed: The same seed gives the same tables.
    """

    layout: str = "pixel"
    s: int | None = None
    v: int | None = None
    k: int | None = None
    m: float = 0.0
    mask_unit: str = "layer"
    scorer: str | dict[str, Any] | Scorer = "harm"
    encoder: str | dict[str, Any] | Encoder = "sparse"
    entries: str = "compact"
    layers: dict[str, Any] | None = None
    max_r_f: float | None = None
    max_r_s: float | None = None
    refit: bool | str = AUTO
    refit_last_layer: bool = False
    weigh_channels: bool = True
    balance_channels: bool = True
    exact_ends: bool = True
    exact_if_cheaper: bool = True
    calibration_images: int | None = None
    scoring_images: int = 256
    cache: bool = False
    seed: int = 0
    int8: bool = False
    tune_for_batch: int | None = None
    target: str = DEFAULT_TARGET
    outputs: str | list[str] = AUTO
    tolerance: float | None = None
    harm_for_speed: float = 0.25

    def __post_init__(self) -> None:
        self._set("layout", choose("layout", self.layout, LAYOUTS))
        self._set("entries", choose("entry type", self.entries, ENTRIES))
        if target := target_named(self.target):
            self._set("target", target.name)
        if self.s is not None and self.v is not None:
            raise TabConvError(f"S={self.s} and V={self.v} each fix the other. Give only one of them.")
        for name in ("s", "v", "calibration_images", "tune_for_batch"):
            if getattr(self, name) is not None:
                self._require_number(name, int, 1)
        if self.k is not None:
            self._require_number("k", int, 2, MAX_K)
        if not isinstance(self.refit, bool):
            if str(self.refit).strip().lower() != AUTO:
                raise TabConvError(f"refit={self.refit!r} is impossible. Use true or false, or auto.")
            self._set("refit", AUTO)
        self._require_number("scoring_images", int, 0)
        self._require_number("m", float, 0, 1)
        self._require_number("harm_for_speed", float, 0, 1)
        self._set("mask_unit", choose("masking unit", self.mask_unit, MASK_UNITS))
        self.make_scorer()
        self._require_number("seed", int, 0)
        for item in fields(self):
            if item.type is bool and not isinstance(getattr(self, item.name), bool):
                raise TabConvError(f"{item.name}={getattr(self, item.name)!r} is impossible. Use true or false.")
        self.make_encoder().check(self.prototypes)
        self._set("outputs", meanings_in(self.outputs))
        for name in ("max_r_f", "max_r_s", "tolerance"):
            if getattr(self, name) is not None:
                self._require_number(name, float, 0.001)
        if self.tune_for_batch and not self.chooses_shapes:
            raise TabConvError(
                "The preset fastest chooses each layer's kind, for the pixel layout and the sparse encoder. "
                "Leave out s, v, k, layout and encoder, or use the preset tables with int8: true."
            )
        if self.tolerance and self.layout != "pixel":
            raise TabConvError("`tolerance` upgrades layers, which needs the pixel layout. Leave it out.")
        self._check_layers()

    @classmethod
    def preset(cls, /, preset: str, **changes: Any) -> "TabConvConfig":
        """A preset with some of its settings changed."""
        settings = dict(PRESETS[preset_named(preset)])
        changes = {choose("setting", key, [f.name for f in fields(cls)]): value for key, value in changes.items()}
        if "v" in changes:
            settings.pop("s", None)
        if changes.get("max_r_f") or changes.get("max_r_s"):  # the limits then decide which layers stay exact
            settings.pop("m", None)
        if any(changes.get(key) for key in ("max_r_f", "max_r_s", "s", "v", "k", "layout")):  # these are obeyed
            settings.pop("tolerance", None)
        return cls(**settings | changes)

    def changed(self, settings: Mapping[str, Any]) -> "TabConvConfig":
        """The config of a layer that has these settings of its own."""
        split: Any = {"s": None, "v": None} if settings.keys() & {"s", "v"} else {}
        return replace(self, **split | {"layers": None, "tune_for_batch": None, "tolerance": None, **settings})

    @property
    def subspace_length(self) -> int:
        """V, where S does not decide it."""
        return self.v or DEFAULT_V

    @property
    def prototypes(self) -> int:
        """K, where it is not chosen for each layer."""
        return self.k or DEFAULT_K

    @property
    def chooses_shapes(self) -> bool:
        """Whether V and K are left to us, and K can grow at no cost in operations."""
        return self.layout == "pixel" and not (self.s or self.v or self.k) and self.make_encoder().free_zero

    @property
    def keeps_quality(self) -> bool:
        """Whether layers may be upgraded."""
        return bool(self.tolerance) or (self.chooses_shapes and not (self.max_r_f or self.max_r_s))

    def settings_by_layer(self, layers: list[str]) -> dict[str, dict[str, Any]]:
        """Of those layers that `layers` says something of."""
        return overrides.assigned(self.layers, layers) if self.layers else {}

    def make_scorer(self) -> Scorer:
        return plugins.instantiate(self.scorer, Scorer, SCORERS, "scorer")  # type: ignore[type-abstract]

    def make_encoder(self) -> Encoder:
        return plugins.instantiate(self.encoder, Encoder, ENCODERS, "encoder")  # type: ignore[type-abstract]

    def to_dict(self) -> dict[str, Any]:
        """The settings as plain JSON data."""
        return {item.name: plugins.describe(getattr(self, item.name)) for item in fields(self)}

    def _check_layers(self) -> None:
        if self.layers is None:
            return
        if not isinstance(self.layers, Mapping):
            raise TabConvError(f"layers={self.layers!r} is impossible. Map names or patterns to their settings.")
        self._set("layers", {str(key): value for key, value in self.layers.items()})  # YAML reads 0 as a number
        for key, value in self.layers.items():
            try:
                self.changed(overrides.of_tables(overrides.settings_in(value)))
            except TabConvError as error:
                raise TabConvError(f"In `layers`, for {key!r}: {error}") from None


@dataclass(frozen=True, kw_only=True)
class Search(_Checked):
    """An accuracy budget, and what to save within it.

    Attributes:
        min_accuracy_ratio: Search for the cheapest model that keeps this share of the accuracy, such as 0.98.
        minimise: operations, latency or bytes.
        max_r_s: The most bytes, as a multiple of the original's. null lifts the cap.
        trials: The most conversions to try.
        max_loss: In place of that share, the most that the metric may lose, in its own units.
    """

    min_accuracy_ratio: float | None = None
    minimise: str = "operations"
    max_r_s: float | None = 1.5
    trials: int = 5
    max_loss: float | None = field(default=None, repr=False)  # finished trials are named after the repr

    def __post_init__(self) -> None:
        if self.min_accuracy_ratio is not None:
            self._require_number("min_accuracy_ratio", float, 0.01, 1)
        if self.max_r_s is not None:
            self._require_number("max_r_s", float, 0.001)
        self._set("minimise", choose("objective", self.minimise, OBJECTIVES))
        self._require_number("trials", int, 1)
        if self.max_loss is not None:
            self._require_number("max_loss", float, 0)
            if self.min_accuracy_ratio:
                raise TabConvError("min_accuracy_ratio and max_loss are two budgets. Give only one of them.")

    @property
    def has_budget(self) -> bool:
        return self.min_accuracy_ratio is not None or self.max_loss is not None


@dataclass(frozen=True, kw_only=True)
class Retraining:
    """Epochs of training through the tables. By default they learn, gently, from the original network.

    Each of the last three settings is an object, a path, or a class_path with init_args.

    Attributes:
        epochs: How many. The result that does best on validation is kept, even if that is the one before any. With
            a loss of your own, the last is kept.
        learning_rate: Adam's peak rate, as a share of each tensor's root mean square. Table layers take five times it.
            With an optimizer of your own it is not used.
        use_labels: Learn from and score by labels too, where the data has them.
        batches: The most batches in an epoch. By default all.
        loss: It takes the outputs and the targets, and the original network's outputs if it has an argument called
            `original`. The word training_step takes the LightningModule's own steps and optimizers, and the word
            distillation the default.
        optimizer: It is made from the parameters. With one, the batch norms and dropout train too.
        schedule: It is made from the optimizer, and steps after each batch. Its total_steps, total_iters or T_max is
            filled in. By default the rate rises for a tenth of the steps, and then falls to zero.
    """

    epochs: int = 0
    learning_rate: float = 1e-3
    use_labels: bool = True
    batches: int | None = field(default=None, repr=False)  # checkpoints are named after the repr
    loss: Part | None = field(default=None, repr=False)
    optimizer: Part | None = field(default=None, repr=False)
    schedule: Part | None = field(default=None, repr=False)

    @property
    def takes_own_steps(self) -> bool:
        return isinstance(self.loss, str) and self.loss == OWN_STEPS

    @property
    def unfolds(self) -> bool:
        """Whether it trains the network as `trainable` gives it."""
        return self.optimizer is not None or self.takes_own_steps

    @property
    def own_parts(self) -> dict[str, Any]:
        """Those of the loss, the optimizer and the schedule that are given, as plain JSON data."""
        parts = {name: getattr(self, name) for name in ("loss", "optimizer", "schedule")}
        return {name: plugins.describe(part) for name, part in parts.items() if part is not None}

    def __post_init__(self) -> None:
        if isinstance(self.loss, str) and self.loss == DISTILLATION:
            object.__setattr__(self, "loss", None)
        for name in ("loss", "optimizer", "schedule")[self.takes_own_steps :]:
            plugins.function_from(getattr(self, name), name)
        if not isinstance(self.epochs, int) or self.epochs < 0 or not self.learning_rate > 0:
            raise TabConvError(f"{self} is impossible. Use 0 or more epochs and a positive learning rate.")
        if self.batches is not None and (not isinstance(self.batches, int) or self.batches < 1):
            raise TabConvError(f"batches={self.batches!r} is impossible. Use a whole number of 1 or more.")


def meanings_in(outputs: str | Sequence[str]) -> str | list[str]:
    if isinstance(outputs, list | tuple):
        return [choose("meaning of an output", name, MEANINGS) for name in outputs]
    return choose("meaning of an output", outputs, MEANINGS)


def as_config(config: "str | TabConvConfig") -> TabConvConfig:
    return config if isinstance(config, TabConvConfig) else TabConvConfig.preset(config)
