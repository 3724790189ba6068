"""What this computer and its devices have."""

import platform
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil
import torch
from torch import Tensor

# For each version of control groups: their top, a limit, what is in use, and the prefix of the cache that gives way.
MEMORY_FILES = {
    1: ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    2: ("sys/fs/cgroup", "memory.max", "memory.current", ""),
}

_precision_lock = threading.RLock()  # the switches are the whole process's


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


def available_memory(root: Path = Path("/")) -> int:
    """A container may leave less than the machine has. A test has its own `root` for the files that say so."""
    return min([psutil.virtual_memory().available, *_room_in_control_groups(root)])


def _room_in_control_groups(root: Path) -> Iterator[int]:
    """Each group above the process's own binds it too, and a container may see its own as the top."""
    own = root / "proc/self/cgroup"
    for line in own.read_text().splitlines() if own.is_file() else ():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            top, limit, usage, cache = MEMORY_FILES[1 if controllers else 2]
            for path in (Path(group), *Path(group).parents):
                folder = root / top / path.relative_to("/")
                with suppress(OSError, ValueError):  # the group is not to be seen from here, or has no limit
                    room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                    facts = dict(x.split() for x in (folder / "memory.stat").read_text().splitlines())
                    yield max(room + sum(int(facts.get(f"{cache}{x}_file", 0)) for x in ("active", "inactive")), 0)


@contextmanager
def full_precision() -> Iterator[None]:
    """No TF32 or bfloat16 in place of float32. A GPU convolves in TF32 by default, and that hides what is compared."""
    backends: Any = torch.backends
    with _precision_lock, ExitStack() as restore:

        def change(holder: Any, name: str, value: Any) -> None:
            restore.callback(setattr, holder, name, getattr(holder, name))
            setattr(holder, name, value)

        if hasattr(backends.cudnn, "conv"):  # from PyTorch 2.9 on
            cudnn, mkldnn = backends.cudnn, backends.mkldnn
            holders = cudnn.conv, cudnn.rnn, backends.cuda.matmul, mkldnn.conv, mkldnn.matmul
            coarse = [x for x in holders if x.fp32_precision not in ("none", "ieee")]
            for holder in coarse:
                restore.callback(setattr, holder, "fp32_precision", holder.fp32_precision)
        else:
            coarse = []
            change(backends.cuda.matmul, "allow_tf32", False)
        with suppress(RuntimeError):  # PyTorch refuses this older switch once the user has set a newer one
            change(backends.cudnn, "allow_tf32", False)
        for holder in coarse:
            holder.fp32_precision = "ieee"
        yield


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
