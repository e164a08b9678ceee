"""Finished batches on disk, so that a run can go on from where it ended.

The file is HEADER and then records: a length and a CRC-32 (little-endian, 8 and 4 bytes), then that
many bytes of safetensors whose keys are "stage/column". A stage's records are in order of draws.
"""

import os
import struct
import zlib
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
from safetensors.numpy import load, save

from arcompare.errors import InputError, RunError
from arcompare.estimators.draws import Columns, Draws
from arcompare.estimators.protocols import D, Task
from arcompare.system.files import FORMAT, replace_file

HEADERS = tuple(f"arcompare journal, format {n}\n".encode() for n in range(1, FORMAT + 1))
HEADER = HEADERS[-1]
FRAME = struct.Struct("<QI")


class Journal:
    def __init__(self, path: Path):
        """Reads up to the first torn or damaged record. Those after it will be drawn again."""
        self.path = path
        self.outdated = False  # its draws rest on replies that are now read otherwise
        if not path.exists():
            replace_file(path, HEADER)
        data = path.read_bytes()
        if len(data) < len(HEADER) and HEADER.startswith(data[:-1]):  # torn within the header
            replace_file(path, data := HEADER)
        if not data.startswith(HEADERS):
            raise InputError(f"{path} is not a journal of format {FORMAT} or older")
        self.stages, self.end = read_records(data)

    @property
    def sequences(self) -> int:
        """The draws that it held when it was opened."""
        batches = (columns for stage in self.stages.values() for columns in stage)
        return sum(len(next(iter(columns.values()))) for columns in batches)

    def batches(self, task: Task[D], again: Callable[[range], D]) -> list[D]:
        """If they are outdated, each is made `again` from its numbers. The file stays as it is."""
        done, found = 0, []
        for columns in self.stages[task.stage]:
            numbers = range(done, done := done + len(next(iter(columns.values()))))
            found.append(again(numbers) if self.outdated else task.record(**columns))
        return found

    def append(self, stage: str, draws: Draws) -> None:
        columns = vars(draws).items()
        payload = save({f"{stage}/{key}": np.ascontiguousarray(x) for key, x in columns})
        try:
            with self.path.open("r+b") as file:
                file.write(HEADER)  # the record may have columns that an older format lacks
                file.truncate(self.end)
                file.seek(self.end)
                file.write(FRAME.pack(len(payload), zlib.crc32(payload)) + payload)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise RunError(f"cannot write {self.path}: {error.strerror}") from error
        self.end += FRAME.size + len(payload)


def read_records(data: bytes) -> tuple[dict[str, list[Columns]], int]:
    """Each stage's batches up to the first torn or damaged record, and where that begins."""
    stages: dict[str, list[Columns]] = defaultdict(list)
    end = len(HEADER)
    while (start := end + FRAME.size) <= len(data):
        size, checksum = FRAME.unpack_from(data, end)
        payload = data[start : start + size]
        if not size or len(payload) < size or zlib.crc32(payload) != checksum:
            break
        columns = load(payload)
        stage = next(iter(columns)).split("/")[0]
        stages[stage].append({key.split("/")[1]: x for key, x in columns.items()})
        end = start + size
    return stages, end
