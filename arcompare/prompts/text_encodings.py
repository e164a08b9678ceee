"""The one place where a user's file becomes text."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from arcompare.errors import InputError, first_line
from arcompare.system.notices import notify

_GZIP_MARK = b"\x1f\x8b"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CHUNK = 2**20  # bytes; `read` allocates all that it is asked for, however little there is
# UTF-16 of Cyrillic, Greek or Arabic has one of these in every other byte, and may have no zero.
_HIGH_BYTES = re.compile(r"(?:[\x01-\x06][^\x01-\x06]){3,}|(?:[^\x01-\x06][\x01-\x06]){3,}")
# Western text has its accents singly or in twos. Cyrillic, Greek or CJK read as Western has runs.
_NOT_WESTERN = re.compile(r"[À-ÿ]{4}|[^\x00-\x7f]{6}")
_UTF8_OR_SHIFT_JIS = re.compile(
    rb"[\xc2\xc3][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|(?:[\x81-\x9f][\x40-\xfc]){4}"
)


def read_text(path: Path, max_bytes: int, encoding: str | None = None) -> str:
    """The file's text, with every line end as \\n and no byte-order mark."""
    text = read_as_written(path, max_bytes, encoding)
    text = re.sub(r"\r\r?\n?", "\n", text) if "\r\r\n" in text else text
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\n\ufeff", "\n")  # joining files leaves marks at the starts of lines


def read_as_written(path: Path, max_bytes: int, encoding: str | None = None) -> str:
    """The file's text, with its own line ends."""
    data = _read_bytes(path, max_bytes)
    if data.startswith(_GZIP_MARK):
        data = _gunzip(data, path, max_bytes)
    encoding = encoding or _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"prompt_encoding={encoding} is not a known encoding") from None
    except UnicodeDecodeError as error:
        western = None if encoding else _as_western(data)
        if western is None:
            line = data[: error.start].decode(encoding or "utf-8", "replace").count("\n") + 1
            raise InputError(
                f"{path}, line {line}: not valid {encoding or 'UTF-8'} text; "
                "save it as UTF-8 (a prompt file's encoding can be named with prompt_encoding)"
            ) from None
        notify(f"{path.name} is not UTF-8, and was read as Windows-1252")
        text = western
    if (zero := text.find("\0")) >= 0 or _HIGH_BYTES.fullmatch(text, 0, 4096):
        line = text.count("\n", 0, max(zero, 0)) + 1
        raise InputError(f"{path}, line {line}: a control character shows that this is not text")
    return text.lstrip("\ufeff").removesuffix("\x1a")  # Ctrl-Z ends files from DOS tools


def too_large(path: Path, max_bytes: int, unpacked: bool = False) -> InputError:
    when = " when unpacked" if unpacked else ""
    return InputError(f"{path} is larger than the limit of {max_bytes // 2**20} MB{when}")


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            if path.stat().st_size > max_bytes:
                raise too_large(path, max_bytes)
            data = io.BytesIO()
            while data.tell() <= max_bytes and (chunk := file.read(_CHUNK)):  # a pipe has no size
                data.write(chunk)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if data.tell() > max_bytes:
        raise too_large(path, max_bytes)
    return data.getvalue()


def _gunzip(data: bytes, path: Path, max_bytes: int) -> bytes:
    """Unpacks twice: first to measure, keeping nothing, since the declared size may be wrong."""
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            if file.seek(max_bytes + 1) > max_bytes:
                raise too_large(path, max_bytes, unpacked=True)
            file.seek(0)
            return file.read()
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip data is damaged ({first_line(error)})") from None


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark still has zeros in every other byte of its ASCII.
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _as_western(data: bytes) -> str | None:
    """Windows-1252, unless the bytes look like damaged UTF-8 or like another code page."""
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        return None
    return None if _UTF8_OR_SHIFT_JIS.search(data) or _NOT_WESTERN.search(text) else text
