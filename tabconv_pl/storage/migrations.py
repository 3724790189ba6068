"""All that only the files of earlier releases need. Each is brought up to date as it is read."""

from collections.abc import Mapping
from math import inf
from pathlib import Path
from typing import Any

import torch
from torch import nn

from tabconv_pl.config import AUTO, DEFAULT_TARGET

SAMPLED = "-sampled"
NEVER_IN_NAMES = ("tolerance", "harm_for_speed")  # the tables show their effect


def current_description(content: dict[str, Any]) -> dict[str, Any]:
    """A model file's or a checkpoint's description, from any version to the latest."""
    if content["format_version"] >= 4:
        return content
    # Version 1 had no order of the channels. Int8 layers had 7-bit inputs, and skipped zeros wherever they could.
    layers = {
        name: {"kind": "table", "order": None, **x, **x["layout"], "layout": x["layout"]["name"]}
        for name, x in dict(content["layers"]).items()
    }
    int8 = {"kind": "int8", "input_bits": 7, "density": 0}
    layers |= {name: int8 | x for name, x in dict(content.get("int8_layers", {})).items()}
    added: dict[str, Any] = {"unmasked_s_c": {}, "unmasked_harms": {}, "search": None}
    return {"layers": layers, "record": added | content["blueprint"]}


def as_first_released(config: Mapping[str, Any]) -> dict[str, Any]:
    """Files that let a run resume are named after its config. At its default, a later key must change no name."""
    later = {"target": DEFAULT_TARGET, "outputs": AUTO}
    named = ((key, value) for key, value in config.items() if key not in NEVER_IN_NAMES)
    return {key: value for key, value in named if key not in later or value != later[key]}


def began_in_order(folder: Path) -> bool:
    """Whether a run there was begun by a release that calibrated on the first images, and checked nothing."""
    begun = (*folder.glob("retraining-*.ckpt"), *folder.glob("search-*.json"))
    return any(not path.stem.endswith(SAMPLED) for path in begun)


def search_journal(folder: Path, name: str) -> Path:
    return folder / f"search-{name}{'' if began_in_order(folder) else SAMPLED}.json"


def retraining_checkpoint(folder: Path, name: str) -> Path:
    """Where to keep it. One of an earlier release goes on under its own name."""
    paths = [folder / f"retraining-{name}{ending}.ckpt" for ending in ("", "-steady", SAMPLED)]
    return next((path for path in paths if path.exists()), paths[-1])


def migrate_retraining(checkpoint: dict[str, Any], module: nn.Module, optimizer: torch.optim.Optimizer) -> None:
    """Fit a checkpoint in which the prototypes were parameters to a new `module` and its `optimizer`.

    The oldest also lack the best epoch's KL, and steady outputs. Those start as the identity, so the network stays what
    it was. Each tensor that is still a parameter keeps Adam's moments.
    """
    checkpoint["best"].setdefault("kl", inf)
    fresh, old = module.state_dict(), checkpoint["state_dict"]
    if old.keys() == fresh.keys():
        return
    layers = [name.removesuffix("codebook.prototypes") for name in fresh if name.endswith("codebook.prototypes")]
    moved = {f"{layer}prototypes": f"{layer}codebook.prototypes" for layer in layers}
    names = {tensor: name for name, tensor in module.named_parameters()}
    before = [name for name in old if name in moved or name in names.values()]
    if len(checkpoint["optimizer_states"][0]["param_groups"]) > 1:  # the table layers had the second group
        before.sort(key=lambda name: name.startswith(tuple(layers)))
    for state, prefix in ((old, ""), (checkpoint["best"]["state"], "student.")):
        for name, tensor in fresh.items() if state else ():
            state.setdefault(name.removeprefix(prefix), tensor.clone())
        for name, new in moved.items() if state else ():
            state[new.removeprefix(prefix)] = state.pop(name.removeprefix(prefix))
    (saved,), (schedule,) = checkpoint["optimizer_states"], checkpoint["lr_schedulers"]
    groups, moments = optimizer.state_dict()["param_groups"], {before[place]: x for place, x in saved["state"].items()}
    now = (names[x] for group in optimizer.param_groups for x in group["params"])
    saved["state"] = {place: moments[name] for place, name in enumerate(now) if name in moments}
    progress = saved["param_groups"][0]["lr"] / saved["param_groups"][0]["initial_lr"]
    saved["param_groups"] = [group | {"initial_lr": group["lr"], "lr": group["lr"] * progress} for group in groups]
    rates = {"base_lrs": [x["lr"] for x in groups], "_last_lr": [x["lr"] * progress for x in groups]}
    schedule |= rates | {"lr_lambdas": [None] * len(groups)}
