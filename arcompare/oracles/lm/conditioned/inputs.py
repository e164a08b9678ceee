"""What the engine asks of a model that takes inputs, and the caches of what it computes of them."""

import io
import shutil
import tempfile
import weakref
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import IO, Any, Generic, Protocol, TypeVar

import torch
from torch import Tensor

from arcompare.oracles.inputs import Input, input_of
from arcompare.oracles.lm.decoding import StartDecoding
from arcompare.oracles.lm.network import Network
from arcompare.oracles.walk import Ids
from arcompare.system.memory import return_freed_memory

KEPT_BYTES = 2**27
TIDIED_AFTER = 2**28  # bytes dropped, whose holes the allocator would otherwise keep
DISK_BYTES = 2**32  # or a quarter of the free disk; past that, inputs are encoded again


class InputModel(Protocol):
    """Every prefix here begins with an `Input`."""

    def plain(self, prefix: Ids, last: int) -> Tensor:
        """The logits after each of the last tokens, [last, width], from one uncached pass."""

    def paths(self) -> Mapping[str, StartDecoding]:
        """The faster ways to decode that may suit this model, the fastest first."""

    def bytes_of(self, given: Input) -> tuple[int, int]:
        """What an input takes while rows follow it, and what each of their tokens takes."""

    def unreadable(self) -> set[int]:
        """Tokens that a plain pass refuses in an output."""


def given_in(prefix: Ids) -> Input:
    given = input_of(prefix)
    assert given is not None
    return given


def output_in(prefix: Ids) -> Ids:
    return prefix[len(given_in(prefix).prompt) :]


def distinct_inputs(prefixes: Sequence[Ids]) -> dict[Input, int]:
    """Each with its number, in order of appearance."""
    return {x: i for i, x in enumerate(dict.fromkeys(map(given_in, prefixes)))}


def features_for(network: Network, given: Input) -> dict[str, Any]:
    """On the model's device, and in its dtype."""

    def moved(value: Any) -> Any:
        if not torch.is_tensor(value):
            return value
        dtype = network.base.dtype if value.is_floating_point() else None
        return value.to(network.device, dtype)

    return {name: moved(value) for name, value in given.read().items()}


class Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


T = TypeVar("T", bound=Sized)


class MemoryCache(Generic[T]):
    """The latest that were used."""

    def __init__(self, device: torch.device):
        self.kept: OrderedDict[int, T] = OrderedDict()
        self.nbytes = self.dropped = 0
        self.on_host = device.type == "cpu"

    def get(self, given: Input, make: Callable[[Input], T]) -> T:
        if given in self.kept:
            self.kept.move_to_end(given)
            return self.kept[given]
        self.kept[given] = made = make(given)
        self.nbytes += made.nbytes
        while self.nbytes > KEPT_BYTES and len(self.kept) > 2:
            size = self.kept.popitem(last=False)[1].nbytes
            self.nbytes, self.dropped = self.nbytes - size, self.dropped + size
        if self.on_host and self.dropped > TIDIED_AFTER:
            self.dropped = 0
            return_freed_memory()
        return made


class DiskCache:
    """Tensors in plain containers. The file has no name, and goes when this object does."""

    def __init__(self) -> None:
        self.places: dict[int, tuple[int, int]] = {}
        self.file: IO[bytes] | None = None
        self.end = self.room = 0

    def get(self, given: Input) -> Any:
        if self.file is None or given not in self.places:
            return None
        start, size = self.places[given]
        self.file.seek(start)
        return torch.load(io.BytesIO(self.file.read(size)), weights_only=True)

    def put(self, given: Input, tensors: Any) -> None:
        with suppress(OSError):  # without a disk it is only slower
            file = self.file or self._open()
            if self.end < self.room:
                torch.save(tensors, data := io.BytesIO())
                file.seek(self.end)
                if (size := file.write(data.getbuffer())) == data.tell():
                    self.places[int(given)], self.end = (self.end, size), self.end + size

    def _open(self) -> IO[bytes]:
        self.file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        self.room = min(DISK_BYTES, shutil.disk_usage(tempfile.gettempdir()).free // 4)
        return self.file
