"""A side's processor, which turns sounds and pictures into what its model reads."""

import json
from collections.abc import Sequence
from typing import Any

import transformers

from arcompare.checkpoints.finding.sources import Source
from arcompare.prompts.rendering import beside_template

FILES = ("preprocessor_config.json", "processor_config.json")
PARTS = {"audio": "feature_extractor", "image": "image_processor"}


def split_processor(given: Any) -> tuple[Any, Any]:
    """The tokenizer and the processor in a side's `tokenizer`, which may be either or hold both."""
    if given is None or isinstance(given, str) or hasattr(given, "get_vocab"):
        return given, None
    if not isinstance(given, transformers.ProcessorMixin):
        prepares = transformers.FeatureExtractionMixin, transformers.ImageProcessingMixin
        return (None, given) if isinstance(given, prepares) else (given, None)
    tokenizer = getattr(given, "tokenizer", None)
    return tokenizer and beside_template(tokenizer, getattr(given, "chat_template", None)), given


def load_processor(places: Sequence[Any], kinds: frozenset[str], trust_remote_code: bool) -> Any:
    """From the first place that has one, which may be a loaded processor. None if none has.

    For a model that reads no text it is only the part for sounds or pictures.
    """
    for place in places:
        if not isinstance(place, Source):
            return place if "text" in kinds else getattr(place, PARTS[min(kinds)], place)
        if not place.gguf_file and any(map(place.has, FILES)):
            name = "FeatureExtractor" if "audio" in kinds else "ImageProcessor"
            auto = getattr(transformers, f"Auto{'Processor' if 'text' in kinds else name}")
            return auto.from_pretrained(
                place.place, trust_remote_code=trust_remote_code, **place.options
            )
    return None


def settings_of(processor: Any) -> str:
    """All that its features depend on beside the input."""

    def plain(value: Any) -> Any:
        if hasattr(value, "to_dict"):
            return value.to_dict()
        return value.tolist() if hasattr(value, "tolist") else type(value).__name__

    parts = [processor, *(getattr(processor, name, None) for name in PARTS.values())]
    return json.dumps([x for x in parts if hasattr(x, "to_dict")], sort_keys=True, default=plain)
