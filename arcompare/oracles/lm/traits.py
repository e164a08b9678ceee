"""What a model's cache and config say about it, including what a short probe cannot see."""

import math
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers.cache_utils import DynamicCache, DynamicLayer, DynamicSlidingWindowLayer
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from arcompare.oracles.lm.network import Network

# With these set, a token's column in the cache counts, and padding would shift it.
COUNTS_COLUMNS = ("attention_chunk_size", "attn_temperature_tuning", "llama_4_scaling_beta")
EXACT_KERNELS = ("sdpa", "flex_attention", "flash_attention_2", "flash_attention_3")


@dataclass(frozen=True)
class CacheLayout:
    """The model's own KV cache or recurrent state, for one row."""

    layers: int
    token_bytes: int
    state_bytes: int
    plain: bool  # nothing but each token's keys and values

    @classmethod
    def of(cls, cache: Any) -> "CacheLayout":
        """From a cache that holds one token."""
        layers = getattr(cache, "layers", [])
        token = _bytes([getattr(x, name, None) for x in layers for name in ("keys", "values")])
        kinds = {type(layer) for layer in layers}
        plain = type(cache) is DynamicCache and kinds <= {DynamicLayer, DynamicSlidingWindowLayer}
        return cls(len(layers), token, _bytes([vars(x) for x in layers]) - token, plain)


def horizon(network: Network) -> float:
    """LongRoPE rotates every position differently once the batch's longest row is longer than this.

    So rows on either side of it cannot share a pass, and a cache goes stale as its row crosses.
    """
    return min(
        (
            rope.get("original_max_position_embeddings")
            or network.config.original_max_position_embeddings
            for rope in _rope_settings(network)
            if rope.get("long_factor") or rope.get("long_mscale")
        ),
        default=math.inf,
    )


def ties_from(network: Network) -> float:
    """Past this length Doge keeps its best keys, and breaks their ties by the shape of the pass."""
    return getattr(network.config, "keep_window_size", None) or math.inf


def attends_plainly(network: Network) -> bool:
    """Whether the engine's attention may replace the model's.

    A kernel of the user's own may be the very thing that is compared, and may differ only at
    lengths that no probe reaches. Eager attention in half precision rounds its scores.
    """
    name = network.config._attn_implementation
    if name == "eager":
        return not network.half
    patched = F.scaled_dot_product_attention is not torch._C._nn.scaled_dot_product_attention
    maker = getattr(ALL_ATTENTION_FUNCTIONS.get(name), "__module__", "")
    return name in EXACT_KERNELS and maker.startswith("transformers.") and not patched


def drops_soft_cap(model: Any) -> bool:
    """Gemma 2 caps its attention scores, which earlier releases of transformers omit under SDPA."""
    config = model.config.get_text_config()
    capped = getattr(config, "attn_logit_softcapping", None)
    return bool(capped) and config._attn_implementation == "sdpa"


def minds_padding(network: Network) -> bool:
    settings = [vars(network.config), *_rope_settings(network)]
    return any(some.get(name) for some in settings for name in COUNTS_COLUMNS)


def adapter_bypasses_cache(network: Network) -> bool:
    adapters = getattr(network.model, "peft_config", {}).values()
    return any(x.is_prompt_learning or getattr(x, "alora_invocation_tokens", 0) for x in adapters)


def _rope_settings(network: Network) -> list[dict[str, Any]]:
    """Some models have one set for each kind of layer."""
    rope = getattr(network.config, "rope_parameters", None) or {}
    return [rope, *(x for x in rope.values() if isinstance(x, dict))]


def _bytes(value: object) -> int:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return sum(map(_bytes, value))
    return value.nbytes if isinstance(value, Tensor) else 0
