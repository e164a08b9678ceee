"""Loading one path twice gives the same model, or the user is told."""

import random

import numpy as np
import peft
import pytest
import torch
from transformers import LlamaForCausalLM

from arcompare import compare
from arcompare.checkpoints import model_cache
from tests import tiny
from tests.checkpoints.common import EXACT, expect, train

AT_RANDOM = "is another model each time that it is loaded"


@pytest.mark.parametrize("at_random", [True, False])
def test_an_adapter_that_changes_its_base_at_random_is_noticed(folders, tmp_path, at_random):
    fast_svd = peft.LoraConfig(r=2, init_lora_weights="pissa_niter_0")
    tuned = train(
        tiny.model("llama", 0),
        fast_svd if at_random else peft.LoHaConfig(r=2, target_modules=["q_proj"]),
    )
    tuned.save_pretrained(tmp_path)
    before = torch.get_rng_state()
    sides = folders[0], {"path": folders[0], "adapter": tmp_path}
    first = compare(*sides, **EXACT)
    assert torch.equal(torch.get_rng_state(), before)
    if at_random:
        assert f"candidate.adapter {AT_RANDOM}" in first.notices[0]
        torch.rand(1)
        assert compare(*sides, **EXACT).tv == first.tv
    else:
        assert (first.tv, first.notices) == (expect(tiny.model("llama", 0), tuned), [])


@pytest.mark.parametrize(
    ("draw", "matters"),
    [
        (random.random, True),
        (np.random.random, True),
        (lambda: torch.rand(()).item(), True),
        (random.random, False),
    ],
)
def test_a_model_that_draws_as_it_is_built_is_noticed_if_that_matters(
    folders, monkeypatch, draw, matters
):
    build = LlamaForCausalLM.__init__

    def with_a_random_scale(self, config):
        build(self, config)
        with torch.device("cpu"):
            self.model.norm.variance_epsilon += matters * draw()

    reference = tiny.side(tiny.model("llama", 0))
    monkeypatch.setattr(LlamaForCausalLM, "__init__", with_a_random_scale)
    notices = compare(reference, folders[1], **EXACT).notices
    assert [f"candidate.path {AT_RANDOM}" in notice for notice in notices] == [True] * matters


def test_a_tensor_from_a_generator_of_its_own_is_noticed(folders, monkeypatch):
    build = LlamaForCausalLM.__init__

    def with_a_random_bias(self, config):
        build(self, config)
        self.offset = torch.from_numpy(np.random.default_rng().random(8, np.float32))
        self.lm_head.register_forward_hook(lambda _, __, logits: logits + self.offset)

    monkeypatch.setattr(LlamaForCausalLM, "__init__", with_a_random_bias)
    assert AT_RANDOM in compare(folders[0], folders[1], **EXACT).notices[0]


@pytest.mark.parametrize("family", ["llama", "gpt2", "mamba"])
def test_an_ordinary_model_is_loaded_once(family, tmp_path, monkeypatch):
    tiny.save(tiny.model(family, 0), tmp_path)
    loads, load = [], model_cache.load_pretrained
    monkeypatch.setattr(model_cache, "load_pretrained", lambda *x: loads.append(1) or load(*x))
    compare(tmp_path, tmp_path, length=1, estimator="exact")
    assert loads == [1]
