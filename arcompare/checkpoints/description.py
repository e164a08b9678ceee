"""What can be known of a language model without loading its weights."""

import inspect
import json
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from transformers import AutoConfig, GenerationConfig

from arcompare.checkpoints import gguf
from arcompare.checkpoints.adapters.peft_models import innermost
from arcompare.checkpoints.finding.bases import base_and_adapters, given_adapters, holds_both
from arcompare.checkpoints.finding.sources import Source, blaming, find_source
from arcompare.checkpoints.finding.unread import listing, other_weights
from arcompare.checkpoints.finding.weight_files import adapter_files, model_files
from arcompare.checkpoints.gguf.files import shard_names
from arcompare.checkpoints.inputs import kinds
from arcompare.checkpoints.inputs.processors import load_processor, split_processor
from arcompare.checkpoints.library_warnings import noting_changes, silently
from arcompare.checkpoints.pretrained import skeleton
from arcompare.checkpoints.tokenizers.loading import has_tokenizer, load_tokenizer
from arcompare.checkpoints.weights.accounting import scoring_head
from arcompare.errors import InputError
from arcompare.settings.schema import SideSettings
from arcompare.system.notices import collecting, notify


@dataclass(frozen=True)
class Checkpoint:
    weights: Any  # a Source, a loaded model, or None for a server
    adapters: tuple[Source, ...]  # each on top of those before it
    config: Any
    tokenizer: Any
    stop: frozenset[int]  # from the tokenizer and the configs, in this model's own ids
    start: int | None
    notices: tuple[str, ...] = ()
    grown_to: int = 0  # the size of the adapters' tokenizer, if it outgrew the base
    generation: Any = None  # the GenerationConfig that generate() would use, if there is a model
    takes: frozenset[str] = kinds.TEXT  # of "text", "audio" and "image"
    has_encoder: bool = False
    processors: tuple[Any, ...] = ()  # the one that was given, or the places where one may be
    trusts_code: bool = False
    gets_pictures: bool = False  # in this run, so its vision tower must be loaded

    def processor(self, name: str) -> Any:
        with blaming(f"{name}.tokenizer"):
            return load_processor(self.processors, self.takes, self.trusts_code)

    def require_usual_decoding(self, name: str, given: set[str]) -> None:
        kinds.require_usual_decoding(self.config, _loaded(self.weights), name, given & self.takes)

    def skeleton(self) -> Any:
        """A model with the layers and shapes that loading will give, for which no weight is read.

        None where only loading tells: an adapter, a quantizer or a model's own code may alter them.
        """
        if self.weights is None or self.adapters:
            return None
        if not isinstance(self.weights, Source):
            return innermost(self.weights)
        configs = self.config, self.config.get_text_config()
        if any(
            getattr(x, key, None) for x in configs for key in ("quantization_config", "auto_map")
        ):
            return None
        with suppress(Exception), silently():  # loading will say what is wrong
            return skeleton(self.config, pictures=self.gets_pictures)
        return None

    @property
    def files(self) -> tuple[str, ...]:
        """The files of weights that will be read. An adapter's are named with their folder."""
        names = []
        if isinstance(source := self.weights, Source) and source.gguf_file:
            names += [Path(name).name for name in shard_names(source)]
        elif isinstance(source, Source):
            names += map(source.inside, model_files(source, self.config))
        for adapter in self.adapters:
            folder = Path(adapter.place).name
            names += [f"{folder}/{adapter.inside(name)}" for name in adapter_files(adapter)]
        return tuple(names)

    @property
    def commits(self) -> dict[str, str]:
        """What each hub id stood for: "path", "adapter", and then "adapter.2" and so on."""
        parts = {"path": self.weights} | {
            f"adapter.{number}" if number > 1 else "adapter": adapter
            for number, adapter in enumerate(self.adapters, 1)
        }
        sources = {part: x for part, x in parts.items() if isinstance(x, Source)}
        return {part: commit for part, source in sources.items() if (commit := source.commit)}

    @property
    def context(self) -> int | None:
        if self.config is None:
            return None
        config = self.config.get_text_config()
        rope = getattr(config, "rope_parameters", None) or {}
        # Past this, LongRoPE changes the meaning of every earlier position, cached or not.
        if rope.get("rope_type") == "longrope" and "original_max_position_embeddings" in rope:
            return int(rope["original_max_position_embeddings"])
        names = ["max_position_embeddings", "max_seq_len"]
        if self.has_encoder:
            names[:0] = "max_target_positions", "max_decoder_position_embeddings"
        return next((n for name in names if (n := getattr(config, name, 0) or 0) > 0), None)


def inspect_checkpoint(
    side: SideSettings, name: str, tokenizers: dict[Hashable, Any]
) -> Checkpoint:
    """`tokenizers` holds those that have been loaded, which can take seconds each."""
    given, processor = split_processor(side.tokenizer)
    side = replace(side, tokenizer=given)
    weights, adapters = side.path, given_adapters(side, name)
    with collecting() as of_model, blaming(f"{name}.path"), noting_changes(f"the {name}"):
        if isinstance(weights, str):
            where = side.revision, side.gguf_file, side.subfolder
            source = find_source(weights, f"{name}.path", *where)
            weights, adapters = base_and_adapters(source, adapters, name)
        config, generation = _configs(weights, side, name)
        derived = None if generation else _derived_generation(weights, config)
        _notify_of_unread(weights, adapters, config, name)
    with collecting() as of_tokenizer, blaming(f"{name}.tokenizer"), noting_changes(f"the {name}"):
        homes = _homes(weights)
        places = [*reversed(adapters), *homes]
        tokenizer = load_tokenizer(side, name, places, config, tokenizers)
        grown_to = _grown_to(tokenizer, side, name, homes, config) if adapters else 0
        if isinstance(given, str):
            places = [find_source(given, f"{name}.tokenizer"), *places]

    configs = [generation, config, config and config.get_text_config()]
    stop = token_ids([tokenizer, *configs], "eos_token_id")
    starts = token_ids([tokenizer, *configs], "bos_token_id") or stop
    return Checkpoint(
        weights,
        adapters,
        config,
        tokenizer,
        stop=frozenset(stop),
        start=next(iter(starts), None),
        notices=(*of_model, *of_tokenizer),
        grown_to=grown_to,
        generation=generation or derived,
        takes=kinds.kinds_taken(config, _loaded(weights)) if config else kinds.TEXT,
        has_encoder=kinds.has_encoder(config),
        processors=(*places,) if processor is None else (processor,),
        trusts_code=bool(side.trust_remote_code),
    )


def _loaded(weights: Any) -> Any:
    return None if isinstance(weights, Source) else innermost(weights)


def _notify_of_unread(weights: Any, adapters: Sequence[Source], config: Any, name: str) -> None:
    read = {adapter: adapter_files(adapter) for adapter in adapters}
    if isinstance(weights, Source) and not weights.gguf_file:
        read[weights] = [*model_files(weights, config), *read.get(weights, ())]
    for source, files in read.items():
        # A folder with both a model and an adapter has a notice of its own, or was given as one.
        both = [*model_files(source, None), *adapter_files(source)] if holds_both(source) else []
        if files and (unread := other_weights(source, files, both)):
            notify(
                f"the {name}'s folder {source} is read from {listing(files)}; it also holds other "
                f"weights, which are not read: {listing(unread)}"
            )


def _configs(weights: Any, side: SideSettings, name: str) -> tuple[Any, Any]:
    """The model's config and its generation config, either of which may be None."""
    if weights is None:
        return None, None
    if not isinstance(weights, Source):
        if head := scoring_head([type(innermost(weights)).__name__]):
            raise InputError(f"the {name} is {head}; give a causal LM")
        if _hides_encoder(weights):
            raise InputError(
                f"the {name} takes decoder_input_ids, but its config does not say that it is an "
                "encoder-decoder model"
            )
        return weights.config, getattr(weights, "generation_config", None)
    if weights.gguf_file:
        return gguf.read_configs(weights, name)
    config = _config(weights, side, name)
    if not weights.file("generation_config.json"):
        return config, None
    return config, GenerationConfig.from_pretrained(weights.place, **weights.options)


def _hides_encoder(model: Any) -> bool:
    """Given only `input_ids`, some of these make up their decoder's input and run all the same."""
    takes = inspect.signature(type(innermost(model)).forward).parameters
    return "decoder_input_ids" in takes and not kinds.has_encoder(model.config)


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
        if not source.is_local:
            raise InputError(
                f"{name}.path: no such folder, and no config.json to be had from the hub: "
                f"{source} (a GGUF repository needs {name}.gguf_file)"
            )
        raise InputError(f"{name}.path: {source} holds no model: it has no config.json")
    return AutoConfig.from_pretrained(
        source.place, trust_remote_code=side.trust_remote_code, **source.options
    )


def _homes(weights: Any) -> list[Source]:
    """Where the model's own tokenizer may be: with its weights, above them, or at its origin."""
    if isinstance(weights, Source):
        return [weights, *([replace(weights, subfolder=None)] if weights.subfolder else [])]
    if weights is None or not (origin := getattr(weights.config, "_name_or_path", None)):
        return []
    try:
        return [source] if has_tokenizer(source := Source(origin)) else []
    except Exception:  # a folder that is gone is taken for a hub id, which fails in many ways
        return []


def _grown_to(
    tokenizer: Any, side: SideSettings, name: str, homes: list[Source], config: Any
) -> int:
    """Some bases have more tokens than rows themselves, and were not resized for those."""
    rows = config and getattr(config.get_text_config(), "vocab_size", None)
    if side.tokenizer or not tokenizer or not rows or len(tokenizer) <= rows:
        return 0
    with collecting():  # this one is not used
        original = load_tokenizer(side, name, homes, config, {})
    return len(tokenizer) if original and len(tokenizer) > len(original) else 0


def token_ids(holders: list[Any], attribute: str) -> list[int]:
    values = (getattr(holder, attribute, None) for holder in holders)
    return [i for v in values if v is not None for i in (v if isinstance(v, list | tuple) else [v])]
