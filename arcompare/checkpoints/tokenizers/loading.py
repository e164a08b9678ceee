"""A side's tokenizer. Two sides with the same one load it once."""

import hashlib
import json
from collections.abc import Hashable
from pathlib import Path
from typing import Any

from transformers import AutoTokenizer

from arcompare.checkpoints import gguf
from arcompare.checkpoints.finding.sources import Source, find_source
from arcompare.errors import InputError
from arcompare.settings.schema import SideSettings

TOKENIZER_FILES = ("tokenizer.json", "tokenizer_config.json", "tokenizer.model", "vocab.json")
SELF_DESCRIBING = ("config.json", "tokenizer_config.json", "tokenizer.json")
WEIGHTS = (".safetensors", ".bin", ".pt", ".pth", ".gguf", ".onnx", ".index.json")
READ_APART = ("config.json", "generation_config.json")
OF_WEIGHTS = ("quantization_config", "dtype", "torch_dtype")  # in a config
LARGEST = 2**27  # bytes, of a tokenizer's file


def load_tokenizer(
    side: SideSettings,
    name: str,
    places: list[Source | None],
    config: Any,
    notices: list[str],
    loaded: dict[Hashable, Any],
) -> Any:
    """The one that was given, or else the first in `places`."""
    if side.tokenizer is not None and not isinstance(side.tokenizer, str):
        return side.tokenizer
    if side.tokenizer:
        places = [find_source(side.tokenizer, f"{name}.tokenizer")]
    for source in filter(None, places):
        if source.gguf_file:
            return gguf.read_tokenizer(source, name, notices)
        if _has_tokenizer(source):
            # A bare tokenizer.model does not say which class reads it. The model's config does.
            bare = not any(map(source.file, SELF_DESCRIBING))
            key = name if bare or side.trust_remote_code else _makings(source)
            if key not in loaded:
                loaded[key] = AutoTokenizer.from_pretrained(
                    source.place,
                    config=config if bare else None,
                    trust_remote_code=side.trust_remote_code,
                    **source.options,
                )
            return loaded[key]
    if side.tokenizer:
        raise InputError(f"{name}.tokenizer: {side.tokenizer} holds no tokenizer")
    return None


def _has_tokenizer(source: Source) -> bool:
    """Without this check, transformers makes up an empty tokenizer for a folder that has none."""
    try:
        return any(map(source.file, TOKENIZER_FILES))
    except (OSError, ValueError):  # a loaded model's origin may be gone
        return False


def _makings(source: Source) -> Hashable:
    """Equal for two sources only if transformers would make the same tokenizer of both.

    It consults the model's config and many optional files, so all but the weights count.
    """
    folder = Path(source.place)
    if not (folder / "tokenizer.json").is_file():
        return source
    try:
        config = json.loads((folder / "config.json").read_bytes())
        files = [*folder.iterdir(), *folder.glob("*_templates/*")]
        digests = {file.relative_to(folder): _digest(file) for file in files if _may_matter(file)}
    except (OSError, ValueError):
        return source
    settings = {key: value for key, value in config.items() if key not in OF_WEIGHTS}
    return json.dumps(settings, sort_keys=True), frozenset(digests.items())


def _may_matter(file: Path) -> bool:
    return file.is_file() and file.name not in READ_APART and not file.name.endswith(WEIGHTS)


def _digest(file: Path) -> Hashable:
    return hashlib.sha256(file.read_bytes()).digest() if file.stat().st_size <= LARGEST else file
