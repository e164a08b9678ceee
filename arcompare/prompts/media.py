"""A clip or a picture of a prompt, from a path, a data URL, bytes, an array or a PIL image.

Its bytes stay on disk, and are decoded anew for each use.
"""

import base64
import hashlib
import os
import re
import tempfile
import threading
import weakref
from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote_to_bytes, urlsplit
from urllib.request import url2pathname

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

SUFFIXES = {
    AUDIO: (".wav", ".wave", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".aif", ".aiff"),
    IMAGE: (
        *(".png", ".jpg", ".jpeg", ".jfif", ".webp", ".gif", ".bmp", ".tif", ".tiff"),
        *(".avif", ".ppm", ".pgm", ".pbm"),
    ),
}
RATES = ("sampling_rate", "sample_rate")
ARRAYS = ("array", "raw")  # of `datasets`, and of transformers' pipelines
# Where an object keeps the thing itself: those of `datasets`, OpenAI, Anthropic and transformers.
HOLDERS = (
    *("bytes", *ARRAYS, "image", "audio", "image_url", "audio_url", "input_audio", "source"),
    *("data", "base64", "url", "path"),
)

_URL = re.compile(r"[a-z][a-z0-9+.-]+://", re.IGNORECASE)
_BASE64 = re.compile(r"[A-Za-z0-9+/\s]{64,}={0,2}\s*")


class Media:
    """Two are equal if their bytes are, wherever those lie."""

    def __init__(self, kind: str, name: str, store: "Path | Spooled", digest: str | None = None):
        """`digest` is what an earlier run found, if one did."""
        self.kind, self.name, self._store, self._digest = kind, name, store, digest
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
        if isinstance(self._store, Path):
            return {"path": str(self._store), **described}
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
        store = self._store
        data = _read_file(store, self.name) if isinstance(store, Path) else store.read()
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
    """Where in a spool one input's bytes are."""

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


def kind_of(value: Any) -> str | None:
    """What a value is by its own looks, with no field's name to say so."""
    if isinstance(value, str | os.PathLike):
        name = str(value)
        kinds = (k for k, ends in SUFFIXES.items() if name[-8:].lower().rstrip().endswith(ends))
        return name[5:10] if name.startswith(("data:audio/", "data:image/")) else next(kinds, None)
    if isinstance(value, bytes):
        return next((kind for kind in SUFFIXES if format_of(value, kind)), None)
    if isinstance(value, dict):
        if value.keys() & ARRAYS and value.keys() & RATES:
            return AUDIO
        if value and value.keys() <= {"bytes", "path"}:
            return kind_of(value.get("bytes")) or kind_of(value.get("path"))
    if hasattr(value, "get_all_samples") or has_rate(value):
        return AUDIO
    return IMAGE if hasattr(value, "getexif") else None


def has_rate(value: object) -> bool:
    """Whether it is an array and its rate, in either order."""
    if not isinstance(value, tuple) or len(value) != 2:
        return False
    return any(getattr(x, "ndim", 0) and isinstance(y, Real) for x, y in (value, value[::-1]))


def holder_in(value: Mapping[Any, Any]) -> str | None:
    """A table fills out the keys that are not used with null."""
    return next((key for key in HOLDERS if value.get(key) is not None), None)


def to_media(value: Any, kind: str, source: str, folder: Path, spool: Spool) -> Media:
    """No file is opened yet. A relative path starts from `folder`."""
    about: dict[str, Any] = {}
    while isinstance(value, Mapping) and (key := holder_in(value)):
        about, value = about | {k: x for k, x in value.items() if x is not None}, value[key]
    digest = str(about["sha256"]) if "sha256" in about else None
    unnamed = f"the {NOUNS[kind]} of {source}"

    if isinstance(value, str | os.PathLike):
        text = str(value).strip()
        if (value := _inline(text, unnamed)) is None:
            return Media(kind, str(about.get("name", text)), _path(text, folder, source), digest)
    origin = about.get("path") or getattr(value, "filename", None)
    name = str(about.get("name") or (Path(str(origin)).name if origin else unnamed))
    rate = next((about[key] for key in RATES if key in about), None)
    data = _bytes_of(value, kind, rate, unnamed)
    return Media(kind, name, spool.add(data, unnamed), digest)


def _inline(text: str, name: str) -> bytes | None:
    """The bytes of a data URL, or of bare base64 as Ollama and OpenAI's audio have it."""
    head, _, body = text.partition(",")
    is_url = head.lower().startswith("data:")
    if not is_url and not _BASE64.fullmatch(text):
        return None
    try:
        data = unquote_to_bytes(body if is_url else text)
        if not is_url or head.lower().endswith(";base64"):
            data = base64.b64decode(b"".join(data.split()) + b"==", altchars=b"-_")
    except ValueError:
        if is_url:
            raise InputError(f"{name} is a data URL whose base64 is broken") from None
        return None
    return data if is_url or kind_of(data) else None


def _path(text: str, folder: Path, source: str) -> Path:
    if text.lower().startswith(("file:///", "file://localhost/")):
        text = url2pathname(urlsplit(text).path)
    elif _URL.match(text):
        raise InputError(f"{source}: {text:.100} is not fetched; download it, and give its path")
    path = folder / os.path.expanduser(text)
    if "\\" in text and not os.path.exists(path):  # it was written on Windows
        path = folder / text.replace("\\", "/")
    return path.absolute()


def _bytes_of(value: Any, kind: str, rate: object, name: str) -> bytes:
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value)
    if kind == IMAGE and (hasattr(value, "getexif") or hasattr(value, "ndim")):
        from arcompare.prompts import pictures

        return pictures.as_png(value, name)
    if kind == AUDIO and hasattr(value, "get_all_samples"):  # torchcodec's, as `datasets` gives
        samples = value.get_all_samples()
        return sounds.as_wav(samples.data, samples.sample_rate, name)
    if kind == AUDIO and has_rate(value):
        array, rate = value[::-1] if isinstance(value[0], Real) else value
        return sounds.as_wav(array, rate, name)
    if kind == AUDIO and (isinstance(value, list) or hasattr(value, "ndim")):
        return sounds.as_wav(value, rate, name)
    other = "an array with its rate" if kind == AUDIO else "a PIL image"
    raise InputError(f"{name} must be a path, a data URL or {other}, not {value!r:.60}")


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
