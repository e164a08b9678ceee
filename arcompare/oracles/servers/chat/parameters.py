"""What each parameter of a request does to its reply. One that is not here may do anything."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

# What a request to an endpoint must be left to say, beside the sampler's fields.
OURS = {"model", "messages", "tools", "chat_template_kwargs", "chat_template", "seed", "stream"}
OURS |= {"max_tokens", "max_completion_tokens", "max_new_tokens", "n_predict", "min_tokens"}
OURS |= {"logprobs", "top_logprobs", "n", "best_of", "echo", "stop", "stop_token_ids", "ignore_eos"}
OURS |= {"add_generation_prompt", "continue_final_message"}
# Routing, billing, caching, and what is shown beside the tokens.
HARMLESS = frozenset(
    {
        *("model", "provider", "service_tier", "priority", "timeout", "keep_alive", "id_slot"),
        *("user", "safety_identifier", "metadata", "store", "request_id", "rid", "session_id"),
        *("cache_prompt", "cache_salt", "prompt_cache_key", "prompt_cache_retention"),
        *("stream", "stream_options", "stream_interval", "usage", "timings_per_token"),
        *("logprobs", "top_logprobs", "prompt_logprobs", "flat_logprobs", "n_probs"),
        *("return_tokens", "return_token_ids", "return_tokens_as_token_ids", "detokenize"),
        *("skip_special_tokens", "spaces_between_special_tokens", "include_stop_str_in_output"),
        *("no_stop_trim", "output_kind", "output_text_buffer_length", "skip_clone"),
        *("skip_reading_prefix_cache", "routed_experts_prompt_start", "use_cache", "pad_token_id"),
        *("_real_n", "_eos_token_id", "_all_stop_token_ids", "_watermarking_skipped"),
        *("num_return_sequences", "return_dict_in_generate", "output_scores", "output_logits"),
    }
)
# Each of these changes what is drawn in a known way, unless it has this value.
RESHAPING: dict[str, Any] = {
    **dict.fromkeys(("presence_penalty", "frequency_penalty", "min_tokens", "mirostat"), 0),
    **dict.fromkeys(("repeat_penalty", "repetition_penalty", "typical_p", "best_of"), 1),
    **dict.fromkeys(("use_beam_search", "echo", "ignore_eos"), False),
    **dict.fromkeys(("stop", "stop_token_ids", "logit_bias", "bad_words", "allowed_token_ids")),
    **dict.fromkeys(("grammar", "json_schema", "structured_outputs", "guided_json")),
    "response_format": {"type": "text"},
}
# Others that servers take, with the values at which they do nothing.
IDLE: dict[str, tuple[Any, ...]] = {
    **dict.fromkeys(("min_new_tokens", "no_repeat_ngram_size", "dynatemp_range", "top_a"), (0,)),
    **dict.fromkeys(("dry_multiplier", "xtc_probability"), (0,)),
    **dict.fromkeys(("num_beams", "length_penalty"), (1,)),
    **dict.fromkeys(("watermarking", "early_stopping", "think", "enable_thinking"), (False,)),
    "tool_choice": ("auto",),
    "parallel_tool_calls": (True,),
    "include_reasoning": (True,),
    "modalities": (["text"],),
    "reasoning_effort": ("none",),
    "reasoning": ({"effort": "none"}, {"enabled": False}),
    "thinking": ({"type": "disabled"},),
}


class Unused(NamedTuple):
    """The names of the parameters that may have an effect, and that no local side is given."""

    reshaping: tuple[str, ...]
    unknown: tuple[str, ...]


def unused_among(parameters: Mapping[str, Any], used: Collection[str]) -> Unused:
    names = [
        name
        for name, value in parameters.items()
        if name not in used and name not in HARMLESS and not _is_idle(name, value)
    ]
    return Unused(
        tuple(name for name in names if name in RESHAPING),
        tuple(name for name in names if name not in RESHAPING),
    )


def _is_idle(name: str, value: Any) -> bool:
    if value in (None, "", [], {}):
        return True
    idle = (RESHAPING[name],) if name in RESHAPING else IDLE.get(name, ())
    if isinstance(value, str):  # a table's cells are text
        with suppress(ValueError):
            value = {"true": True, "false": False}.get(value.lower(), value)
            value = float(value)
    return value in idle
