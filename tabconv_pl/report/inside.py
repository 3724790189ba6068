"""One table layer, laid open for study."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from tabconv_pl.encoders import GridLookup, NearestPrototype
from tabconv_pl.encoders.base import flat_indices
from tabconv_pl.errors import TabConvError, choose
from tabconv_pl.kinds import TableLayer
from tabconv_pl.network.feeding import batches_for
from tabconv_pl.network.modules import converted_layers, evaluating, hooked, no_grad_or_autocast
from tabconv_pl.network.record import record_of
from tabconv_pl.network.wrappers import unwrapped
from tabconv_pl.support.batches import Data, run


@dataclass(frozen=True)
class TableView:
    """The layer cuts each row of its input into S subvectors of V values, and has K prototypes for each.

    A row is one pixel's channels, or in the im2col layout one patch. Every tensor here is a copy.
    """

    name: str
    _network: nn.Module
    _layer: TableLayer

    def __repr__(self) -> str:
        return f"TableView({self.name!r}: {self._layer.extra_repr()})"

    @property
    def channels(self) -> Tensor:
        """[S, V]: the place in the row of each value of each subvector, or −1 where a subvector is shorter."""
        layout = self._layer.layout
        return layout.split(torch.arange(1, layout.width + 1, device=self._layer.table.device)) - 1

    @property
    def prototypes(self) -> Tensor:
        """[S, K, V], in the units of the input. They are kept to eight bits, unless the encoder is k-means.

        A file of an earlier release has only the centres of its grid, which lie near them, or none.
        """
        layer, coder = self._layer, self._layer.coder
        stored = layer.factors.prototypes if layer.factors else layer.prototypes
        if stored is None and isinstance(coder, NearestPrototype):
            stored = coder.directions
        if stored is not None and layer.units is not None:
            return stored * layer.units[:, None]
        if isinstance(coder, GridLookup):
            return coder.centres_as_inputs()
        raise TabConvError(f"An earlier release wrote {self.name}, without its prototypes. Convert the network again.")

    @property
    def entries(self) -> Tensor:
        """[taps, S, K, C_out]: what each prototype adds to each output. A batch norm after the layer is folded in."""
        return self._layer.table * (1 if self._layer.scale is None else self._layer.scale)

    @property
    def bias(self) -> Tensor:
        """[C_out]: what an output has beside its entries."""
        return (
            self._layer.table.new_zeros(self._layer.outputs) if self._layer.bias is None else self._layer.bias.clone()
        )

    def subvectors(self, data: Data) -> Tensor:
        """[images, rows, S, V]: the layer's input, when the network gets this data."""
        return torch.cat([self._layer.layout.split(self._layer.layout.rows(x)) for x in self._inputs(data)])

    def codes(self, data: Data) -> Tensor:
        """int64 [images, rows, S]: the prototype that each of those subvectors takes."""
        return torch.cat([self._layer.codes_of(x) for x in self._inputs(data)]).long()

    def use(self, data: Data) -> Tensor:
        """[S, K]: the share of each subspace's subvectors that take each prototype."""
        s, k = self._layer.layout.s, self._layer.k
        indices = (flat_indices(self._layer.codes_of(x).flatten(0, 1), k).flatten() for x in self._inputs(data))
        counts = torch.stack([x.bincount(minlength=s * k) for x in indices]).sum(0).view(s, k)
        return counts / counts.sum(1, keepdim=True)

    def _inputs(self, data: Data) -> Iterator[Tensor]:
        seen: list[Tensor] = []
        count = 0
        for batch in batches_for(self._network, data):
            watching = hooked(self._network, [self.name], lambda _, x: seen.append(x.float().clone()))
            with no_grad_or_autocast(), evaluating(self._network), watching:
                run(self._network, batch.inputs)
            count += len(seen)
            yield from seen
            seen.clear()
        if not count:
            raise TabConvError(f"None of this data reaches {self.name}. Pass other images.")


def look_inside(tables: nn.Module, layer: str) -> TableView:
    """The prototypes, entries and codes of the table layer with this name."""
    record_of(network := unwrapped(tables))
    own = {name: x for name, x in converted_layers(network).items() if isinstance(x, TableLayer)}
    if layer not in own and (reason := record_of(network).notes.get(layer)):
        raise TabConvError(f"{layer} is no table ({reason}). The table layers are: {', '.join(own) or 'none'}.")
    return TableView(name := layer if layer in own else choose("table layer", layer, own), network, own[name])
