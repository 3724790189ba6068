"""How far a finished network strays from its original, and the words for what was done about it."""

from collections import Counter
from collections.abc import Iterable
from math import inf
from typing import Any

import torch
from torch import nn

from tabconv_pl.calibration.calibration import Calibration
from tabconv_pl.calibration.statistics import require_finite
from tabconv_pl.config import TabConvConfig
from tabconv_pl.kinds import Plan
from tabconv_pl.network.modules import converted_layers, hooked
from tabconv_pl.network.randomness import RandomState
from tabconv_pl.support import ranks
from tabconv_pl.support.batches import pictures_of, run

UPGRADES = {"table": "a finer table", "int8": "full int8", "exact": "exact weights"}


def damage_of(calibration: Calibration, tables: nn.Module) -> float:
    """The divergence of the output that suffers most, or 1 − the similarity of outputs that have no meanings."""
    return max(_damage_on(batches, calibration, tables) for batches in calibration.measuring_batches())


def _damage_on(batches: Iterable[Any], calibration: Calibration, tables: nn.Module) -> float:
    original, outputs, sums = calibration.probed.original, calibration.outputs, []
    for inputs in batches:
        state = RandomState()
        with hooked(original, converted_layers(tables), lambda name, x: require_finite(x, name)):
            theirs = run(original, inputs)
        with state.again():
            ours, images = run(tables, inputs), len(pictures_of(inputs))
        if outputs.meanings:
            damages = outputs.divergences(ours, theirs)
        else:
            damages = (1 - outputs.similarities(ours, theirs, images).mean()).nan_to_num()
        sums.append((images, images * damages.cpu().double()))
    counts, totals = zip(*ranks.gathered(sums), strict=True)
    return float((torch.stack(totals).sum(0) / sum(counts)).nan_to_num(inf, inf).max())


def account(
    calibration: Calibration,
    config: TabConvConfig,
    damages: tuple[float, float],
    limit: float,
    before: Plan,
    after: Plan,
) -> str:
    """One line, from the damage of the first fit and that of the last."""
    images, first = calibration.images, calibration.outputs.first
    pictures = f"{images.held_out:,} held-out images" if images.held_out else "calibration images"
    words = f"On {pictures} the {first.unit if first else 'dissimilarity'} is {max(damages[-1], 0):.2g}"
    words += f", {'within' if damages[-1] <= limit else 'over'} the limit of {limit:.2g}"
    if changes := Counter(kind.name for name, kind in after.items() if kind != before[name]):
        given = ", ".join(f"{UPGRADES[kind]} for {n} layer{'s' * (n > 1)}" for kind, n in changes.items())
        words += f" (it was {damages[0]:.2g} before {given})"
    if damages[-1] <= limit and images.held_out and calibration.certainty < 1:
        return f"{words}. So few can miss a rare failure: pass 200 images or more, or check the result with evaluate."
    if damages[-1] <= limit:
        return f"{words}."
    if config.keeps_quality and first and not config.layers:
        return f"{words}. Score it with your own metric, and calibrate on more images like those that it will see."
    return f"{words}. Score it with your own metric, or use the preset tables and leave each layer's kind to it."
