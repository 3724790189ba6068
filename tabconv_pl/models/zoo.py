"""Any network by name: ours, torchvision's, timm's, or a user's class."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import partial
from importlib.util import find_spec
from pkgutil import resolve_name
from typing import Any

import torch
from torch import nn
from torchvision import models

from tabconv_pl.config.plugins import path_and_arguments
from tabconv_pl.data.preprocessing import Preprocessing
from tabconv_pl.errors import TabConvError, first_line
from tabconv_pl.models.networks import NETWORKS

NetworkSpec = str | dict[str, Any]

# How torchvision builds these two for its published weights. Their extra heads serve only training.
INCEPTIONS = dict.fromkeys(
    ("googlenet", "inception_v3"), (("transform_input", True), ("aux_logits", False), ("init_weights", False))
)


@dataclass(frozen=True)
class Architecture:
    name: str
    make: Callable[..., nn.Module]
    arguments: dict[str, Any] = field(default_factory=dict)
    published: Callable[[], nn.Module] | None = None  # downloads the network with its published weights
    preprocessing: Preprocessing | None = None
    namings: tuple[list[str], ...] = ()  # of the published weights' classes
    imported: bool = False

    @property
    def rebuilds_from_name(self) -> bool:
        return not self.imported and not self.arguments

    def build(self, num_classes: int | None = None) -> nn.Module:
        """With fresh weights. The head of a user's class is its own affair."""
        head = {} if self.imported or num_classes is None else {"num_classes": num_classes}
        try:
            network = self.make(**head | self.arguments)
        except TypeError as error:
            raise TabConvError(f"Cannot create {self.name} ({first_line(error)}). Check its init_args.") from error
        if not isinstance(network, nn.Module):
            raise TabConvError(f"{self.name} gives a {type(network).__name__}. Name a subclass of torch.nn.Module.")
        # The faster order for PyTorch's CPU kernels and for ours; but a user's `view` may need the other.
        return network if self.imported else network.to(memory_format=torch.channels_last)


def build_network(spec: NetworkSpec, num_classes: int | None = None) -> nn.Module:
    return architecture_of(spec).build(num_classes)


def architecture_of(spec: NetworkSpec) -> Architecture:
    """`spec` is a name or a class path, alone or as `{"class_path": either, "init_args": {...}}`."""
    name, arguments = path_and_arguments(spec, "model.network")
    found = known_architecture(name, ask_timm="." not in name or name.lower().startswith("timm/")) or _imported(name)
    return replace(found, arguments=arguments)


def known_architecture(name: str, ask_timm: bool = True) -> Architecture | None:
    """Looks only in the three registries, so the name may come from a file."""
    library, _, key = name.strip().lower().rpartition("/")
    if not library and key in NETWORKS:
        return Architecture(key, NETWORKS[key])
    if library in ("", "torchvision") and key in models.list_models(models):
        return _from_torchvision(key)
    if library == "timm" and not find_spec("timm"):
        raise TabConvError(f"{name} needs timm: pip install timm.")
    return _from_timm(key) if library in ("", "timm") and ask_timm and find_spec("timm") else None


def _from_torchvision(key: str) -> Architecture:
    weights = models.get_model_weights(key).DEFAULT
    steps = weights.transforms()
    return Architecture(
        f"torchvision/{key}",
        partial(models.get_model, key, **dict(INCEPTIONS.get(key, ()))),
        published=partial(models.get_model, key, weights=weights),
        preprocessing=Preprocessing(
            steps.crop_size[0], steps.resize_size[0], tuple(steps.mean), tuple(steps.std), steps.interpolation.value
        ),
        namings=(list(weights.meta["categories"]),),
    )


def _from_timm(key: str) -> Architecture | None:
    import timm
    from timm.data import ImageNetInfo, infer_imagenet_subset

    if ":" in key or not timm.is_model(key) or ("." in key and key not in timm.list_pretrained()):
        return None
    published: Any = timm.get_pretrained_cfg(key) or timm.models.PretrainedCfg()
    (height, width), namings = published.input_size[1:], []
    scaled = int(height / published.crop_pct), int(width / published.crop_pct)
    if subset := infer_imagenet_subset(published.to_dict()):
        classes = ImageNetInfo(subset)
        namings = [[classes.label_name_to_description(x) for x in classes.label_names()], classes.label_names()]
    return Architecture(
        f"timm/{key}",
        partial(timm.create_model, key),
        published=partial(timm.create_model, key, pretrained=True),
        preprocessing=Preprocessing(
            height if height == width else (height, width),
            scaled[0] if height == width else scaled,
            tuple(published.mean),
            tuple(published.std),
            published.interpolation,
            published.crop_mode,
        ),
        namings=tuple(namings),
    )


def _imported(name: str) -> Architecture:
    problem = ""
    if "." in name and "/" not in name:
        try:
            return Architecture(name, resolve_name(name), imported=True)
        except (ImportError, AttributeError, ValueError) as error:
            if found := known_architecture(name):  # timm's tags have a dot too
                return found
            problem = f" As a class path it cannot be imported ({first_line(error)})."
    names = [*NETWORKS, *models.list_models(models)]
    if find_spec("timm"):
        import timm

        names += timm.list_pretrained() if "." in name else timm.list_models()
    close = get_close_matches(name.lower().rpartition("/")[2], names, n=1, cutoff=0.75)
    raise TabConvError(
        f"Unknown network {name!r}.{problem}{f' Did you mean {close[0]!r}?' if close else ''} Give "
        f"{', '.join(NETWORKS)}, torchvision/NAME, timm/NAME, or a class path such as my_module.MyNetwork."
    )
