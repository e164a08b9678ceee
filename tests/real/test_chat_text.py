"""Real llama.cpp and real vLLM, judged by their text alone. Both serve SmolLM2's Q4 weights."""

from unittest import mock

import pytest
import torch
from transformers import AutoModelForCausalLM

from arcompare import compare
from arcompare.oracles.servers.chat import api
from tests.real.serving import llama_server
from tests.real.test_vllm import vllm
from tests.support import smollm
from tests.support.prompts import PROMPTS

ASKED = {"prompts": PROMPTS[:8], "chat": True, "length": 16, "max_sequences": 60, "delta": 0.01}


def before_rounding():
    """Weights that round to the Q4 file's: each is moved by up to half a step of its block."""
    model = AutoModelForCausalLM.from_pretrained(smollm.base())
    noise = torch.Generator().manual_seed(0)
    for layer in model.model.modules():
        if isinstance(layer, torch.nn.Linear):
            blocks = layer.weight.data.view(-1, 32)
            step = (blocks.amax(1, keepdim=True) - blocks.amin(1, keepdim=True)) / 15
            blocks += step * (torch.rand(blocks.shape, generator=noise) - 0.5)
    return {"path": model, "tokenizer": smollm.base()}


def judge(url, reference=None, **settings):
    endpoint = {"kind": "openai", "url": url, "concurrency": 4, "access": "text"}
    result = compare(reference or smollm.base(), endpoint, **ASKED | settings)
    print(result, result.notices)
    assert result.unit == "tokens"
    return result


def require_the_suspect(url):
    result = judge(url, before_rounding(), suspects=smollm.gguf())
    assert result.low > 0
    assert result.judgement["best_suspect"].endswith(".gguf")


@pytest.mark.llamacpp
def test_llama_cpp(tmp_path):
    fields = api._sampler_fields
    with llama_server(smollm.gguf(), tmp_path / "log") as url:
        require_the_suspect(url)
        with mock.patch.object(api, "_sampler_fields", lambda *x: fields(*x) | {"top_k": 40}):
            truncated = judge(url, max_sequences=40)
        greedy = judge(url, temperature=0, max_sequences=40)
    assert truncated.low > 0
    assert (greedy.lower_only, len(greedy.curve)) == (False, 16)
    assert greedy.curve[0]["high"] < 0.5  # it rounds activations, so later tokens may part


@pytest.mark.vllm
def test_vllm(tmp_path):
    with vllm(smollm.base(), tmp_path / "log", 256) as url:
        require_the_suspect(url)
        honest = judge(url)
        greedy = judge(url, temperature=0, max_tv=0.2)
    assert honest.low == 0
    assert (greedy.gate, greedy.tv) == ("passed", 0)
