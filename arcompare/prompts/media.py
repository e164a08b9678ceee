"""A clip or a picture of a prompt. Its bytes stay on disk, and are decoded anew for each use."""

import base64
import hashlib
import os
import re
import tempfile
import threading
import weakref
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from arcompare.errors import InputError
from arcompare.prompts import sounds
from arcompare.system.files import replace_file

if TYPE_CHECKING:
    from PIL.Image import Image

AUDIO, IMAGE = "audio", "image"
NOUNS = {AUDIO: "clip", IMAGE: "picture"}
MAX_BYTES = 2**28
KEPT = "media"  # the folder, within a run's or a recording's, for inputs that have no file
# How the files of each format begin.
SIGNATURES = {
    AUDIO: {
        "wav": rb"RIFF....WAVE",
        "flac": b"fLaC",
        "ogg": b"OggS",
        "mp3": sounds.MP3_START,
    },
    IMAGE: {
        **{"png": b"\x89PNG", "jpeg": b"\xff\xd8\xff", "webp": b"RIFF....WEBP"},
        **{"gif": b"GIF8", "bmp": b"BM", "tiff": b"II\\*\0|MM\0\\*"},
    },
}


class Media:
    """Two are equal if their bytes are, wherever those lie."""

    def __init__(self, kind: str, name: str, place: "Path | Spooled", digest: str | None = None):
        """`digest` is what an earlier run found, if one did."""
        self.kind, self.name, self._place, self._digest = kind, name, place, digest
        self._checked = False

    @property
    def digest(self) -> str:
        """The SHA-256 of its bytes."""
        return self._digest or hashlib.sha256(self._read()).hexdigest()

    def check(self) -> None:
        """Refuses, by its name, a file that is missing, broken, huge or changed."""
        if not self._checked:
            self._checked = bool(self.seconds if self.kind == AUDIO else self.picture())

    @cached_property
    def seconds(self) -> float:
        """A clip's length, and 0 for a picture."""
        return sounds.duration(self._read(), self.name) if self.kind == AUDIO else 0.0

    def sound(self, rate: int) -> sounds.Samples:
        """One channel of float32 at this rate."""
        self.check()
        return sounds.decoded(self._read(), self.name, rate)

    def picture(self) -> "Image":
        """In RGB, as a person sees it."""
        from arcompare.prompts import pictures

        return pictures.decoded(self._read(), self.name)

    def plain(self, folder: Path | None = None, inline: bool = True) -> dict[str, str]:
        """What is read as this again, from any working directory.

        One that has no file is written into `folder`, or with none becomes a data URL. If it
        may not be `inline` either, it can only be named.
        """
        described = {"name": self.name, "sha256": self.digest}
        if isinstance(self._place, Path):
            return {"path": str(self._place), **described}
        if folder is None and not inline:
            return described
        data = self._read()
        suffix = format_of(data, self.kind) or "bin"
        if folder is None:
            url = f"data:{self.kind}/{suffix};base64,{base64.b64encode(data).decode()}"
            return {"url": url, **described}
        path = folder.absolute() / KEPT / f"{self.digest[:32]}.{suffix}"
        if not path.is_file():
            path.parent.mkdir(parents=True, exist_ok=True)
            replace_file(path, data)
        return {"path": str(path), **described}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Media) and (self.kind, self.digest) == (other.kind, other.digest)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"<{NOUNS[self.kind]} {self.name}>"

    def _read(self) -> bytes:
        """Every reading must give the bytes of the first, which identify the run."""
        place = self._place
        data = _read_file(place, self.name) if isinstance(place, Path) else place.read()
        if not data:
            raise InputError(f"{self.name} is empty")
        digest = hashlib.sha256(data).hexdigest()
        if self._digest not in (None, digest):
            raise InputError(f"{self.name} has changed since it was first read")
        self._digest = digest
        return data


class Spool:
    """One temporary file for the inputs that came as bytes, so that memory need not hold them."""

    def __init__(self) -> None:
        self.lock = threading.Lock()

    @cached_property
    def file(self) -> Any:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def add(self, data: bytes, name: str) -> "Spooled":
        _check_size(len(data), name)
        with self.lock:
            start = self.file.seek(0, os.SEEK_END)
            self.file.write(data)
        return Spooled(self, start, len(data))


class Spooled:
    def __init__(self, spool: Spool, start: int, size: int):
        self.spool, self.start, self.size = spool, start, size

    def read(self) -> bytes:
        with self.spool.lock:
            self.spool.file.seek(self.start)
            return self.spool.file.read(self.size)

    def __reduce__(self) -> tuple[Any, ...]:
        return _spooled, (self.read(),)


def format_of(data: bytes, kind: str) -> str | None:
    starts = SIGNATURES[kind].items()
    return next((name for name, start in starts if re.match(start, data, re.DOTALL)), None)


def _spooled(data: bytes) -> Spooled:
    return Spool().add(data, "")


def _read_file(path: Path, name: str) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"no such file: {path}")
        _check_size(path.stat().st_size, name)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{name:.200} cannot be read: {error.strerror}") from None


def _check_size(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{name} is larger than the limit of {MAX_BYTES >> 20} MB")
