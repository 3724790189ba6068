"""The forms that each layer could take, with what each would cost and how much harm it would do."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor, nn

from tabconv_pl import overrides, ranks
from tabconv_pl.batches import run
from tabconv_pl.budget.damage import DamageModel, Estimate
from tabconv_pl.budget.latency import seconds_of
from tabconv_pl.calibration.calibration import Calibration
from tabconv_pl.calibration.images import MEASURING_BATCHES
from tabconv_pl.calibration.sampling import RowSample, require_finite, seed_for
from tabconv_pl.calibration.sensitivity import slopes
from tabconv_pl.config import DEFAULT_K, DEFAULT_V, TabConvConfig
from tabconv_pl.convert import channels
from tabconv_pl.convert.recipes import bytes_of, layout_for, operations_of, recipes_for
from tabconv_pl.errors import TabConvError
from tabconv_pl.layers import Layout
from tabconv_pl.layers.entries import BYTE_SUM_GROUPS
from tabconv_pl.network import costs
from tabconv_pl.network.modules import plain_tensors
from tabconv_pl.progress import track

SHAPES = [(v, k) for v in (1, 2, 3, 4, 8, 16) for k in (4, 8, 16, 32, 64)]
# Where encoding is a lookup, a larger K costs only bytes.
FINE_SHAPES = [(1, k) for k in (8, 12, 16, 20, 24, 32, 48, 64)]
FINE_SHAPES += [(2, k) for k in (12, 16, 20, 24, 32, 48, 64, 96, 128, 192, 256)]
PLAIN = {"v": DEFAULT_V, "k": DEFAULT_K}
SAMPLE_ROWS = 6144  # half to fit on, half to measure on
DENSITY_MARGIN = 1.02  # other images have other zeros, and `max_r_f` is to hold on them too
LARGEST_R_S = 8  # of one table
UNMEASURED = Estimate(damage=0.0, density=1.0)


@dataclass(frozen=True)
class Form:
    """`r_f`, `r_s` and `latency` are shares of the original network's."""

    settings: str | dict[str, Any]  # a value of `TabConvConfig.layers`
    damage: float  # the KL divergence that it is expected to add
    r_f: float
    r_s: float
    density: float = 1.0
    latency: float = 0.0

    @property
    def exact(self) -> bool:
        return self.settings == overrides.EXACT


def require_pixel_layout(config: TabConvConfig) -> None:
    if config.layout != "pixel":
        raise TabConvError("Choosing each layer's V and K needs the pixel layout. Use the fast preset.")


class LayerForms:
    """`of` has each convertible layer's forms. The layers in `config.layers` have only the one that it gives them.

    With `as_planned`, the config still decides which layers are tables, and those have only fine tables to choose from.
    """

    @plain_tensors()
    def __init__(
        self, calibration: Calibration, config: TabConvConfig, timed: bool = False, as_planned: bool = False
    ) -> None:
        if not as_planned:
            require_pixel_layout(config)
        self.calibration, self.config, self.timed, self.as_planned = calibration, config, timed, as_planned
        probed = self.probed = calibration.probed
        dense = {name: costs.dense_operations(probed.layer(name), probed.found.usage[name]) for name in probed.running}
        self._dense_r_f = {name: operations / sum(dense.values()) for name, operations in dense.items()}
        self._operations = sum(dense.values())
        pinned = overrides.assigned(config.layers or {}, probed.found.layers)
        self._planned = recipes_for(probed, config).tables
        self._layers = list(self._planned) if as_planned else probed.convertible
        samples, self._sensitivities = self._samples(), calibration.sensitivities
        self._slopes = slopes(probed.original, self._layers, calibration.images.fitting[0], config.seed)
        self.of = {
            name: [self._pinned(name, pinned[name])] if name in pinned else self._measured(name, samples.pop(name))
            for name in track(self._layers, "Trying V and K")
        }
        if timed:
            self._time()
        self.of = ranks.agreed(self.of)
        convertible_bytes = sum(costs.stored_bytes(probed.layer(name)) for name in self.of)
        # What no choice changes.
        self.fixed_r_f = sum(share for name, share in self._dense_r_f.items() if name not in self.of)
        self.fixed_r_s = (costs.stored_bytes(probed.original) - convertible_bytes) / probed.bytes

    def _exact(self, name: str) -> Form:
        r_s = costs.stored_bytes(self.probed.layer(name)) / self.probed.bytes
        return Form(overrides.EXACT, 0.0, self._dense_r_f[name], r_s)

    def _table(self, name: str, settings: dict[str, Any], estimate: Estimate = UNMEASURED) -> Form:
        config = self.config.changed(settings)
        shape = (self.probed, name, layout_for(self.probed, name, config), config)
        operations = operations_of(*shape, density=min(DENSITY_MARGIN * estimate.density, 1))
        r_f, r_s = operations / self._operations, bytes_of(*shape) / self.probed.bytes
        return Form(settings, estimate.damage, r_f, r_s, estimate.density)

    def _pinned(self, name: str, settings: dict[str, Any]) -> Form:
        if settings.get(overrides.INT8):
            exact = self._exact(name)
            return replace(exact, settings=overrides.INT8, r_s=exact.r_s / 4)
        return self._table(name, overrides.for_tables(settings)) if name in self._planned else self._exact(name)

    def _measured(self, name: str, rows: Tensor) -> list[Form]:
        """The first form is always there: exact, or `as_planned` the plain table."""
        fine = FINE_SHAPES * self.config.make_encoder().free_zero
        exact, shapes = self._exact(name), self._fitting(name, rows, fine if self.as_planned else SHAPES + fine)
        forms = [self._table(name, PLAIN) if self.as_planned else exact]
        if not shapes:
            return forms
        model = self._damage_model(name, rows)
        # Byte sums make some entries quicker than others, but not in a table whose zeros are skipped.
        timed = self.timed and not model.encoder.free_zero
        for v, k in shapes:
            for entries in dict.fromkeys([self.config.entries, *(BYTE_SUM_GROUPS if timed else ())]):
                settings = {"v": v, "k": k} | ({} if self.as_planned else {"entries": entries})
                forms.append(self._table(name, settings, model.estimate(v, k, entries)))
        if self.as_planned:  # unless it was measured, the plain table counts as the worst
            forms[0] = next((x for x in forms[1:] if x.settings == PLAIN), None) or replace(
                forms[0], damage=max(x.damage for x in forms)
            )
        return forms

    def _damage_model(self, name: str, rows: Tensor) -> DamageModel:
        clues = self._sensitivities.get(name), self._slopes.pop(name, None)
        return DamageModel(self.probed.layer(name), rows, *clues, self.config, seed_for(self.config.seed, name))

    def _fitting(self, name: str, rows: Tensor, candidates: list[tuple[int, int]]) -> list[tuple[int, int]]:
        """Those that the engine can fuse, that the sample can fit, and that save something."""
        exact, width, shapes = self._exact(name), rows.shape[1], []
        fine = self.config.make_encoder().free_zero
        for v, k in dict.fromkeys(candidates):
            fusable = width % v == 0 and (channels.BLOCK % v == 0 or width == v)
            form = self._table(name, {"v": v, "k": k})
            saves = form.r_f < exact.r_f or form.r_s < exact.r_s
            if fusable and 4 * k <= len(rows) and saves and not (fine and form.r_s > LARGEST_R_S):
                shapes.append((v, k))
        return shapes

    def _samples(self) -> dict[str, Tensor]:
        """Rows of each layer's input in the original network."""
        probed = self.probed
        samples: dict[str, RowSample] = {}
        batch_count = sum(ranks.gathered([sum(s.number < MEASURING_BATCHES for s in self.calibration.images.shares)]))
        number = 0

        def take(name: str, layout: Layout, module: nn.Module, args: tuple[Tensor]) -> None:
            require_finite(args[0], name)
            samples[name].add(layout.rows(args[0]).flatten(0, 1), SAMPLE_ROWS / batch_count, number)

        with ExitStack() as hooks:
            for name in self._layers:
                layer, layout = probed.layer(name), Layout.of(probed.layer(name), "pixel")
                seed = seed_for(self.config.seed, name)
                samples[name] = RowSample(SAMPLE_ROWS + batch_count, layout.width, layer.weight.device, seed)
                hooks.enter_context(layer.register_forward_pre_hook(partial(take, name, layout)))
            for number, inputs in self.calibration.images.first_batches():  # noqa: B007
                run(probed.original, inputs)
        return {name: sample.rows() for name, sample in samples.items()}

    def _time(self) -> None:
        seconds = {
            name: [seconds_of(self.probed, name, self._config_of(form), form.density) for form in self.of[name]]
            for name in track(list(self.of), "Timing V and K")
        }
        dense = sum(
            times[0] if self.of[name][0].exact else seconds_of(self.probed, name, None)
            for name, times in seconds.items()
        )
        for name, forms in self.of.items():
            forms[:] = [replace(x, latency=time / dense) for x, time in zip(forms, seconds[name], strict=True)]

    def _config_of(self, form: Form) -> TabConvConfig | None:
        return None if isinstance(form.settings, str) else self.config.changed(form.settings)
