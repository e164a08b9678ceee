"""A side's tokenizer. Two sides with the same one load it once."""

import hashlib
import json
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

from transformers import AutoTokenizer

from arcompare.checkpoints import gguf
from arcompare.checkpoints.finding.sources import Source, find_source
from arcompare.checkpoints.finding.weight_files import WEIGHT_SUFFIXES
from arcompare.errors import InputError
from arcompare.prompts.rendering import beside_template
from arcompare.settings.schema import SideSettings
from arcompare.system.notices import notify

TOKENIZER_FILES = ("tokenizer.json", "tokenizer_config.json", "tokenizer.model", "vocab.json")
_VOCABULARY = re.compile(r"tekken.*\.json|vocab\.txt|.*\.(model(\.v\w+)?|spm|tiktoken)")
OPTIONAL_FILES = (
    *TOKENIZER_FILES[:2],
    *("chat_template.jinja", "special_tokens_map.json", "added_tokens.json"),
)
PROCESSOR_FILES = ("processor_config.json", "chat_template.json")
SELF_DESCRIBING = ("config.json", "tokenizer_config.json", "tokenizer.json")
WEIGHTS = (*WEIGHT_SUFFIXES, ".index.json")
READ_APART = ("config.json", "generation_config.json")
OF_WEIGHTS = ("quantization_config", "dtype", "torch_dtype")  # in a config
LARGEST = 2**27  # bytes, of a tokenizer's file


def load_tokenizer(
    side: SideSettings,
    name: str,
    places: list[Source],
    config: Any,
    loaded: dict[Hashable, Any],
) -> Any:
    """The one that was given, or else the first in `places`."""
    if side.tokenizer is not None and not isinstance(side.tokenizer, str):
        return side.tokenizer
    if side.tokenizer:
        places = [find_source(side.tokenizer, f"{name}.tokenizer")]
    for source in places:
        if source.gguf_file:
            return gguf.read_tokenizer(source, name)
        if has_tokenizer(source):
            # A bare tokenizer.model does not say which class reads it. The model's config does.
            bare = not any(map(source.file, SELF_DESCRIBING))
            key = name if bare or side.trust_remote_code else _cache_key(source)
            if key not in loaded:
                loaded[key] = _read(source, config if bare else None, side)
            return loaded[key]
    if side.tokenizer:
        raise InputError(f"{name}.tokenizer: {side.tokenizer} holds no tokenizer")
    return None


def has_tokenizer(source: Source) -> bool:
    """Without this check, transformers makes up an empty tokenizer for a folder that has none."""
    usual = any(map(source.has, TOKENIZER_FILES))
    return usual or any(map(_VOCABULARY.fullmatch, source.sizes or ()))


def _read(source: Source, config: Any, side: SideSettings) -> Any:
    for name in OPTIONAL_FILES:  # transformers would take a failure of the hub for their absence
        if source.sizes and not source.on_disk(name):
            source.listed(name)
    options = {"config": config, "trust_remote_code": side.trust_remote_code, **source.options}
    place = source.place
    if source.is_local:  # transformers looks for some files only at the top
        place, _ = str(source), options.pop("subfolder", None)
    tokenizer = AutoTokenizer.from_pretrained(place, **options)
    return beside_template(tokenizer, _template_of_processor(source))


def _template_of_processor(source: Source) -> Any:
    """Where a processor would find one, and a tokenizer does not look."""
    for name in PROCESSOR_FILES:
        file = source.listed(name) if source.sizes else source.on_disk(name)
        try:
            if file and (template := json.loads(file.read_bytes()).get("chat_template")):
                return template
        except (ValueError, AttributeError):  # only a chat would need it
            notify(f"{source}/{name} is no JSON object, so no template is read from it")
    return None


def _cache_key(source: Source) -> Hashable:
    """Equal for two sources only if transformers would make the same tokenizer of both.

    It consults the model's config and many optional files, so all but the weights count.
    """
    folder = Path(str(source))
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
