"""The ways to give one clip or picture: a path, a data URL, bytes, an array or a PIL image."""

import base64
import os
import re
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any
from urllib.parse import unquote_to_bytes, urlsplit
from urllib.request import url2pathname

from arcompare.errors import InputError
from arcompare.prompts.media import AUDIO, IMAGE, NOUNS, Media, Spool, format_of
from arcompare.prompts.sounds import as_wav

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
        from arcompare.prompts.pictures import as_png

        return as_png(value, name)
    if kind == AUDIO and hasattr(value, "get_all_samples"):  # torchcodec's, as `datasets` gives
        samples = value.get_all_samples()
        return as_wav(samples.data, samples.sample_rate, name)
    if kind == AUDIO and has_rate(value):
        array, rate = value[::-1] if isinstance(value[0], Real) else value
        return as_wav(array, rate, name)
    if kind == AUDIO and (isinstance(value, list) or hasattr(value, "ndim")):
        return as_wav(value, rate, name)
    other = "an array with its rate" if kind == AUDIO else "a PIL image"
    raise InputError(f"{name} must be a path, a data URL or {other}, not {value!r:.60}")
