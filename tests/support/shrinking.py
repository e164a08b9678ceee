"""A tiny random model of any causal LM family, from its default config."""

from functools import cache
from itertools import product
from typing import Any

import numpy as np
import torch
from transformers import AutoModelForCausalLM, PreTrainedConfig
from transformers.models.auto.configuration_auto import CONFIG_MAPPING

from tests import tiny

WIDTH = len(tiny.WORDS)
MOST_NUMBERS = 20_000_000  # weights and buffers
WINDOW = 24  # longer than the engine's own probe, which so cannot have seen one at work

SIZES = {
    32: "hidden_size d_model n_embd n_embed emb_dim embedding_dim embedding_size d_embed dim "
    "word_embed_proj_dim lru_width attention_hidden_size input_embedding_size hidden_dim "
    "output_embedding_size intermediate_size ffn_dim n_inner d_inner d_ff dff decoder_ffn_dim "
    "encoder_ffn_dim ffn_hidden_size moe_intermediate_size shared_intermediate_size dim_ff "
    "shared_expert_intermediate_size intermediate_size_mlp dense_intermediate_size "
    "moe_shared_expert_intermediate_size expert_ffn_hidden_size feed_forward_size",
    4: "num_hidden_layers n_layer n_layers num_layers decoder_layers encoder_layers "
    "num_decoder_layers num_encoder_layers num_attention_heads n_head n_heads num_heads "
    "decoder_attention_heads encoder_attention_heads num_decoder_attention_heads "
    "num_encoder_attention_heads num_experts num_local_experts n_routed_experts moe_num_experts "
    "linear_num_value_heads linear_num_heads rotary_dim zero_expert_num",
    2: "num_key_value_heads num_kv_heads num_experts_per_tok moe_k moe_topk top_k_experts "
    "linear_num_key_heads num_global_key_value_heads",
    1: "n_group topk_group n_groups mamba_n_groups first_k_dense_replace n_shared_experts",
    8: "head_dim d_head dim_head kv_channels attention_head_size global_head_dim v_head_dim "
    "qk_rope_head_dim qk_nope_head_dim kv_lora_rank q_lora_rank state_size mamba_d_state "
    "ssm_state_size linear_key_head_dim linear_value_head_dim linear_head_dim mamba_head_dim "
    "hidden_size_per_layer_input chunk_size mamba_chunk_size mamba_n_heads mamba_num_heads",
    16: "index_head_dim",
    64: "index_n_heads",  # with few, many keys tie at a score of 0
    WINDOW: "sliding_window sliding_window_size attention_chunk_size window_size index_topk "
    "attention_window_size keep_window_size floor_scale original_max_position_embeddings "
    "log_scaling_n_floor rel_extent",
    128: "max_position_embeddings n_positions max_seq_len max_target_positions context_length",
}
SMALL = {name: size for size, names in SIZES.items() for name in names.split()}
VOCABULARIES = "vocab_size vocab_size_per_layer_input unpadded_vocab_size decoder_vocab_size"
SMALL |= dict.fromkeys(VOCABULARIES.split(), WIDTH)
IDS = {"bos_token_id": 0, "eos_token_id": 1, "pad_token_id": 1}
DERIVED = ("layer_types", "layers_block_type", "mlp_layer_types", "no_rope_layers", "qk_head_dim")
DERIVED += ("moe_layers", "model_type", "per_layer_config", "indexer_types", "attention_layers")

# Tried in turn, where a config has these settings, until the model runs.
REPAIRS: list[dict[str, Any]] = [
    {},
    {"num_key_value_heads": 4, "num_kv_heads": 4},
    {"head_dim": 8, "num_key_value_heads": 2},
    {"num_heads": 8, "mamba_d_head": 8, "mamba_d_ssm": 64, "num_kv_shared_layers": 0},
    {"attention_types": [[["global", "local"], 2]], "default_language": "en_XX"},
]
# Hybrids whose first attention layer would lie past the shrunk depth.
EARLY_ATTENTION = {"attn_layer_period": 2, "attn_layer_offset": 1, "attn_layer_indices": [1]}

EXPERTS = {"n_routed_experts": 4, "n_shared_experts": 1, "num_experts_per_tok": 2}
LATENT = {"num_key_value_heads": 4, "head_dim": 8}
HYBRID = {"layer_types": ["linear_attention", "full_attention"] * 2}
# By the start of a family's name: what its defaults leave open, or tie to their own sizes.
OWN: dict[str, dict[str, Any]] = {
    "dbrx": {"attn_config": {"kv_n_heads": 2, "rope_theta": 1e4, "clip_qkv": 8.0}},
    "deepseek_v2": EXPERTS | LATENT,
    "dory": {"n_input_layers": 1, "n_recurrent_layers": 2, "n_output_layers": 1},
    "dots1": EXPERTS,
    "granitemoehybrid": HYBRID | {"mamba_d_head": 8},
    "kimi_linear": EXPERTS | LATENT | HYBRID | {"num_experts_per_token": 2},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"] * 2},
    "qwen4_exp": {"indexer_n_heads": 64, "indexer_kv_heads": 1, "indexer_head_dim": 8}
    | {"indexer_budget": WINDOW, "indexer_compress_ratio": 4},
    "reformer": {"attn_layers": ["local"] * 2, "axial_pos_embds": False},
    "zamba2": {"mamba_headdim": 8, "attention_hidden_size": 64, "attention_head_dim": 16}
    | {"layers_block_type": ["mamba", "hybrid"] * 2, "hybrid_layer_ids": [1, 3]},
    "zaya": {"num_experts_per_tok": 1},
}
STEM = (0, *np.random.default_rng(0).integers(3, WIDTH, 33).tolist())
PROMPTS = [(0,), (0, 4, 5), STEM[: WINDOW - 3], (*STEM[:30], 3, 3), (*STEM, 4, 5, 6)]


def shrink(
    config: PreTrainedConfig, repair: dict[str, Any], derive: bool, more: dict[str, Any]
) -> PreTrainedConfig:
    """`derive` lets the config work out its lists by layer again; otherwise they are cut short."""
    settings, wanted = config.to_dict(), SMALL | IDS | EARLY_ATTENTION | {"is_decoder": True} | more
    depth = getattr(config, "num_hidden_layers", None)
    for name, value in settings.items():
        if name in repair:
            settings[name] = repair[name]
        elif isinstance(inner := vars(config).get(name), PreTrainedConfig):
            settings[name] = shrink(inner, repair, derive, more).to_dict()
        elif name in wanted and (value is not None or name in EARLY_ATTENTION):
            settings[name] = wanted[name]
        elif isinstance(value, list) and len(value) == depth:
            settings[name] = value[:2] + value[-2:]
        elif name == "rope_parameters" and "original_max_position_embeddings" in (value or {}):
            settings[name] = value | {"original_max_position_embeddings": WINDOW}
    dropped = DERIVED if derive else ("model_type", "qk_head_dim", "per_layer_config")
    return type(config)(**{k: v for k, v in settings.items() if k not in dropped})


def build(config: PreTrainedConfig, seed: int, auto: Any = AutoModelForCausalLM) -> Any:
    torch.manual_seed(seed)
    model = auto.from_config(config, dtype=torch.float32).eval()
    with torch.no_grad():  # large enough weights that a wrong position changes the answer
        for weight in model.parameters():
            if weight.ndim > 1:
                weight.normal_(0, 0.2)
    return model


def own(family: str) -> dict[str, Any]:
    return next((settings for start, settings in OWN.items() if family.startswith(start)), {})


def require_small(outline: Any) -> None:
    numbers = sum(x.numel() for x in (*outline.parameters(), *outline.buffers()))
    if numbers > MOST_NUMBERS:
        raise ValueError(f"it still has {numbers:,} weights")


def shrunk_pair(family: str, prompt: tuple[int, ...]) -> tuple[Any, Any]:
    """Raises the first failure if no attempt gives a small model that runs."""
    failures = []
    for repair, derive in product(REPAIRS, (False, True)):
        try:
            config = shrink(CONFIG_MAPPING[family](), repair | own(family), derive, {})
            with torch.device("meta"):
                require_small(AutoModelForCausalLM.from_config(config))
            first = build(config, 0)
            log_probs = plain(first, prompt)
            if log_probs.shape != (WIDTH,):  # the exact walk would take hours
                raise ValueError(f"it still has {log_probs.numel():,} outputs")
            if log_probs.isnan().any():
                raise ValueError("it gives NaN")
            return first, build(config, 1)
        except Exception as failure:
            failures.append(failure)
    raise failures[0]


@cache
def plain(model: Any, prefix: tuple[int, ...]) -> torch.Tensor:
    """Next-token log-probabilities from one pass over this prefix alone."""
    ids = torch.tensor([prefix])
    with torch.no_grad():
        output = model(input_ids=ids, attention_mask=torch.ones_like(ids), use_cache=False)
    return output.logits[0, -1].double().log_softmax(-1)
