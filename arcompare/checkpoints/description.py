"""What can be known of a language model without loading its weights."""

import json
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from transformers import AutoConfig, GenerationConfig

from arcompare.checkpoints import gguf
from arcompare.checkpoints.finding import mlx
from arcompare.checkpoints.finding.sources import ADAPTER_CONFIG, Source, blaming, find_source
from arcompare.checkpoints.finding.weight_files import WEIGHT_FILES, adapter_files, model_files
from arcompare.checkpoints.gguf.files import shard_names
from arcompare.checkpoints.library_warnings import noting_changes
from arcompare.checkpoints.tokenizers.loading import load_tokenizer
from arcompare.checkpoints.weights.heads import scoring_head
from arcompare.errors import InputError
from arcompare.settings.schema import SideSettings


@dataclass(frozen=True)
class Checkpoint:
    weights: Any  # a Source, a loaded model, or None for a server
    adapter: Source | None
    config: Any
    tokenizer: Any
    stop: frozenset[int]  # from the tokenizer and the configs, in this model's own ids
    start: int | None
    notices: tuple[str, ...] = ()
    generation_stop: frozenset[int] = frozenset()  # those of `stop` at which generate() would end
    grown_to: int = 0  # the size of the adapter's tokenizer, if it outgrew the base
    generation: Any = None  # the GenerationConfig that generate() would use, if there is a model

    @property
    def files(self) -> tuple[str, ...]:
        """The files of weights that will be read. An adapter's are named with their folder."""
        names = []
        if isinstance(source := self.weights, Source) and source.gguf_file:
            names += [Path(name).name for name in shard_names(source)]
        elif isinstance(source, Source):
            names += map(source.inside, model_files(source, self.config))
        if adapter := self.adapter:
            folder = Path(adapter.place).name
            names += [f"{folder}/{adapter.inside(name)}" for name in adapter_files(adapter)]
        return tuple(names)

    @property
    def context(self) -> int | None:
        if self.config is None:
            return None
        config = self.config.get_text_config()
        rope = getattr(config, "rope_parameters", None) or {}
        # Past this, LongRoPE changes the meaning of every earlier position, cached or not.
        if rope.get("rope_type") == "longrope" and "original_max_position_embeddings" in rope:
            return int(rope["original_max_position_embeddings"])
        names = ("max_position_embeddings", "max_seq_len")
        return next((n for name in names if (n := getattr(config, name, 0) or 0) > 0), None)


def inspect_checkpoint(
    side: SideSettings, name: str, tokenizers: dict[Hashable, Any]
) -> Checkpoint:
    """`tokenizers` holds those that have been loaded, which can take seconds each."""
    notices: list[str] = []
    weights, adapter = side.path, _given_adapter(side, name)
    with blaming(f"{name}.path"), noting_changes(f"the {name}", notices):
        if isinstance(weights, str):
            source = find_source(weights, f"{name}.path", side.revision, side.gguf_file)
            weights, adapter = _base_and_adapter(source, adapter, name, notices)
        config, generation = _configs(weights, side, name, notices)
        derived = None if generation else _derived_generation(weights, config)
    with blaming(f"{name}.tokenizer"), noting_changes(f"the {name}", notices):
        home = _home(weights)
        tokenizer = load_tokenizer(side, name, [adapter, home], config, notices, tokenizers)
        grown_to = _grown_to(tokenizer, side, name, home, config) if adapter else 0

    configs = [generation, config, config and config.get_text_config()]
    stop = _token_ids([tokenizer, *configs], "eos_token_id")
    starts = _token_ids([tokenizer, *configs], "bos_token_id") or stop
    ends = (_token_ids([holder], "eos_token_id") for holder in [*configs, tokenizer])
    return Checkpoint(
        weights,
        adapter,
        config,
        tokenizer,
        stop=frozenset(stop),
        start=next(iter(starts), None),
        notices=(*notices,),
        generation_stop=frozenset(next(filter(None, ends), ())),
        grown_to=grown_to,
        generation=generation or derived,
    )


def _given_adapter(side: SideSettings, name: str) -> Source | None:
    if not side.adapter:
        return None
    adapter = find_source(side.adapter, f"{name}.adapter")
    with blaming(f"{name}.adapter"):
        mlx.refuse_adapter(adapter, f"{name}.adapter")
        if not adapter.file(ADAPTER_CONFIG):
            raise InputError(f"{name}.adapter: {side.adapter} has no {ADAPTER_CONFIG}")
    return adapter


def _base_and_adapter(
    source: Source, given: Source | None, name: str, notices: list[str]
) -> tuple[Source, Source | None]:
    """A path may hold a model, an adapter that names its base, or both a model and an adapter."""
    if source.gguf_file:
        return source, given
    marker = source.file(ADAPTER_CONFIG)
    if marker or not source.file("config.json"):
        mlx.refuse_adapter(source, f"{name}.path")
    if not marker:
        return source, given
    if not (source.file("config.json") and any(map(source.has, WEIGHT_FILES))):
        if given:
            raise InputError(f"{name}.path is an adapter already; give its base instead")
        base = _base_of(marker, name)
        if base.file(ADAPTER_CONFIG):
            notices.append(f"{name}.path's base holds another adapter, which is not applied")
        return base, source

    both = f"{name}.path holds both full weights and an adapter"
    if given:
        notices.append(f"{both}; {name}.adapter alone is applied to those weights")
        return source, given
    try:
        base = _base_of(marker, name)
    except InputError:
        base = source
    reading = "those weights" if base == source else f"the base that it names, {base.place}"
    notices.append(
        f"{both}; the adapter is applied to {reading}. To choose, set {name}.path and "
        f"{name}.adapter, or for the full weights alone move {ADAPTER_CONFIG} away"
    )
    return base, source


def _configs(weights: Any, side: SideSettings, name: str, notices: list[str]) -> tuple[Any, Any]:
    """The model's config and its generation config, either of which may be None."""
    if weights is None:
        return None, None
    if not isinstance(weights, Source):
        if head := scoring_head([type(weights).__name__]):
            raise InputError(f"the {name} is {head}; give a causal LM")
        return weights.config, getattr(weights, "generation_config", None)
    if weights.gguf_file:
        return gguf.read_configs(weights, name, notices)
    config = _config(weights, side, name)
    if not weights.file("generation_config.json"):
        return config, None
    return config, GenerationConfig.from_pretrained(weights.place, **weights.options)


def _derived_generation(weights: Any, config: Any) -> Any:
    """From the file itself where there is one, since a config drops its generation settings."""
    if isinstance(weights, Source) and (file := weights.file("config.json")):
        config = json.loads(file.read_bytes())
    try:
        return config and GenerationConfig.from_model_config(config)
    except ValueError:  # settings that generate() itself would refuse
        return GenerationConfig()


def _config(source: Source, side: SideSettings, name: str) -> Any:
    if not source.file("config.json"):
        if not Path(source.place).is_dir():
            raise InputError(
                f"{name}.path: no such folder, and no config.json to be had from the hub: "
                f"{source.place} (a GGUF repository needs {name}.gguf_file)"
            )
        raise InputError(f"{name}.path: {source.place} holds no model: it has no config.json")
    config = AutoConfig.from_pretrained(
        source.place, trust_remote_code=side.trust_remote_code, **source.options
    )
    if getattr(config, "is_encoder_decoder", False):
        raise InputError(f"{name}.path is an encoder-decoder model, not a causal LM")
    return config


def _base_of(adapter_config: Path, name: str) -> Source:
    config = json.loads(adapter_config.read_bytes())
    base = config.get("base_model_name_or_path")
    try:
        return find_source(base or "/no base", f"{name}.path", config.get("revision"))
    except InputError:
        raise InputError(
            f"{name}.path is an adapter whose base ({base}) is not here; "
            f"give the base as {name}.path and the adapter as {name}.adapter"
        ) from None


def _home(weights: Any) -> Source | None:
    """Where the weights are, or where a loaded model came from."""
    if weights is None or isinstance(weights, Source):
        return weights
    origin = getattr(weights.config, "_name_or_path", None)
    return Source(origin) if origin else None


def _grown_to(
    tokenizer: Any, side: SideSettings, name: str, home: Source | None, config: Any
) -> int:
    """Some bases have more tokens than rows themselves, and were not resized for those."""
    rows = config and getattr(config.get_text_config(), "vocab_size", None)
    if side.tokenizer or not tokenizer or not rows or len(tokenizer) <= rows:
        return 0
    original = load_tokenizer(side, name, [home], config, [], {})
    return len(tokenizer) if original and len(tokenizer) > len(original) else 0


def _token_ids(holders: list[Any], attribute: str) -> list[int]:
    values = (getattr(holder, attribute, None) for holder in holders)
    return [i for v in values if v is not None for i in (v if isinstance(v, list | tuple) else [v])]
