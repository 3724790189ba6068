"""Settle what the options leave open: the network, its head and weights, its preprocessing and its classes."""

import logging
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import torch
from torch import nn

from tabconv_pl.batches import first_tensor
from tabconv_pl.data.labels import Outputs
from tabconv_pl.data.module import ImageData
from tabconv_pl.data.preprocessing import Preprocessing
from tabconv_pl.data.sources import is_on_disk
from tabconv_pl.errors import TabConvError
from tabconv_pl.models.pretrained import start_from, start_from_published
from tabconv_pl.models.zoo import Architecture, architecture_of, known_architecture
from tabconv_pl.network.logits import class_scores
from tabconv_pl.network.modules import evaluating, plain_tensors
from tabconv_pl.network.probe import DENSE_LAYERS, probe
from tabconv_pl.storage.model_file import MAX_CLASSES, load_into, named_architecture, origin_of
from tabconv_pl.storage.weights import read_weights, tensors_of, without_wrappers

log = logging.getLogger(__name__)

IMAGENET_CLASSES = 1000


class Workload:
    """Made from the parsed options, before Lightning makes the model and the data module from them."""

    def __init__(self, options: Any, subcommand: str) -> None:
        given = options.ckpt_path or options.weights
        self.weights, self.pretrained = given and Path(given).expanduser(), options.model.pretrained
        self.origin = origin_of(self.weights) if self.weights else {}
        saved = named_architecture(self.origin, self.weights)
        self.architecture = saved or architecture_of(options.model.network)
        has_weights = options.weights or (self.architecture.published and not options.ckpt_path)
        self.trains = subcommand == "fit" or (subcommand == "sweep" and not has_weights)
        data = ImageData(**options.data.as_dict())
        self.needs_data = not (subcommand in ("cost", "export", "dashboard") or options.get("images"))
        if self.needs_data and not (data.is_folder or options.data.name or _is_built_in(self.architecture)):
            raise TabConvError(
                f"{data.root} {'holds no pictures' if data.root.exists() else 'does not exist'}. Point --data.root "
                "at a folder of pictures, or name a data set with --data.name."
            )
        if self.trains and data.is_folder:
            data.require_classes()
        self.num_classes = (None if saved else options.model.num_classes) or self._head(data)
        if not saved and (self.pretrained is True or (data.is_folder and self.num_classes == IMAGENET_CLASSES)):
            self._prefer_torchvision()
        self.spec = {"class_path": self.architecture.name, "init_args": self.architecture.arguments}
        self.title = f"{self.architecture.name.rpartition('/')[2]}_{data.title}".lower()

    def load(self, network: nn.Module, resume: Path | None = None) -> None:
        if weights := resume or self.weights:
            load_into(network, weights)
        elif self.pretrained is True or (not self.trains and self.architecture.published):
            start_from_published(network, self.architecture, whole=not self.trains)
        elif not self.trains:
            raise TabConvError(
                "This needs a trained network. Pass --weights FILE, name a published one such as --model.network "
                "torchvision/resnet50, or train one with fit."
            )
        elif self.pretrained:
            start_from(network, self.pretrained)

    @plain_tensors()
    def connect(self, network: nn.Module, data: ImageData) -> None:
        """Give the data the network's preprocessing and class numbers, and check that the network takes it."""
        saved = {field.name: self.origin.get(field.name) for field in fields(Preprocessing)}
        usual = Preprocessing() if self.architecture.imported and data.is_folder else data.source.preprocessing
        data.use((self.architecture.preprocessing or usual).changed(**saved))
        self.preprocessing, data.channels_last = data.preprocessing, not self.architecture.imported
        if data.is_folder or data.preprocessing != data.source.preprocessing or not self.needs_data:
            log.info("Inputs: %s.", data.preprocessing)
        self.example = torch.zeros(2, len(data.preprocessing.mean), data.preprocessing.size, data.preprocessing.size)
        if data.channels_last:
            self.example = self.example.contiguous(memory_format=torch.channels_last)
        with evaluating(network):
            logits = first_tensor(probe(network, self.example).output)
        self.classifies = logits.ndim <= 2  # and does not, say, segment
        count = class_scores(logits).shape[1] if self.classifies else 0
        namings = [self.origin.get("classes") or [], *(() if self.trains else self.architecture.namings)]
        outputs = Outputs(count, tuple([*map(str, names)] for names in namings if len(names) == count))
        has_classes = self.needs_data or (not data.is_folder and is_on_disk(data.name, data.root))
        self.classes = outputs.names(data.classes if has_classes or data.is_folder else [])
        if self.needs_data and (not self.trains or count < data.num_classes):
            data.label_for(outputs)

    def new_origin(self) -> dict[str, Any]:
        """What a table model's file records, so that it can be used without a config."""
        network = {"network": self.architecture.name} if self.architecture.rebuilds_from_name else {}
        return network | {"classes": self.classes} | asdict(self.preprocessing)

    def _head(self, data: ImageData) -> int | None:
        """The number of classes; None for the architecture's own."""
        if self.architecture.imported:
            return None
        if isinstance(classes := self.origin.get("classes"), list) and 0 < len(classes) <= MAX_CLASSES:
            return len(classes)
        ours = _is_built_in(self.architecture) and self.pretrained is not True
        if self.trains or (ours and not (self.weights and (data.is_folder or not self.needs_data))):
            return data.num_classes
        if not self.weights:
            return None
        network = self.architecture.build(1)
        head = [name for name, module in network.named_modules() if isinstance(module, DENSE_LAYERS)][-1]
        weight = without_wrappers(read_weights(self.weights)[0], tensors_of(network)).get(f"{head}.weight")
        return None if weight is None or not weight.ndim else len(weight)

    def _prefer_torchvision(self) -> None:
        """Our ResNets are torchvision's too. With ImageNet's weights they need its preprocessing."""
        if _is_built_in(self.architecture):
            self.architecture = known_architecture(f"torchvision/{self.architecture.name}") or self.architecture


def _is_built_in(architecture: Architecture) -> bool:
    return not architecture.imported and not architecture.published
