"""Tiny sources of every accepted family, and how far a GGUF copy is from one."""

import torch
from transformers import CONFIG_MAPPING, AutoConfig, AutoModelForCausalLM

from arcompare.checkpoints.finding.sources import find_source
from arcompare.checkpoints.gguf import load_weights, read_configs
from arcompare.checkpoints.weights.placement import Placement

WIDTH = 24
IDS = {"vocab_size": WIDTH, "bos_token_id": 0, "eos_token_id": 1, "pad_token_id": None}
STACK = {"hidden_size": 32, "num_hidden_layers": 2}
HEADS = STACK | {"num_attention_heads": 4}
BLOCKS = HEADS | {"num_key_value_heads": 2, "intermediate_size": 48, "max_position_embeddings": 512}
WIDE = BLOCKS | {"head_dim": 16}
GEMMA = WIDE | {"query_pre_attn_scalar": 16, "sliding_window": 5}
GEMMA_27B = GEMMA | {"query_pre_attn_scalar": 8}
ROUTED = {"num_experts_per_tok": 2, "num_local_experts": 4}
QWEN_ROUTED = {"num_experts_per_tok": 2, "num_experts": 4, "moe_intermediate_size": 12}
SHARED = QWEN_ROUTED | {"shared_expert_intermediate_size": 20}
MAMBA = STACK | {
    "state_size": 4,
    "time_step_rank": 3,
    "conv_kernel": 3,
    "tie_word_embeddings": True,
}


def rope(kind="default", **more):
    partial = {field: more[field] for field in more.keys() & {"partial_rotary_factor"}}
    return {"rope_parameters": {"rope_type": kind, "rope_theta": 500.0, **more}, **partial}


ORIGINAL = {"original_max_position_embeddings": 64}
YARN = {"factor": 8.0, **ORIGINAL}
LLAMA3 = rope("llama3", factor=8.0, low_freq_factor=1.0, high_freq_factor=4.0, **ORIGINAL)
FACTORS = {"short_factor": [1.0, 1.5, 2.0], "long_factor": [2.0, 5.0, 9.0], **ORIGINAL}
GEMMA3_ROPE = {
    "full_attention": {"rope_type": "linear", "factor": 8.0, "rope_theta": 900.0},
    "sliding_attention": {"rope_type": "default", "rope_theta": 70.0},
}
GEMMA4 = {
    **WIDE,
    "num_hidden_layers": 4,
    "layer_types": ["sliding_attention", "full_attention"] * 2,
    "sliding_window": 5,
    "global_head_dim": 24,
    "final_logit_softcapping": 2.0,
    "vocab_size_per_layer_input": WIDTH,
    "hidden_size_per_layer_input": 6,
}
QWEN35 = {
    **WIDE,
    **rope(partial_rotary_factor=0.5, mrope_section=[2, 1, 1], mrope_interleaved=True),
    "layer_types": ["linear_attention", "full_attention"],
    "linear_num_key_heads": 2,
    "linear_num_value_heads": 6,
    "linear_key_head_dim": 8,
    "linear_value_head_dim": 4,
}

# name: (GGUF architecture, model type, fields)
CASES = {
    "llama": ("llama", "llama", WIDE | rope()),
    "llama-tied": ("llama", "llama", BLOCKS | {"tie_word_embeddings": True}),
    "llama-biases": ("llama", "llama", BLOCKS | {"attention_bias": True, "mlp_bias": True}),
    "llama-linear": ("llama", "llama", WIDE | rope("linear", factor=4.0)),
    "llama-yarn": ("llama", "llama", WIDE | rope("yarn", **YARN)),
    "llama3": ("llama", "llama", WIDE | LLAMA3),
    "mistral": ("llama", "mistral", WIDE | {"sliding_window": None}),
    "mixtral": ("llama", "mixtral", WIDE | ROUTED),
    "ministral3": (
        "mistral3",
        "ministral3",
        WIDE | rope("yarn", **YARN, mscale=1.0, mscale_all_dim=0.5, llama_4_scaling_beta=0.5),
    ),
    "gpt-oss": (
        "gpt-oss",
        "gpt_oss",
        WIDE | ROUTED | rope("yarn", **YARN, truncate=False) | {"sliding_window": 5},
    ),
    "qwen2": ("qwen2", "qwen2", BLOCKS | rope("yarn", **YARN)),
    "qwen2moe": ("qwen2moe", "qwen2_moe", BLOCKS | SHARED),
    "qwen3": ("qwen3", "qwen3", WIDE | rope("yarn", **YARN, beta_fast=4.0, attention_factor=1.5)),
    "qwen3moe": ("qwen3moe", "qwen3_moe", WIDE | QWEN_ROUTED | {"norm_topk_prob": True}),
    "minimax-m2": (
        "minimax-m2",
        "minimax_m2",
        WIDE | ROUTED | rope(partial_rotary_factor=0.5) | {"rotary_dim": 8},
    ),
    "phi3": ("phi3", "phi3", BLOCKS | {"sliding_window": 5}),
    "phi3-longrope": (
        "phi3",
        "phi3",
        BLOCKS | ORIGINAL | rope("longrope", partial_rotary_factor=0.75, **FACTORS),
    ),
    # llama.cpp's converter leaves out this family's base, so only the usual one is lossless.
    "stablelm": ("stablelm", "stablelm", BLOCKS | rope(partial_rotary_factor=0.5, rope_theta=1e4)),
    "stablelm-parallel": (
        "stablelm",
        "stablelm",
        BLOCKS | {"use_parallel_residual": True, "use_qkv_bias": True},
    ),
    "starcoder2": ("starcoder2", "starcoder2", BLOCKS | rope()),
    "nemotron": ("nemotron", "nemotron", BLOCKS | rope(partial_rotary_factor=0.75)),
    "gemma": ("gemma", "gemma", WIDE),
    "gemma2": (
        "gemma2",
        "gemma2",
        GEMMA | {"attn_logit_softcapping": 1.0, "final_logit_softcapping": 2.0},
    ),
    "gemma2-27b": ("gemma2", "gemma2", GEMMA_27B | {"num_hidden_layers": 46}),
    "gemma3": (
        "gemma3",
        "gemma3_text",
        GEMMA
        | {"num_hidden_layers": 6, "rope_parameters": GEMMA3_ROPE, "final_logit_softcapping": 2.0},
    ),
    "gemma3-27b": ("gemma3", "gemma3_text", GEMMA_27B | {"num_hidden_layers": 62}),
    "gemma4": (
        "gemma4",
        "gemma4_text",
        GEMMA4 | {"num_kv_shared_layers": 2, "use_double_wide_mlp": True},
    ),
    "gemma4-experts": (
        "gemma4",
        "gemma4_text",
        GEMMA4
        | {"enable_moe_block": True, "num_experts": 4, "top_k_experts": 2}
        | {"moe_intermediate_size": 12, "hidden_size_per_layer_input": 0}
        | {"attention_k_eq_v": True, "num_global_key_value_heads": 1},
    ),
    "gpt2": ("gpt2", "gpt2", HEADS | {"n_positions": 2048, "n_ctx": 2048}),
    "bloom": ("bloom", "bloom", HEADS),
    "falcon": ("falcon", "falcon", HEADS | {"num_kv_heads": 1}),
    "falcon-grouped": (
        "falcon",
        "falcon",
        HEADS | {"new_decoder_architecture": True, "num_kv_heads": 2},
    ),
    "mamba": ("mamba", "mamba", MAMBA),
    "falcon-mamba": ("mamba", "falcon_mamba", MAMBA | {"mixer_rms_eps": 1e-5}),
    "lfm2": (
        "lfm2",
        "lfm2",
        BLOCKS | {"layer_types": ["conv", "full_attention"], "block_auto_adjust_ff_dim": False},
    ),
    "qwen35": ("qwen35", "qwen3_5_text", QWEN35),
    "qwen35moe": ("qwen35moe", "qwen3_5_moe_text", QWEN35 | SHARED),
}
CASES = {name: case for name, case in CASES.items() if case[1] in CONFIG_MAPPING}


def source(case, **more):
    """Every weight is moved, so that no norm or bias can be dropped unseen."""
    _, model_type, fields = CASES[case]
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_config(
        AutoConfig.for_model(model_type, **IDS | fields | more)
    )
    for weight in model.state_dict().values():
        weight.add_(0.15 * torch.randn_like(weight))
    return model.eval()


def load(path, dtype="float32"):
    file = find_source(str(path), "candidate.path")
    config, _ = read_configs(file, "candidate")
    model, report = load_weights(file, config, "candidate", Placement(dtype, "cpu"))
    assert not any(report.values())
    return model


@torch.no_grad()
def distance(first, second):
    """The largest for the next token, over each prefix of a short prompt and of a long one."""
    largest = 0.0
    for length in (8, 100):
        ids = torch.tensor([[(i * i + i // 3) % WIDTH for i in range(length)]])
        p, q = (model(ids, use_cache=False).logits.softmax(-1) for model in (first, second))
        largest = max(largest, (p - q).abs().sum(-1).max().item() / 2)
    return largest
