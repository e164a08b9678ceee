"""Each key and tensor is applied, or the file is refused by its name."""

import numpy as np
import pytest
import torch
from transformers import AutoConfig

from arcompare import InputError, compare
from arcompare.checkpoints.finding.sources import find_source
from arcompare.checkpoints.gguf import read_configs
from arcompare.checkpoints.gguf.families import FAMILIES
from arcompare.checkpoints.gguf.rope import fraction
from arcompare.system.notices import collecting
from tests.checkpoints.gguf.cases import CASES, distance, load, rope, source
from tests.checkpoints.gguf.writing import copy

ROUNDING = 1e-4


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.gguf"


@pytest.mark.parametrize("case", CASES)
def test_a_lossless_copy_is_its_source(case, path):
    model = source(case)
    assert distance(model, load(copy(model, CASES[case][0], path))) < ROUNDING


def test_every_family_has_a_case():
    if "qwen35" not in CASES:
        pytest.skip("this transformers lacks some families")
    assert {arch for arch, _, _ in CASES.values()} == set(FAMILIES)


@pytest.mark.parametrize("case", ["llama3", "phi3-longrope", "gemma2"])
def test_a_comparison_puts_a_copy_at_zero(case, path):
    model = source(case)
    model.set_attn_implementation("eager")  # under SDPA, early releases leave out Gemma 2's cap
    settings = {"prompts": [[3, 9, 4, 7] * 12], "length": 2, "estimator": "exact"}
    assert compare(model, copy(model, CASES[case][0], path), **settings).tv < ROUNDING


@pytest.mark.parametrize(
    ("case", "fields", "keys"),
    [
        ("mistral", {"sliding_window": 5}, {}),
        ("mixtral", {"sliding_window": 5}, {}),
        ("starcoder2", {"sliding_window": 5}, {}),
        ("qwen2moe", {"norm_topk_prob": True}, {"expert_weights_norm": True}),
        ("gemma2", {"query_pre_attn_scalar": 3}, {"attention.scale": 3**-0.5}),
        ("llama", {}, {"rope.scaling.type": "none", "rope.scaling.factor": 4.0}),
        ("llama", {}, {"attention.scale": 0.25, "attention.causal": True, "expert_count": 0}),
        ("llama", {}, {"attention.head_count": [4, 4]}),
        ("qwen2", {}, {"attention.sliding_window": 512}),
        ("llama-linear", {}, {"rope.scaling.type": None}),
        ("llama-linear", {}, {"rope.scaling.factor": None, "rope.scale_linear": 4.0}),
        (
            "llama",
            rope("yarn", factor=1.0, attention_factor=1.5, original_max_position_embeddings=512),
            {"rope.scaling.attn_factor": 1.5, "rope.scaling.type": None}
            | {"rope.scaling.yarn_attn_factor": None},
        ),
        (
            "gemma3",
            {"layer_types": ["sliding_attention", "full_attention"] * 3},
            {"attention.sliding_window_pattern": 2},
        ),
        (
            "gemma3",
            {"layer_types": ["full_attention", "sliding_attention"] * 3},
            {"attention.sliding_window_pattern": [False, True] * 3},
        ),
        ("gemma3", {"layer_types": ["full_attention"] * 6}, {"attention.sliding_window": None}),
    ],
)
def test_rarer_keys_are_applied(case, fields, keys, path):
    model, arch = source(case, **fields), CASES[case][0]
    copy(model, arch, path, {f"{arch}.{key}": value for key, value in keys.items()})
    assert distance(model, load(path)) < ROUNDING


def test_a_bias_that_no_block_has_is_zero(path):
    model = source("llama-biases")
    for block in model.model.layers:
        block.self_attn.o_proj.bias.data.zero_()
    copy(model, "llama", path, tensors={f"blk.{i}.attn_output.bias": None for i in (0, 1)})
    assert distance(model, load(path)) < ROUNDING


def test_a_block_that_only_drafts_is_left_out(path):
    model, keys = source("qwen3"), {"qwen3.block_count": 3, "qwen3.nextn_predict_layers": 1}
    copy(model, "qwen3", path, keys, {"blk.2.nextn.enorm.weight": torch.ones(32)})
    assert distance(model, load(path)) < ROUNDING


@pytest.mark.parametrize(
    ("case", "key", "value"),
    [
        ("llama", "general.architecture", "rwkv7"),
        ("llama", "general.type", "adapter"),
        ("llama", "llama.novelty", 1),
        ("llama", "llama.rope.dimension_count", 8),
        ("llama", "llama.rope.scaling.type", "dynamic"),
        ("llama", "llama.attention.causal", False),
        ("llama", "llama.attention.scale", 0.5),
        ("llama", "llama.attention.value_length", 8),
        ("llama", "llama.attention.head_count_kv", [2, 4]),
        ("llama", "llama.final_logit_softcapping", 30.0),
        ("llama", "llama.vocab_size", 25),
        ("llama", "llama.attention.layer_norm_rms_epsilon", None),
        ("llama-yarn", "llama.rope.scaling.yarn_log_multiplier", 0.1),
        ("mixtral", "llama.expert_weights_scale", 2.5),
        ("mixtral", "llama.expert_gating_func", 2),
        ("qwen2", "qwen2.attention.sliding_window", 5),
        ("gemma2", "gemma2.rope.freq_base_swa", 70.0),
        ("gemma3", "gemma3.attn_logit_softcapping", 50.0),
        ("phi3", "phi3.rope.scaling.type", "yarn"),
    ],
)
def test_a_key_that_cannot_be_applied_is_named(case, key, value, path):
    copy(source(case), CASES[case][0], path, {key: value})
    with pytest.raises(InputError, match=f"^candidate.path .* {key}"):
        load(path)


@pytest.mark.parametrize(
    ("case", "tensor", "length"),
    [
        ("llama", "blk.0.attn_sinks.weight", 4),
        ("llama", "blk.0.attn_q.scale", 1),
        ("llama", "blk.2.attn_norm.weight", 32),
        ("llama", "blk.1.attn_norm.weight", 31),
        ("llama", "blk.1.ffn_up.weight", None),
        ("llama", "rope_freqs.weight", 5),
        ("llama-yarn", "rope_freqs.weight", 8),
        ("llama-biases", "blk.1.attn_q.bias", None),
        ("qwen2", "output.bias", 24),
        ("gpt-oss", "blk.0.attn_sinks.weight", None),
        ("phi3-longrope", "rope_factors_long.weight", None),
    ],
)
def test_a_tensor_that_is_stray_or_missing_is_named(case, tensor, length, path):
    copy(source(case), CASES[case][0], path, tensors={tensor: length and np.ones(length, "f4")})
    with pytest.raises(InputError, match=f"^candidate.path .* {tensor}"):
        load(path)


def test_a_value_that_transformers_replaces_is_named(path, monkeypatch):
    copy(source("llama"), "llama", path)
    build = AutoConfig.for_model
    monkeypatch.setattr(AutoConfig, "for_model", lambda **x: build(**x | rope(rope_theta=1e4)))
    with pytest.raises(InputError, match="rope_theta that this transformers would change"):
        load(path)


def test_keys_of_no_architecture_are_named_in_a_notice(path):
    copy(source("llama"), "llama", path, {"publisher.note": "x", "general.license": "mit"})
    with collecting() as notices:
        read_configs(find_source(str(path), "candidate.path"), "candidate")
    assert notices == ["the candidate's GGUF file has keys that are not used: publisher.note"]


def test_a_rotary_fraction_gives_back_its_width():
    assert all(int(n * fraction(k, n)) == k for n in range(2, 257) for k in range(2, n + 1))
