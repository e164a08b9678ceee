"""A GGUF file as a transformers model, built from the file's own keys and tensors."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from transformers import GenerationConfig

from arcompare.checkpoints.finding.sources import Source
from arcompare.checkpoints.gguf.configs import build_config, require_a_model, unread_keys
from arcompare.checkpoints.gguf.files import Unreadable, read_contents, read_metadata
from arcompare.checkpoints.gguf.keys import Keys
from arcompare.checkpoints.gguf.special import Special
from arcompare.checkpoints.gguf.tokenizer import build_tokenizer
from arcompare.checkpoints.gguf.weights import load_model
from arcompare.checkpoints.weights.placement import Placement
from arcompare.errors import InputError
from arcompare.system.notices import notify

# The keys under general.sampling, and transformers' names for them.
SAMPLING = {
    "temp": "temperature",
    "top_k": "top_k",
    "top_p": "top_p",
    "min_p": "min_p",
    "penalty_repeat": "repetition_penalty",
}


def read_configs(source: Source, name: str) -> tuple[Any, Any]:
    """The model's config, and a generation config with its start and stop ids and defaults."""
    with _refusing(f"{name}.path"):
        contents = read_contents(source)
        require_a_model(contents)
        special = Special(contents.metadata)
        ids = {"bos_token_id": special.start, "eos_token_id": special.stated("eos")}
        config = build_config(Keys(contents), ids | {"pad_token_id": None})
    if unread := list(unread_keys(contents)):
        notify(f"the {name}'s GGUF file has keys that are not used: {', '.join(unread)}")
    ends = {"bos_token_id": special.start, "eos_token_id": special.stops or None}
    return config, GenerationConfig(**ends, **_sampling(contents.metadata))


def read_tokenizer(source: Source, name: str) -> Any:
    """One that gives llama.cpp's ids, or None if the file has no vocabulary."""
    with _refusing(f"the {name}'s GGUF file", f"; set {name}.tokenizer to its source's folder"):
        metadata = read_metadata(source)
        tokenizer = build_tokenizer(metadata)
    if metadata.get("tokenizer.ggml.model") == "gpt2" and not metadata.get("tokenizer.ggml.pre"):
        notify(
            f"the {name}'s GGUF file lacks tokenizer.ggml.pre, so text is split by llama.cpp's "
            f"default rule; set {name}.tokenizer to split it as the model was trained"
        )
    return tokenizer


def load_weights(source: Source, config: Any, name: str, placement: Placement) -> Any:
    """The model, and transformers' report of missing and unexpected weights."""
    with _refusing(f"{name}.path"):
        keys = Keys(read_contents(source))
        build_config(keys, {})  # ticks off the tensors that the config holds
        return load_model(keys, config, placement)


def _sampling(metadata: dict[str, Any]) -> dict[str, Any]:
    """The file holds float32, so 0.7 comes back as 0.699999988 unless it is rounded."""
    stated = {name: metadata.get(f"general.sampling.{key}") for key, name in SAMPLING.items()}
    values = {name: type(x)(f"{x:.7g}") for name, x in stated.items() if isinstance(x, int | float)}
    if values.get("temperature", 1) <= 0:  # which llama.cpp takes for greedy
        return {"do_sample": False, "repetition_penalty": values.get("repetition_penalty")}
    if "top_k" in values:
        values["top_k"] = max(values["top_k"], 0)
    return values | {"do_sample": True} if values else {}


@contextmanager
def _refusing(subject: str, advice: str = "") -> Iterator[None]:
    try:
        yield
    except Unreadable as reason:
        raise InputError(f"{subject} {reason}{advice}") from None
