"""What this computer and its devices have."""

import platform
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil
import torch
from torch import Tensor


def description() -> dict[str, object]:
    """What a measured time depends on."""
    return {"processor": processor(), "threads": torch.get_num_threads()}


def processor() -> str:
    """The processor's name. Virtual machines blur it, so the family and model numbers are added."""
    info = Path("/proc/cpuinfo")
    lines = (line.partition(":") for line in info.read_text().splitlines()) if info.is_file() else ()
    facts = {key.strip(): value.strip() for key, _, value in lines}
    if "model name" not in facts:
        return platform.processor() or platform.machine()
    return f"{facts['model name']} (family {facts.get('cpu family')}, model {facts.get('model')})"


def available_memory() -> int:
    free, limit = psutil.virtual_memory().available, Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if limit.is_file() else ""  # a container may allow less than the machine has
    return min(free, int(text)) if text.isdigit() else free


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def as_float64(x: Tensor) -> Tensor:
    """On the same device, or on the CPU where that has no such type: Apple's MPS. Move the result back."""
    return (x.cpu() if x.is_mps else x).double()
