"""Settle what the options leave open: the network, its head and weights, its preprocessing and its classes."""

import logging
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import torch
from torch import nn

from tabconv_pl.cli.memory import require_memory
from tabconv_pl.cli.own_classes import OWN_CLASSES, changed_options, has_loaders, make_datamodule
from tabconv_pl.cli.run_folder import data_root_of_run
from tabconv_pl.data.folders import named_pictures
from tabconv_pl.data.labels import Outputs
from tabconv_pl.data.module import ImageData
from tabconv_pl.data.preprocessing import Preprocessing
from tabconv_pl.data.sources import is_on_disk
from tabconv_pl.data.tree import has_pictures
from tabconv_pl.errors import TabConvError
from tabconv_pl.models.classifier import DEFAULT_NETWORK
from tabconv_pl.models.loading import MAX_CLASSES, named_architecture
from tabconv_pl.models.pretrained import start_from, start_from_published
from tabconv_pl.models.zoo import Architecture, architecture_of, known_architecture
from tabconv_pl.network.modules import evaluating, no_grad_or_autocast
from tabconv_pl.network.probe import DENSE_LAYERS, probe
from tabconv_pl.outputs import scores_in
from tabconv_pl.outputs.classes import class_scores, predicted_classes
from tabconv_pl.storage.model_file import load_into, origin_of
from tabconv_pl.storage.weight_sets import pick, renamed, weight_sets
from tabconv_pl.storage.weights import ArchitectureError
from tabconv_pl.support.batches import first_tensor

log = logging.getLogger(__name__)

IMAGENET_CLASSES = 1000


class Workload:
    """Made from the parsed options, before Lightning makes the model and the data module from them."""

    def __init__(self, options: Any, subcommand: str, is_named: bool) -> None:
        """`is_named` says whether the network was given, and is not just the default."""
        is_named = is_named or options.model.network != DEFAULT_NETWORK
        given = options.ckpt_path or options.weights
        self.weights, self.pretrained = given and Path(given).expanduser(), options.model.pretrained
        self.weights_key = options.weights_key
        self.origin = origin_of(self.weights) if self.weights else {}
        saved = named_architecture(self.origin, self.weights)
        if self.origin and not saved and not is_named:
            raise TabConvError(
                f"{self.weights} was made from a class of your own, and a file never decides what is imported. Name it "
                f"again: --model.network {self.origin.get('class_path', 'my_module.MyNetwork')}, or its run's --config."
            )
        self.architecture, self._is_named = saved or architecture_of(options.model.network), is_named or bool(saved)
        has_weights = options.weights or (self.architecture.published and not options.ckpt_path)
        self.trains = subcommand == "fit" or (subcommand == "sweep" and not has_weights)
        self._converts = subcommand in ("fit", "tabularize", "sweep", "benchmark")
        self.pictures = options.get("images") and named_pictures(options.images)
        ours = changed_options("data", options.data, ImageData)
        self.has_own_data = bool(options.datamodule) or (
            has_loaders(self.architecture.make) and subcommand in OWN_CLASSES and not ours
        )
        if self.has_own_data:
            self._with_own_data(options, subcommand, ours)
        else:
            self._with_pictures(options, subcommand, saved is not None)
        self.spec = {"class_path": self.architecture.name, "init_args": self.architecture.arguments}
        self.title = f"{self.architecture.name.rpartition('/')[2]}_{self.data_title}".lower()

    def _with_own_data(self, options: Any, subcommand: str, unused: list[str]) -> None:
        if subcommand not in OWN_CLASSES:
            raise TabConvError(f"Only fit and tabularize take your own data module. Give {subcommand} a --data.root.")
        if unused:
            log.warning("Your own data module is used, so these have no effect: %s.", ", ".join(unused))
        self.datamodule: Any = options.datamodule and make_datamodule(options.datamodule)
        self.data_title = type(self.datamodule).__name__ if options.datamodule else "own_data"
        self.num_classes = options.model.num_classes or getattr(self.datamodule, "num_classes", None)
        if self.num_classes is None and _is_built_in(self.architecture):
            raise TabConvError(f"{self.data_title} has no attribute num_classes. Give --model.num_classes.")

    def _with_pictures(self, options: Any, subcommand: str, saved: bool) -> None:
        _settle_hold_out(options.data, subcommand, self.weights)
        data = ImageData(**options.data.as_dict())
        self.data_title = data.title
        self._own_pictures = data.is_folder or not options.data.name
        self.needs_data = not (subcommand in ("cost", "export", "dashboard") or options.get("images"))
        if self.needs_data and not (data.is_folder or options.data.name or _is_built_in(self.architecture)):
            raise TabConvError(
                f"{data.root} {'holds no pictures' if data.root.exists() else 'does not exist'}. Point --data.root "
                "at a folder of pictures, or name a data set with --data.name."
            )
        if self.trains and data.is_folder:
            data.require_classes()
        self.num_classes = (None if saved else options.model.num_classes) or self._head(data)
        if not saved and (
            self.pretrained is True or ((data.is_folder or self.pictures) and self.num_classes == IMAGENET_CLASSES)
        ):
            self._prefer_torchvision()

    def load(self, network: nn.Module, resume: Path | None = None) -> None:
        if weights := resume or self.weights:
            try:
                load_into(network, weights, None if resume else self.weights_key)
            except ArchitectureError as error:
                if self._is_named:
                    raise
                raise TabConvError(
                    f"{weights} does not fit {self.architecture.name}, the default network. Name its own with "
                    f"--model.network, such as torchvision/resnet50 or my_module.MyNetwork.\n{error}"
                ) from error
        elif self.pretrained is True or (not self.trains and self.architecture.published):
            start_from_published(network, self.architecture, whole=not self.trains)
        elif not self.trains:
            raise TabConvError(
                "This needs a trained network. Pass --weights FILE, name a published one such as --model.network "
                "torchvision/resnet50, or train one with fit."
            )
        elif self.pretrained:
            start_from(network, self.pretrained, self.weights_key)

    @no_grad_or_autocast()
    def connect(self, network: nn.Module, data: ImageData, device: torch.device) -> None:
        """Give the data the network's preprocessing and class numbers, and check that the network takes it."""
        saved = {field.name: self.origin.get(field.name) for field in fields(Preprocessing)}
        usual = Preprocessing() if self.architecture.imported and self._own_pictures else data.source.preprocessing
        data.use((self.architecture.preprocessing or usual).changed(**saved))
        inputs = self.preprocessing = data.preprocessing
        data.channels_last = not self.architecture.imported
        if data.is_folder or inputs != data.source.preprocessing or not self.needs_data:
            log.info("Inputs: %s.", inputs)
        batch = data.largest_batch if self.needs_data else min(data.batch_size, len(self.pictures or range(2)))
        require_memory(network if device.type == "cpu" else None, inputs, batch, self.trains, self._converts)
        self.example = torch.zeros(2, *inputs.shape)
        if data.channels_last:
            self.example = self.example.contiguous(memory_format=torch.channels_last)
        with evaluating(network):
            scores = scores_in(probe(network, self.example).output, self.example)
            self.has_scores = scores is not None
            self.classifies = scores is not None and scores.ndim <= 2  # and does not, say, segment
            self._match_classes(
                network, data, class_scores(scores).shape[1] if scores is not None and self.classifies else 0
            )

    def require_classifier(self, purpose: str) -> None:
        if not self.classifies:
            raise TabConvError(
                f"{purpose} needs one class for each picture, and this network gives something else. tabularize "
                "converts it all the same, and tabconv_pl.load runs the result."
            )

    def _match_classes(self, network: nn.Module, data: ImageData, count: int) -> None:
        namings = [self.origin.get("classes") or [], *(() if self.trains else self.architecture.namings)]
        outputs = Outputs(count, tuple([*map(str, names)] for names in namings if len(names) == count))
        has_classes = self.needs_data or data.is_folder or is_on_disk(data.name, data.root)
        classes, indices = data.classes if has_classes else [], None
        if self.trains and 0 < count < len(classes):
            raise TabConvError(
                f"{data.title} has {len(classes)} classes, and the network only {count} outputs. Give it one for each "
                "class; a named network gets them without --model.num_classes."
            )
        if self.trains and count:
            indices = list(range(len(classes)))
        elif classes:
            indices = data.numbering_for(outputs, lambda x: predicted_classes(first_tensor(network(x))))
        self.classes = outputs.names(classes, indices)
        if self.needs_data:
            if classes and count and indices is None:
                log.warning(
                    "The %d classes of %s cannot be matched to the network's %d outputs, so the labels are not used.",
                    len(classes),
                    data.title,
                    count,
                )
            data.relabel(indices)

    def new_origin(self) -> dict[str, Any]:
        """What a table model's file records, so that it can be used without a config."""
        if self.has_own_data:  # its classes and its preprocessing are not known
            return {"class_path": self.architecture.name}
        key = "network" if self.architecture.rebuilds_from_name else "class_path"  # only a message shows the latter
        return {key: self.architecture.name, "classes": self.classes} | asdict(self.preprocessing)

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
        saved = pick(weight_sets(self.weights, network), self.weights_key, self.weights)
        weight = renamed(saved.tensors, network).get(f"{head}.weight")
        return None if weight is None or not weight.ndim else len(weight)

    def _prefer_torchvision(self) -> None:
        """Our ResNets are torchvision's too. With ImageNet's weights they need its preprocessing."""
        if _is_built_in(self.architecture):
            self.architecture = known_architecture(f"torchvision/{self.architecture.name}") or self.architecture


def _settle_hold_out(data: Any, subcommand: str, weights: Path | None) -> None:
    """To score a network, all pictures serve; but not those that it has learnt from."""
    if subcommand not in ("validate", "test", "predict"):
        if data.hold_out is False:
            raise TabConvError(f"{subcommand} has to hold pictures out. Leave out --data.hold_out.")
    elif data.hold_out is None:
        root = Path(data.root).expanduser().resolve()
        data.hold_out = weights is not None and data_root_of_run(weights) == root
        if data.hold_out and has_pictures(root):
            log.info(
                "The weights come from a run on these pictures, so its splits hold. --data.hold_out false uses all."
            )


def _is_built_in(architecture: Architecture) -> bool:
    return not architecture.imported and not architecture.published
