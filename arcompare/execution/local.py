"""Making numbered draws in this process, in batches that fit in memory."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol

import numpy as np
import torch

from arcompare.errors import RunError, first_line, out_of_memory
from arcompare.estimators.protocols import D, Task
from arcompare.oracles.memory import recycling
from arcompare.oracles.one_sided import Recorded
from arcompare.oracles.pair import Pair
from arcompare.system.memory import return_freed_memory, spare_on_gpu, spare_on_host

LARGEST_BATCH = 4096
UNBATCHED = 32  # draws between journal entries, where a side gains nothing from batches
# A CPU is no faster past this many rows, unless they all fit in this little memory.
CPU_ROWS, CPU_BYTES = 192, 2**28
CPU_INPUTS = 2**29  # bytes that the encoded inputs of one batch may take


@dataclass(frozen=True)
class Stage(Generic[D]):
    """Draw i of a stage depends on the seed, the stage's name and i, and on nothing else."""

    task: Task[D]
    seed: int

    def run(self, pair: Pair, numbers: range) -> D:
        with recycling():
            return self.task.make(pair, numbers, generators(self.seed, self.task.stage, numbers))


def generators(seed: int, stage: str, numbers: range) -> list[np.random.Generator]:
    key = zlib.crc32(stage.encode())
    return [
        np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(key, i))) for i in numbers
    ]


class Runner(Protocol):
    def batches(self, stage: Stage[D], numbers: range, wanted: Callable[[], int]) -> Iterator[D]:
        """The draws in order of their numbers."""

    def close(self) -> None: ...


class Share(NamedTuple):
    """One runner's part of the machine's spare memory, and of each GPU that it uses."""

    host: float = 1.0
    gpu: float = 1.0


WHOLE = Share()


class LocalRunner:
    def __init__(
        self, pair: Pair, batch_size: int | None, memory_gb: float | None, share: Share = WHOLE
    ):
        self.pair = pair
        self.capacity = batch_size or _fitting_rows(pair, memory_gb, share)

    def batches(self, stage: Stage[D], numbers: range, wanted: Callable[[], int]) -> Iterator[D]:
        while numbers:
            size = even_share(
                min(wanted(), len(numbers)), 1 if stage.task.singly else self.capacity
            )
            yield self.run(stage, numbers[:size])
            numbers = numbers[size:]

    def run(self, stage: Stage[D], numbers: range) -> D:
        """Out of memory, halve the batch from now on. Keyed draws make that change nothing."""
        parts = []
        while numbers:
            some = numbers[: self.capacity]
            try:
                parts.append(stage.run(self.pair, some))
                numbers = numbers[len(some) :]
                continue
            except (RuntimeError, MemoryError) as error:
                if not out_of_memory(error):
                    raise
                if len(some) == 1:
                    message = f"one sequence does not fit in memory: {first_line(error)}"
                    raise RunError(message) from None
            self.capacity = len(some) // 2
            return_freed_memory()
        return stage.task.record.join(parts)

    def close(self) -> None:
        pass


def even_share(draws: int, capacity: int, workers: int = 1) -> int:
    """The size that splits the draws into equal batches, as many for each worker."""
    batches = workers * -(-draws // (capacity * workers))
    return -(-draws // batches)


def _fitting_rows(pair: Pair, memory_gb: float | None, share: Share) -> int:
    stored = any(isinstance(oracle, Recorded) for oracle in pair.oracles)
    rows = LARGEST_BATCH if len(pair.decoders) + stored == 2 else UNBATCHED
    for device in {decoder.device for decoder in pair.decoders}:
        if device.type == "cuda":
            budget = 0.8 * spare_on_gpu(device, share.gpu)
        else:
            budget = 0.5 * spare_on_host() * share.host
            small = _draws_in(CPU_BYTES, pair, device)
            rows = min(rows, max(CPU_ROWS // pair.rows_per_draw, small))
            one_input = sum(x.shared_bytes(0, 0) for x in pair.decoders if x.device == device)
            if one_input * len(pair.prompts) > CPU_INPUTS:
                rows = min(rows, CPU_INPUTS // one_input)
        rows = min(rows, _draws_in(memory_gb * 1e9 if memory_gb else budget, pair, device))
    return max(rows, 1)


def _draws_in(room: float, pair: Pair, device: torch.device) -> int:
    """A batch holds each of its prompts once, and has no more prompts than draws."""
    decoders = [decoder for decoder in pair.decoders if decoder.device == device]
    prompt = sum(x.shared_bytes(pair.longest_prompt, pair.length) for x in decoders)
    row = sum(x.row_bytes(pair.longest_prompt + pair.length) for x in decoders) - prompt
    draw = pair.rows_per_draw * row
    return int(max((room - len(pair.prompts) * prompt) // draw, room // (draw + prompt)))
