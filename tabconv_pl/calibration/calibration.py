"""`calibrate`, and what it gives. Any number of plans can share that."""

import logging
import sys
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from torch import Tensor, fx, nn

from tabconv_pl.calibration.activations import Activations, RestartedActivations, activations_of, graph_of
from tabconv_pl.calibration.images import (
    FEWEST_HELD_OUT,
    MEASURING_BATCHES,
    CalibrationImages,
    held_out_for,
    read_images,
)
from tabconv_pl.calibration.sampling import Sample, sample
from tabconv_pl.calibration.sensitivity import sensitivities
from tabconv_pl.calibration.spool import Spool, require_room
from tabconv_pl.calibration.statistics import Moments, RowSample, require_finite, seed_for
from tabconv_pl.config import AUTO, TabConvConfig
from tabconv_pl.config.overrides import EXACT
from tabconv_pl.errors import TabConvError
from tabconv_pl.layers import Window
from tabconv_pl.network.checks import Obstacle, obstacles_in, require_faithful_copy, variation_of
from tabconv_pl.network.copies import working_copy
from tabconv_pl.network.feeding import Feeder
from tabconv_pl.network.fold import fold_batch_norms
from tabconv_pl.network.modules import device_of, hooked, no_grad_or_autocast, stored_bytes
from tabconv_pl.network.operations import other_operations
from tabconv_pl.network.probe import Probe, ProbedLayer, probe
from tabconv_pl.network.record import is_table_model, require_frozen
from tabconv_pl.network.signs import never_negative
from tabconv_pl.network.wrappers import unwrapped
from tabconv_pl.outputs import Outputs, first_images
from tabconv_pl.runtime import backend
from tabconv_pl.support import ranks
from tabconv_pl.support.batches import Batch, Data, all_finite, batches, images_for, run
from tabconv_pl.support.progress import track

log = logging.getLogger(__name__)

ENOUGH_PIXELS, FEWEST_IMAGES, MOST_IMAGES = 8192 * 32 * 32, 400, 8192  # a large picture gives every layer many rows
HELD_OUT_ONE_IN = 6
EXAMPLE_IMAGES = 8  # enough to check a fold or a fusion numerically


@dataclass(frozen=True)
class ProbedNetwork:
    """What one batch shows of a network, before any setting applies."""

    original: nn.Module  # a copy of the user's network, with its batch norms folded
    example: Any
    folds: dict[str, str]
    found: Probe
    obstacles: dict[str, Obstacle]
    bytes: int  # of the network before folding

    @property
    def running(self) -> list[str]:
        return [name for name in self.found.layers if self.found.usage[name].calls]

    @property
    def convertible(self) -> list[str]:
        return [name for name in self.found.layers if name not in self.obstacles]

    @property
    def ends_in_norm(self) -> bool:
        return self.running[-1] in self.folds

    @cached_property
    def never_negative(self) -> frozenset[str]:
        """The layers whose inputs are."""
        return never_negative(self.original, self.example, self.convertible)

    @cached_property
    def other_operations(self) -> int:
        """For the example, outside the layers."""
        return other_operations(self.original, self.example, self.found.layers)

    @cached_property
    def graph(self) -> fx.Graph | None:
        """With the sums, concatenations and gates between the layers, if it can be traced."""
        return graph_of(self.original, self.example)

    def layer(self, name: str) -> ProbedLayer:
        return self.found.layer(self.original, name)


@dataclass(frozen=True)
class Calibration:
    """A network with the images that its layers are fitted on. Each measurement is made when it is first asked for."""

    probed: ProbedNetwork
    images: CalibrationImages
    outputs: Outputs
    seed: int

    def activations(self, network: nn.Module, layers: list[str]) -> Activations:
        """Of the original, or of a copy in which these layers are being replaced."""
        activations = activations_of(network, self.probed.graph, self.images.fitting, layers)
        if isinstance(activations, RestartedActivations):
            log.info("torch.fx cannot trace the network, so calibration reruns it from the input for each layer.")
        return activations

    @property
    def certainty(self) -> float:
        """Below 1 where too few predictions are held out to show a failure that strikes only some pictures."""
        is_map = all(meaning.is_map for meaning in self.outputs.meanings.values())
        return 1 if is_map else min(max(self.images.held_out, 1) / FEWEST_HELD_OUT, 1)

    def measuring_batches(self) -> list[Iterable[Any]]:
        return self.images.measuring_batches(both=self.certainty < 1)

    @cached_property
    def sensitivities(self) -> dict[str, Tensor]:
        """[C_in] for each layer that a gradient reaches."""
        layers = self.probed.convertible
        measured = sensitivities(self.probed.original, self.outputs, layers, self.images.first_batches(), self.seed)
        if missing := [name for name in layers if name not in measured]:
            log.info(
                "No gradient of the outputs reaches %d layers (%s first), so their weights alone rank their channels.",
                len(missing),
                missing[0],
            )
        return measured

    @cached_property
    def output_moments(self) -> dict[str, Moments]:
        moments = {name: Moments(self.probed.layer(name).module) for name in self.probed.convertible}
        with hooked(self.probed.original, moments, after=lambda name, output: moments[name].add(output)):
            for inputs in track(self.images.for_matching(self.images.fitting), "Measuring outputs"):
                run(self.probed.original, inputs)
        return moments

    def input_samples(self, names: list[str], rows: int) -> dict[str, Tensor]:
        """About so many pixels [rows, C_in] of each layer's input in the original network."""
        batch_count = sum(ranks.gathered([sum(share.number < MEASURING_BATCHES for share in self.images.shares)]))
        device, samples = device_of(self.probed.original), {}
        for name in names:
            channels = self.probed.layer(name).input_shape[0]
            samples[name] = RowSample(rows + batch_count, channels, device, seed_for(self.seed, name))

        def take(number: int, name: str, x: Tensor) -> None:
            require_finite(x, name)
            pixels = Window.of(self.probed.layer(name).module).pixels(x)
            samples[name].add(pixels.flatten(0, 1), rows / batch_count, number)

        for number, inputs in self.images.first_batches():
            with hooked(self.probed.original, names, partial(take, number)):
                run(self.probed.original, inputs)
        return {name: sample.rows() for name, sample in samples.items()}


@no_grad_or_autocast()
def calibrate(
    model: nn.Module, data: Data, config: TabConvConfig, holds_out: bool = True, in_order: bool = False
) -> Calibration:
    """Give it the config with the largest M: only with masking does it set images aside for scoring.

    `in_order` takes the first images, as those releases did whose runs may have to be resumed.
    """
    device, scoring = device_of(unwrapped(model)), config.scoring_images * (config.m > 0)

    def counts(first: Batch) -> tuple[int, int]:
        """The images to fit on, and those to set aside."""
        return _wanted(first.inputs, config), max(scoring, held_out_for(first.inputs) * holds_out)

    if in_order:
        drawn = Sample(batches(data, device), range(sys.maxsize))
    else:
        if config.calibration_images and isinstance(data, Iterator):  # what is read of it is gone
            data = batches(data, device, config.calibration_images + scoring)
        drawn = sample(data, device, lambda first: sum(counts(first)), config.seed, config.cache)
    evidence, stream = first_images(map(Feeder(model), drawn.batches))
    probed, (wanted, more) = probe_and_fold(model, evidence[0]), counts(evidence[0])
    if (cause := variation_of(probed.original, probed.example)) and ranks.owns(0):
        warnings.warn(f"The network is converted as it is, but {cause}", stacklevel=4)
    outputs = Outputs.of(probed.original, evidence, config.outputs, probed.ends_in_norm)
    if config.outputs == AUTO and ranks.owns(0):
        log.info("The outputs are read as %s. Set `outputs` if they are something else.", outputs)
    is_open = set(probed.convertible) - config.settings_by_layer(probed.found.layers).keys()
    if config.keeps_quality and holds_out and is_open:  # scarce images are shared
        wanted = min(wanted, len(drawn.numbers) - min(more, len(drawn.numbers) // HELD_OUT_ONE_IN))
    require_room_for(probed, config, None if in_order else min(wanted + more, len(drawn.numbers)), wanted)
    images = read_images(Sample(stream, drawn.numbers), wanted, more, bool(scoring), config.cache)
    return Calibration(probed, images, outputs, config.seed)


def require_room_for(
    probed: ProbedNetwork, config: TabConvConfig, images: int | None, fitted: int | None = None
) -> None:
    """Before so many images are read, for the layers that any plan converts. `fit` adds what only its plan tells."""
    if images is None:
        return
    fitted = min(images, fitted or _wanted(probed.example, config))
    exact = {name for name, own in config.settings_by_layer(probed.found.layers).items() if own.get(EXACT)}
    layers = [name for name in probed.convertible if name not in exact and probed.layer(name).groups == 1]
    example = Spool(True, [probed.example])
    activations = activations_of(probed.original, probed.graph, example, layers)
    read = min(images, fitted + held_out_for(probed.example))
    require_room((read * example.bytes + fitted * activations.room) / probed.found.images, config.cache)


def _wanted(inputs: Any, config: TabConvConfig) -> int:
    return config.calibration_images or images_for(inputs, ENOUGH_PIXELS, FEWEST_IMAGES, MOST_IMAGES)


def probe_and_fold(model: nn.Module, batch: Batch) -> ProbedNetwork:
    backend()  # an impossible TABCONV_BACKEND fails here, not after the first layer
    require_frozen(model)
    if is_table_model(model):
        raise TabConvError("This model has already been converted. Pass the original network.")
    unfolded, example = working_copy(model), batch.part(0, EXAMPLE_IMAGES).inputs
    require_faithful_copy(model, example)
    found = probe(unfolded, example)
    _require_finite_output(unfolded, found)
    if not any(found.usage[name].calls for name in found.layers):
        raise TabConvError("The model runs no convolution and no linear layer, so there is nothing to convert.")
    network, folds = fold_batch_norms(unfolded, found, example)
    return ProbedNetwork(network, example, folds, found, obstacles_in(network, found, example), stored_bytes(unfolded))


def _require_finite_output(network: nn.Module, found: Probe) -> None:
    if all_finite(found.output):
        return
    if broken := [name for name, tensor in network.state_dict().items() if not all_finite(tensor)]:
        raise TabConvError(f"{broken[0]} holds NaN or infinity, and so do the activations. Use sound weights.")
    raise TabConvError("The model's activations hold NaN or infinity. Check the weights and the scale of the inputs.")
