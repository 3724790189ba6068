"""From a network and its data to a table model: read the data, choose each layer's form, fit and mask."""

from torch import nn

from tabconv_pl.batches import Data
from tabconv_pl.budget.choice import within_limits
from tabconv_pl.budget.search import Searcher
from tabconv_pl.calibration.calibration import Calibration
from tabconv_pl.config import Search, TabConvConfig, as_config
from tabconv_pl.convert.tables import UnmaskedTables
from tabconv_pl.errors import TabConvError
from tabconv_pl.pipeline.reading import calibrate


def tabularize(model: nn.Module, data: Data, config: str | TabConvConfig = "fast") -> nn.Module:
    """Return a copy of `model`, in eval mode, whose convolutions and linear layers are table lookups.

    Args:
        model: Any network. It is left untouched.
        data: Calibration inputs: a tensor, a Dataset, or an iterable of batches, each `x` or `(x, y)`.
            Labels are not used.
        config: A preset's name, or the settings.
    """
    config = as_config(config)
    return fit_unmasked(calibrate(model, data, config), config).masked(config).tables


def search(
    model: nn.Module,
    data: Data,
    validation: Data,
    min_accuracy_ratio: float = 0.98,
    *,
    minimise: str = Search.minimise,
    max_r_s: float | None = Search.max_r_s,
    trials: int = Search.trials,
    config: str | TabConvConfig = "fast",
) -> nn.Module:
    """Return the cheapest table model found that keeps `min_accuracy_ratio` of the accuracy of `model`.

    If none does, it warns and returns the nearest. `evaluate(...).search` has every trial, and
    `evaluate(...).config["layers"]` the per-layer settings that rebuild the result.

    Args:
        model: Any network. It is left untouched.
        data: Calibration inputs, as for `tabularize`.
        validation: Other images. Without labels the budget is agreement with the original's predictions.
        min_accuracy_ratio: The budget. It must hold on the validation images with 95% confidence.
        minimise: operations, latency or bytes.
        max_r_s: The most bytes, as a multiple of the original's. None lifts the cap.
        trials: The most conversions to try.
        config: The other settings. Its `layers` are not searched.
    """
    settings = Search(min_accuracy_ratio=min_accuracy_ratio, minimise=minimise, max_r_s=max_r_s, trials=trials)
    if settings.min_accuracy_ratio is None:
        raise TabConvError("search needs a budget. Pass min_accuracy_ratio, such as 0.98.")
    config = as_config(config)
    return Searcher(calibrate(model, data, config), validation, config, settings).run().tables


def fit_unmasked(calibration: Calibration, config: TabConvConfig, keep_fits: bool = False) -> UnmaskedTables:
    return UnmaskedTables(calibration, within_limits(calibration, config), keep_fits)
