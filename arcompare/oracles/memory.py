"""The tensors that decoding makes at every step: large ones, and those sent to a device."""

import math
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

RECYCLED_FROM = 2**22  # bytes; the allocator itself keeps smaller blocks
HEADROOM = 1.25  # for a table that gains rows as prefixes fork; untouched pages cost nothing

Block = NDArray[np.uint8]
_spare: ContextVar[list[Block] | None] = ContextVar("spare", default=None)


def empty(like: Tensor, shape: Sequence[int]) -> Tensor:
    """Like `torch.empty`. On a CPU it goes through NumPy, which asks the kernel for huge pages.

    Faulting in small pages can take longer than the arithmetic that fills them.
    """
    if not like.is_cpu:
        return like.new_empty(shape)
    return _in(np.empty(math.prod(shape) * like.element_size(), np.uint8), like, shape)


@contextmanager
def recycling() -> Iterator[None]:
    """In here, `new_table` uses again the memory of tables that nothing refers to any more."""
    token = _spare.set([])
    try:
        yield
    finally:
        _spare.reset(token)


def new_table(like: Tensor, shape: Sequence[int]) -> Tensor:
    """Like `empty`, for what lasts one step. Even huge pages are slow to get from the kernel."""
    size, spare = math.prod(shape) * like.element_size(), _spare.get()
    if spare is None or size < RECYCLED_FROM or not like.is_cpu:
        return empty(like, shape)
    spare[:] = [block for block in spare if len(block) >= size]
    block = spare.pop() if spare else np.empty(int(HEADROOM * size), np.uint8)
    room = block[:size]  # the tensor and all its views keep this alive
    weakref.finalize(room, _give_back, block)
    return _in(room, like, shape)


def _in(room: Block, like: Tensor, shape: Sequence[int]) -> Tensor:
    return torch.from_numpy(room).view(like.dtype).view(*shape)


def _give_back(block: Block) -> None:
    if (spare := _spare.get()) is not None:
        spare.append(block)


def send(array: NDArray[np.generic], device: torch.device) -> Tensor:
    """Without waiting for the work that a GPU has queued.

    CUDA copies unpinned memory aside before it returns, so the array may then change or go.
    """
    return torch.as_tensor(array).to(device, non_blocking=device.type == "cuda")
