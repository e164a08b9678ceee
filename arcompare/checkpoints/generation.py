"""What `generate` does with a model when it is told nothing, read from its generation config."""

import json
import re
from typing import Any

from transformers import GenerationConfig

Defaults = dict[str, Any]

# These make the next token's distribution, through transformers' logits processors.
PROCESSED = frozenset(
    {
        *("repetition_penalty", "encoder_repetition_penalty", "sequence_bias", "bad_words_ids"),
        *("no_repeat_ngram_size", "encoder_no_repeat_ngram_size", "min_length", "min_new_tokens"),
        *("forced_bos_token_id", "forced_eos_token_id", "exponential_decay_length_penalty"),
        *("suppress_tokens", "begin_suppress_tokens", "remove_invalid_values"),
        *("top_h", "typical_p", "epsilon_cutoff", "eta_cutoff", "watermarking_config"),
    }
)
SAMPLING = ("do_sample", "temperature", "top_k", "top_p", "min_p")
# These do nothing to greedy decoding.
OF_SAMPLING = {*SAMPLING[1:], "top_h", "typical_p", "epsilon_cutoff", "eta_cutoff"}
LIMITS = ("max_new_tokens", "max_length")
# These change how fast it runs, what it returns, or how long an output may be, which is `length`.
_IDLE = re.compile(
    r"_.*|output_.*|return_.*|num_return_sequences|transformers_version|renormalize_logits"
    r"|.*(cache|compile|assistant|lookup|lookbehind|batching|speculation).*|use_mtp|low_memory"
    r"|max_(length|new_tokens|matching_ngram_size)|prefill_chunk_size"
    r"|(bos|eos|pad|decoder_start)_token_id"
)
# Whisper's own: those that make its decoder's start, which is compared, or that serve timestamps.
_OF_WHISPER = re.compile(
    r"(lang|task)_to_id|forced_decoder_ids|is_multilingual|(no_timestamps|prev_sot)_token_id"
    r"|alignment_heads|max_initial_timestamp_index"
)
_OF_BEAMS = ("length_penalty", "early_stopping", "num_beam_groups", "diversity_penalty")
_UNSET = GenerationConfig._get_default_generation_params() | {"min_p": 0.0, "guidance_scale": 1}


def read_defaults(generation: Any) -> Defaults:
    """Those that bear on the output and are not transformers' own, as plain values.

    A setting of transformers that is not known here is kept, so that it gets named.
    """
    known = vars(GenerationConfig()).keys()
    values = _plain(generation)
    beams = (values.get("num_beams") or 1) > 1
    return {
        key: value
        for key, value in values.items()
        if key in known and not _is_idle(key, value) and (beams or key not in _OF_BEAMS)
        if value not in (None, [], _UNSET.get(key, 0))
    }


def read_others(generation: Any) -> Defaults:
    """What `read_defaults` leaves out and may matter: limits, and a model's or a tool's keys."""
    known = vars(GenerationConfig()).keys() - LIMITS
    return {
        key: value
        for key, value in _plain(generation).items()
        if key not in known and not (key.startswith("_") or _OF_WHISPER.fullmatch(key))
        if value is not None and (key, value) != ("return_timestamps", False)
    }


def _plain(generation: Any) -> Defaults:
    return json.loads(json.dumps(generation.to_dict(), default=repr))


def _is_idle(key: str, value: Any) -> bool:
    lossy = key == "assistant_ensemble_weight" or (
        key == "cache_implementation" and "quant" in str(value)
    )
    return bool(_IDLE.fullmatch(key)) and not lossy


def setting(defaults: Defaults, key: str) -> Any:
    """With transformers' own where the model has none: greedy, and a top_k of 50 if sampling."""
    return defaults.get(key, _UNSET.get(key))


def can_be_measured(key: str, value: Any) -> bool:
    """Whether a default can be measured. Beam search, for one, gives no next token's chances."""
    keeps_state = key == "watermarking_config" and "keys" in value  # SynthID
    return (key in PROCESSED or key in SAMPLING) and not keeps_state
