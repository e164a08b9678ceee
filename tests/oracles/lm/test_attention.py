"""The engine's attention stands in for a model's only where the two compute the same."""

from functools import wraps

import pytest
import torch
import torch.nn.functional as F
from transformers import AttentionInterface, AttentionMaskInterface, Gemma2PreTrainedModel
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.masking_utils import sdpa_mask

from arcompare import compare
from arcompare.oracles.lm.model import CausalLM
from tests import tiny, truth
from tests.oracles.lm.plain import PROMPTS, assert_scores_match


@pytest.fixture
def gemma(monkeypatch):
    """As in the releases of transformers that give it SDPA by default, and ignore the cap there."""

    @wraps(sdpa_attention_forward)
    def uncapped(*given, softcap=None, **options):
        return sdpa_attention_forward(*given, **options)

    monkeypatch.setitem(AttentionInterface._global_mapping, "sdpa", uncapped)
    monkeypatch.setattr(Gemma2PreTrainedModel, "_supports_sdpa", True)
    cap = {"attn_logit_softcapping": 0.1, "query_pre_attn_scalar": 1}
    return lambda attention: tiny.model("gemma2", 0, attn_implementation=attention, **cap)


@pytest.mark.parametrize("attention", ["eager", "sdpa"])
def test_a_loaded_model_is_measured_as_it_runs_and_a_lost_soft_cap_is_announced(gemma, attention):
    oracle = CausalLM(model := gemma(attention), "gemma")
    assert oracle.path == "shared"
    assert ["soft cap" in notice for notice in oracle.notices] == [True] * (attention == "sdpa")
    assert_scores_match(oracle, model, PROMPTS)


def test_a_folder_is_measured_with_its_soft_cap(gemma, tmp_path):
    folder, work = tiny.save(gemma("sdpa"), tmp_path), {"prompt": "a b", "length": 2}
    capped, plain = (
        compare(folder, gemma(x), estimator="exact", **work) for x in ("eager", "sdpa")
    )
    expected = truth.lm_distance(gemma("eager"), gemma("sdpa"), [[0, 3, 4]], 2)
    assert (capped.tv, capped.notices) == (pytest.approx(0, abs=1e-6), [])
    assert plain.tv == pytest.approx(expected, abs=1e-5)
    assert expected > 0.01


def test_a_users_own_kernel_is_kept_though_it_differs_only_at_length():
    def coarse(module, query, keys, values, *more, **options):
        values = values.round() if keys.shape[2] > 30 else values
        return sdpa_attention_forward(module, query, keys, values, *more, **options)

    AttentionInterface.register("coarse", coarse)
    AttentionMaskInterface.register("coarse", sdpa_mask)
    model = tiny.model("llama", 0, attn_implementation="coarse")
    assert_scores_match(CausalLM(model, "llama"), model, [(0, 3, 4, 5) * 9])


def test_a_patched_kernel_and_eager_half_precision_are_kept(monkeypatch):
    eager = tiny.model("llama", 0, attn_implementation="eager").bfloat16()
    assert CausalLM(eager, "eager").path == "static"
    assert CausalLM(tiny.model("llama", 0).bfloat16(), "fused").path == "shared"
    kernel = torch._C._nn.scaled_dot_product_attention
    monkeypatch.setattr(F, "scaled_dot_product_attention", lambda *x, **y: kernel(*x, **y))
    assert CausalLM(tiny.model("llama", 0), "patched").path == "static"
