"""How much memory is left for this process, on the machine, in its container and on a GPU."""

import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil
import torch

PROCESS = Path("/proc/self")


class FreeMemory(NamedTuple):
    """In bytes. The page cache counts as free, since the kernel gives it up on demand."""

    free: int
    swap: int
    contained: bool = False  # a control group leaves less than the machine does

    @property
    def most(self) -> int:
        return self.free + self.swap


def host_memory() -> FreeMemory:
    """Past a container's limit the process is killed, with no error to catch."""
    machine = psutil.virtual_memory()
    free, swap = machine.available, psutil.swap_memory().free
    if sys.platform != "linux":  # macOS and Windows compress memory and add swap as they need it
        swap = max(swap, machine.total - free)
    most = free + swap
    for folder in _control_groups():
        free, swap = min(free, _memory_left(folder)), min(swap, _swap_left(folder))
        most = min(most, _memory_and_swap_left(folder))
    return FreeMemory(free, max(min(swap, most - free), 0), free < machine.available)


def spare_on_host() -> int:
    """What can be taken without pushing out weights that are mapped from their files."""
    free, mapped = host_memory().free, getattr(psutil.Process().memory_info(), "shared", 0)
    return max(free - mapped, free // 4)  # what is mapped may also be a caller's idle data set


def spare_on_gpu(device: torch.device, share: float = 1.0) -> int:
    """With the blocks that PyTorch has cached, and within this process's share of the GPU."""
    free, total = torch.cuda.mem_get_info(device)
    in_use = torch.cuda.memory_allocated(device)
    cached = torch.cuda.memory_reserved(device) - in_use
    return max(min(free + cached, int(share * total) - in_use), 0)


def return_freed_memory() -> None:
    """What garbage and the allocators' caches hold would otherwise count as used."""
    gc.collect()
    torch.cuda.empty_cache()
    if torch.backends.mps.is_available():
        torch.mps.empty_cache()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@contextmanager
def without_collection() -> Iterator[None]:
    """For work that makes many lasting objects, which the collector would keep rereading."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _control_groups() -> Iterator[Path]:
    """The folders of this process's memory group and of those above it, in cgroup v1 and v2."""
    own = {}
    for line in _lines(PROCESS / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(path)
    for fields in map(str.split, _lines(PROCESS / "mountinfo")):
        root, mount, kind, options = fields[3], Path(fields[4]), fields[-3], fields[-1]
        if kind in own and (kind == "cgroup2" or "memory" in options.split(",")):
            # A container may see the host's name for its group, and only its own folder.
            below = own[kind].relative_to(root) if own[kind].is_relative_to(root) else Path()
            yield from (mount / folder for folder in (below, *below.parents))


def _memory_left(folder: Path) -> int:
    limits = (
        _number(folder / "memory.max"),
        _number(folder / "memory.limit_in_bytes"),
        _statistics(folder).get("hierarchical_memory_limit"),  # of groups that are out of sight
    )
    return _left(min(filter(None, limits), default=None), _used(folder))


def _swap_left(folder: Path) -> int:
    return _left(_number(folder / "memory.swap.max"), _number(folder / "memory.swap.current") or 0)


def _memory_and_swap_left(folder: Path) -> int:
    """Version 1 limits their sum."""
    swapped = _statistics(folder).get("total_swap", 0)
    return _left(_number(folder / "memory.memsw.limit_in_bytes"), _used(folder) + swapped)


def _left(limit: int | None, used: int) -> int:
    return sys.maxsize if limit is None else max(limit - used, 0)


def _used(folder: Path) -> int:
    """Without the page cache. Shared memory is not on the kernel's lists of files, and counts."""
    usage = _number(folder / "memory.current") or _number(folder / "memory.usage_in_bytes")
    if not (usage and (statistics := _statistics(folder))):  # some sandboxes give only the limit
        own = psutil.Process().memory_info()
        return own.rss - getattr(own, "shared", 0)
    caches = ("active_file", "inactive_file", "slab_reclaimable")
    return usage - sum(statistics.get(f"total_{x}", statistics.get(x, 0)) for x in caches)


def _statistics(folder: Path) -> dict[str, int]:
    return {name: int(value) for name, value in map(str.split, _lines(folder / "memory.stat"))}


def _number(file: Path) -> int | None:
    """None for a file that is missing, or that says "max"."""
    return next((int(line) for line in _lines(file) if line.isdigit()), None)


def _lines(file: Path) -> list[str]:
    with suppress(OSError):
        return file.read_text(errors="replace").splitlines()
    return []
