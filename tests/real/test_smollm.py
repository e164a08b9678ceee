"""What GPT-2 cannot show: chats, a real fine-tune, a GGUF file, and rotary, grouped attention."""

import json

import numpy as np
import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, TopKLogitsWarper

from arcompare import Result, compare
from arcompare.oracles.servers.client import Client
from arcompare.oracles.servers.llamacpp import LlamaCpp
from tests import truth
from tests.real.serving import llama_server
from tests.support import hub, smollm

pytestmark = pytest.mark.real

QUESTION = "Explain why the sky is blue."
CHAT = [{"role": "user", "content": QUESTION}]


def chat_ids(model, messages):
    tokenizer = AutoTokenizer.from_pretrained(model)
    return tokenizer.apply_chat_template(messages, add_generation_prompt=True, return_dict=False)


def load(model):
    return AutoModelForCausalLM.from_pretrained(model, dtype=torch.float32)


@pytest.fixture(scope="module")
def ids():
    """Of the chat, by the GGUF file's tokenizer."""
    return chat_ids(smollm.base(), CHAT)


@pytest.mark.parametrize("chat", [False, True])
def test_the_base_is_as_far_from_its_fine_tune_as_in_plain_transformers(instruct, chat):
    """Over the whole vocabulary. The base has no chat template, so both get the fine-tune's."""
    hub.require(smollm.PRETRAINED)
    pair, asked = (smollm.PRETRAINED, instruct), {"prompt": QUESTION, "chat": chat, "length": 1}
    exact = compare(*pair, **asked, estimator="exact")
    drawn = compare(*pair, **asked, epsilon=0.05, delta=truth.FALSE_ALARM)

    raw = AutoTokenizer.from_pretrained(instruct).encode(QUESTION)
    prompt = chat_ids(instruct, CHAT) if chat else raw
    expected = truth.lm_distance(*map(load, pair), [prompt], 1)
    print(expected, exact.tv, drawn.low, drawn.high)
    assert 0.05 < expected < 0.95
    assert drawn.prompts[0]["ids"] == [prompt, prompt]
    assert exact.tv == pytest.approx(expected, abs=1e-4)
    assert drawn.converged
    assert truth.covers(drawn, expected)


def test_a_system_prompt_moves_a_chat_as_far_as_in_plain_transformers(instruct):
    system = {"role": "system", "content": "Answer as a pirate would."}
    ids, told = chat_ids(instruct, CHAT), chat_ids(instruct, [system, *CHAT])
    model, warpers = load(instruct), [TopKLogitsWarper(2)]
    expected = truth.distance(*(truth.lm_sequences(model, x, 3, (), warpers) for x in (ids, told)))
    pair = instruct, {"path": instruct, "system": system["content"]}
    settings = {"prompts": [CHAT], "length": 3, "top_k": 2, "stop": "none"}
    assert 0.05 < expected < 0.95
    assert compare(*pair, **settings, estimator="exact").tv == pytest.approx(expected, abs=1e-4)
    result = compare(*pair, **settings, epsilon=0.05, delta=truth.FALSE_ALARM)
    assert truth.covers(result, expected)
    assert not result.notices


def test_the_gguf_file_runs_on_a_file_of_chats_and_matches_its_conversion(cli, tmp_path, ids):
    (tmp_path / "chats.jsonl").write_text(json.dumps({"messages": CHAT}))
    sides = f"reference.path={smollm.gguf()}", f"candidate.path={smollm.base()}"
    assert cli(*sides, "prompts=chats.jsonl", "length=8", "epsilon=0.1", "output=out")[0] == 0
    result = Result.load("out")
    assert result.tv < 1e-4
    assert result.prompts[0]["ids"] == [ids, ids]


def test_llama_cpp_serves_nearly_the_model_that_transformers_reads(tmp_path, ids):
    with llama_server(smollm.gguf(), tmp_path / "log") as url:
        served = {"kind": "llamacpp", "url": url}
        settings = {"prompts": [CHAT], "length": 4, "epsilon": 0.05}
        hotter = {"path": smollm.base(), "temperature": 1.5}
        same, other = (compare(model, served, **settings) for model in (smollm.base(), hotter))
        sampled = compare(
            smollm.base(), served, **settings | {"length": 1, "epsilon": 0.3}, top_k=2
        )
        tokens = (10813, 111, 504)  # the start of a character, the end of one, and a word
        scores = [
            LlamaCpp(Client(url, None, 1, 60, 0), None).score(tuple(ids), (x,))[0] for x in tokens
        ]
    print(same, other, sampled, sep="\n\n")
    assert (same.estimator, same.converged, sampled.estimator) == ("ratio", True, "sandwich")
    # llama.cpp also rounds activations to 8 bits, so it is close and not equal.
    assert same.high < other.low
    assert other.converged
    assert sampled.converged
    plain = truth.lm_sequences(load(smollm.base()), ids, 1)
    np.testing.assert_allclose(scores, np.log([plain[(x,)] for x in tokens]), atol=1)
