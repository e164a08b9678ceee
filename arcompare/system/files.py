"""The package's own files: where the shipped ones are, and how the stored ones are written."""

import os
from pathlib import Path

from arcompare.errors import InputError

FORMAT = 4
BUNDLED = "bundled:"  # before the name of a model or a behaviour that ships here
_PACKAGE = Path(__file__).parents[1]


def shipped(folder: str) -> Path:
    """`configs` or `models`: inside the package when installed, beside it in a checkout.

    The guide's examples import this, so it keeps its name and place.
    """
    return _PACKAGE / folder if (_PACKAGE / folder).is_dir() else _PACKAGE.parent / folder


def check_format(record: object, path: Path) -> None:
    version = record.get("format") if isinstance(record, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path} was not written by arcompare: it has no format version")
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, newer than {FORMAT}; upgrade arcompare")


def replace_file(path: Path, content: str | bytes) -> None:
    """After a crash or a full disk, `path` holds the old content or the new, whole."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode(errors="replace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def in_units(nbytes: float) -> str:
    size, unit = (1e9, "GB") if nbytes >= 1e9 else (1e6, "MB") if nbytes >= 1e5 else (1e3, "kB")
    return f"{nbytes / size:,.1f} {unit}"
