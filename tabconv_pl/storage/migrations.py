"""All that only the files of earlier releases need. Each is brought up to date as it is read."""

from collections.abc import Mapping
from math import inf
from pathlib import Path
from typing import Any

import torch
from torch import nn

from tabconv_pl.config import DEFAULT_TARGET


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
    return {key: value for key, value in config.items() if (key, value) != ("target", DEFAULT_TARGET)}


def retraining_checkpoint(folder: Path, name: str) -> Path:
    """Where to keep it. One from before steady outputs goes on under its own name."""
    earlier = folder / f"retraining-{name}.ckpt"
    return earlier if earlier.exists() else earlier.with_stem(f"{earlier.stem}-steady")


def migrate_retraining(checkpoint: dict[str, Any], module: nn.Module, optimizer: torch.optim.Optimizer) -> None:
    """Give a checkpoint what it lacks of a new `module` and its `optimizer`: the best epoch's KL, and steady outputs.

    Those start as the identity, so the network stays what it was. Each older tensor keeps Adam's moments.
    """
    checkpoint["best"].setdefault("kl", inf)
    fresh, old = module.state_dict(), checkpoint["state_dict"]
    if not (added := {name: x for name, x in fresh.items() if name not in old}):
        return
    places = {id(x): place for place, x in enumerate(x for name, x in module.named_parameters() if name in old)}
    old |= added
    if best := checkpoint["best"]["state"]:
        best |= {name.removeprefix("student."): x.clone() for name, x in added.items()}
    (saved,), (schedule,) = checkpoint["optimizer_states"], checkpoint["lr_schedulers"]
    groups = optimizer.state_dict()["param_groups"]
    tensors = (places.get(id(x)) for group in optimizer.param_groups for x in group["params"])
    saved["state"] = {new: saved["state"][place] for new, place in enumerate(tensors) if place in saved["state"]}
    progress = saved["param_groups"][0]["lr"] / saved["param_groups"][0]["initial_lr"]
    saved["param_groups"] = [group | {"initial_lr": group["lr"], "lr": group["lr"] * progress} for group in groups]
    rates = {"base_lrs": [x["lr"] for x in groups], "_last_lr": [x["lr"] * progress for x in groups]}
    schedule |= rates | {"lr_lambdas": [None] * len(groups)}
