"""What has been computed from inputs: the latest in memory, and all in a temporary file."""

import io
import shutil
import tempfile
import weakref
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, Generic, Protocol, TypeVar

import torch

from arcompare.oracles.inputs import Input
from arcompare.system.memory import return_freed_memory

KEPT_BYTES = 2**27
TIDIED_AFTER = 2**28  # bytes dropped, whose holes the allocator would otherwise keep
SPILLED_BYTES = 2**32  # or a quarter of the free disk; past that, inputs are encoded again


class Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


T = TypeVar("T", bound=Sized)


class Recent(Generic[T]):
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


class Spill:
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
        self.room = min(SPILLED_BYTES, shutil.disk_usage(tempfile.gettempdir()).free // 4)
        return self.file
