"""Which of text, "audio" and "image" a model takes, and the class that loads it."""

import inspect
from collections.abc import Collection
from typing import Any

import transformers

from arcompare.errors import InputError

# The first that knows the architecture loads it.
CAUSAL = ("AutoModelForCausalLM", "AutoModelForImageTextToText", "AutoModelForMultimodalLM")
WITH_ENCODER = ("AutoModelForSeq2SeqLM", "AutoModelForSpeechSeq2Seq", CAUSAL[1])

TEXT = frozenset({"text"})
PICTURES = frozenset({"pixel_values", "flattened_patches", "image_patches"})
SOUNDS = frozenset({"input_features", "input_values", "inputs"})
# Their processors build a decoder's prompt, from settings that there is no way to give here.
OWN_PROMPTS = ("canary", "cohere_asr", "udop")


def has_encoder(config: Any) -> bool:
    return bool(getattr(config, "is_encoder_decoder", False))


def auto_class(config: Any, pictures: bool = False) -> Any:
    """Of some vision-language models, the causal LM is only the half that reads text."""
    causal = (*CAUSAL[1:], *CAUSAL) if pictures else CAUSAL
    names = WITH_ENCODER if has_encoder(config) else causal
    own_code = getattr(config, "auto_map", None) or {}
    for name in names:
        auto = getattr(transformers, name, None)
        if auto and (name in own_code or type(config) in auto._model_mapping):
            return auto
    return getattr(transformers, names[0])  # which says what is wrong


def class_of(config: Any, loaded: Any) -> Any:
    """None for a model with code of its own that is not loaded yet."""
    if loaded is not None:
        return type(loaded)
    found = auto_class(config, pictures=True)._model_mapping.get(type(config), None)
    return found[0] if isinstance(found, tuple | list) else found


def kinds_taken(config: Any, loaded: Any) -> frozenset[str]:
    if has_encoder(config):
        kind = class_of(config, loaded)
        main = getattr(kind, "main_input_name", "input_ids")
        if main in SOUNDS:
            return frozenset({"audio"})
        reads = main not in PICTURES or "input_ids" in _arguments(kind)
        return _those_true(text=reads, image=PICTURES & _arguments(kind))
    may_see = type(config) in transformers.AutoModelForImageTextToText._model_mapping
    accepts = _arguments(class_of(config, loaded)) if may_see or loaded is not None else set()
    hears = getattr(config, "audio_config", None) or accepts & SOUNDS - {"inputs"}
    return _those_true(text=True, image=PICTURES & accepts, audio=hears)


def _those_true(**kinds: object) -> frozenset[str]:
    return frozenset(kind for kind, taken in kinds.items() if taken)


def require_usual_decoding(config: Any, loaded: Any, role: str, given: Collection[str]) -> None:
    """What is measured must be what `generate` would feed the model, `given` such inputs."""
    if "audio" in given and not has_encoder(config):
        raise InputError(
            f"the {role} is a causal LM that hears, and only encoder-decoder models are measured "
            "on sounds; to measure it on the text alone, leave the sounds out"
        )
    family, kind = config.model_type, class_of(config, loaded)
    usual = transformers.GenerationMixin.generate
    own = getattr(kind, "generate", usual) is not usual and family != "whisper"
    if own or family.startswith(OWN_PROMPTS):
        raise InputError(
            f"the {role} is of the family {family}, which begins or makes its outputs in a way of "
            "its own; it cannot be measured with inputs"
        )
    if getattr(config, "attention_type", None) == "block_sparse":
        raise InputError(
            f"the {role}'s block-sparse encoder changes for good at its first short input, so it "
            'is no fixed distribution; set attention_type="original_full" in its config'
        )


def _arguments(kind: Any) -> set[str]:
    return set(inspect.signature(kind.forward).parameters) if kind else set()
