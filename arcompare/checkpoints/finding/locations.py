"""What a path that a user types stands for: a bundled model, a file or folder, or a hub id."""

import os
import re
from pathlib import Path

from arcompare.errors import InputError
from arcompare.system.files import BUNDLED, shipped

_HUB_ID = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?", re.ASCII)


def locate(path: str, key: str) -> Path | str:
    """The file or folder that exists at `path`, or else `path` as a hub id if it can be one."""
    if path.startswith(BUNDLED):
        names = sorted(file.parent.name for file in shipped("models").glob("*/*.safetensors"))
        if (name := path.removeprefix(BUNDLED)) not in names:
            raise InputError(
                f"{key}: there is no {path}; the bundled models are {', '.join(names)}"
            )
        return shipped("models") / name
    if os.path.exists(local := os.path.expanduser(path)):
        return Path(local).absolute()
    is_file = path.lower().endswith((".gguf", ".safetensors", ".bin", ".pt"))
    if is_file or not _HUB_ID.fullmatch(path) or os.path.isdir(path.split("/")[0]):
        raise InputError(f"{key}: no such file or folder: {path}{_hint(path, key)}")
    return path


def _hint(path: str, key: str) -> str:
    side = key.split(".")[0]
    if path.startswith(("http://", "https://")):
        return f"; for a server, type {side}=openai {side}.url=URL"
    return "; to sweep over several, add -m" if "," in path else ""


def portable(path: str) -> str:
    """A path that means the same from any working directory."""
    local = os.path.expanduser(path)
    return os.path.abspath(local) if os.path.exists(local) else path
