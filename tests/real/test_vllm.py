"""Against real vLLM: SmolLM2, and a model so small that its distributions can be enumerated."""

import math
import os

import numpy as np
import pytest
import torch
from peft import LoraConfig, PeftModel, get_peft_model
from transformers import (
    AutoModelForCausalLM,
    MinPLogitsWarper,
    TemperatureLogitsWarper,
    TopKLogitsWarper,
    TopPLogitsWarper,
)

from arcompare import InputError, compare
from arcompare.oracles.policy import Policy
from arcompare.oracles.servers.client import Client
from arcompare.oracles.servers.served import Served
from arcompare.oracles.servers.vllm import Vllm
from tests import tiny, truth
from tests.real.serving import serving
from tests.support import hub, smollm

pytestmark = pytest.mark.vllm

LOOPBACK = {"VLLM_HOST_IP": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "VLLM_NO_USAGE_STATS": "1"}
PROMPT, CONTEXT, DRAWS = (0, 3), 16, 2048
WARPERS = {
    "temperature": TemperatureLogitsWarper,
    "top_k": TopKLogitsWarper,
    "top_p": TopPLogitsWarper,
    "min_p": MinPLogitsWarper,
}
POLICIES = [
    {"temperature": 0.0},
    {"temperature": 0.5},
    {"temperature": 2.0},
    {"top_k": 2},
    {"top_p": 0.7},
    {"min_p": 0.4},
    {"top_k": 4, "min_p": 0.4},
    {"temperature": 1.5, "top_k": 4, "top_p": 0.6},
]


def vllm(model, log, context, *options):
    command = [os.environ["VLLM_PYTHON"], "-m", "vllm.entrypoints.openai.api_server"]
    command += ["--model", model, "--host", "127.0.0.1", "--dtype", "float32", "--enforce-eager"]
    command += ["--max-model-len", str(context), *options, "--port"]
    return serving(command, log, **LOOPBACK, VLLM_CPU_KVCACHE_SPACE="1")


def small():
    """Its one head has a size that vLLM's attention supports."""
    net = tiny.model("llama", 0, hidden_size=64, num_attention_heads=1, intermediate_size=64)
    net.lm_head.weight.data /= 2
    return net


@pytest.fixture(scope="module")
def adapter(tmp_path_factory):
    folder = tmp_path_factory.mktemp("adapter")
    config = LoraConfig(r=8, lora_alpha=64, target_modules=["down_proj"], init_lora_weights=False)
    get_peft_model(small(), config).save_pretrained(folder)
    return folder


@pytest.fixture(scope="module")
def side(tmp_path_factory, adapter):
    folder = tmp_path_factory.mktemp("vllm")
    options = "--served-model-name", "base", "--enable-lora", "--lora-modules", f"tuned={adapter}"
    with vllm(tiny.save(small(), folder / "base"), folder / "log", CONTEXT, *options) as url:
        yield {"kind": "vllm", "url": url, "model": "base"}


def run(side, **settings):
    settings = {"prompt": "a", "length": 2, "epsilon": 0.3} | settings
    return compare(tiny.side(small()), side, **settings)


def first_tokens(policy):
    """By transformers' warpers, in the order of the policy's keys."""
    cuts = {"top_k": 1} if policy.get("temperature") == 0 else policy
    return truth.lm_sequences(small(), PROMPT, 1, (), [WARPERS[k](x) for k, x in cuts.items()])


def assert_draws_follow(side, policy, expected):
    server = Vllm(Client(side["url"], None, 2, 120, 0), side["model"])
    drawn = Served(server, Policy(**policy), 8, 8).draw(PROMPT, DRAWS, np.random.default_rng(0))
    shares = {(x,): count / DRAWS for x, count in enumerate(np.bincount(drawn)) if count}
    # Hoeffding's bound, over every set of the 8 tokens.
    tolerance = math.sqrt(math.log(2**8 / truth.FALSE_ALARM) / (2 * DRAWS))
    assert shares.keys() <= expected.keys()
    assert truth.distance(shares, expected) < tolerance


@pytest.mark.parametrize("policy", POLICIES, ids=str)
def test_with_equal_weights_each_policy_draws_as_in_transformers(side, policy):
    assert_draws_follow(side, policy, first_tokens(policy))
    result = run(side, **policy, delta=1e-3)
    print(policy, result.low, result.high, result.queries)
    assert (result.estimator, result.converged, result.low) == ("sandwich", True, 0)
    assert not [notice for notice in result.notices if "equal weights" in notice]


def test_min_p_comes_before_top_p_and_the_run_says_so(side):
    policy = {"top_p": 0.7, "min_p": 0.4}
    served = first_tokens(dict(reversed(policy.items())))
    assert_draws_follow(side, policy, served)
    result = run(side, **policy, length=1, epsilon=0.1, delta=1e-3)
    print(policy, result.low, result.high, result.queries)
    assert result.low > 0
    assert truth.covers(result, truth.distance(first_tokens(policy), served))
    assert any("min_p before top_p" in notice for notice in result.notices)


def test_a_temperature_over_two_is_refused_before_the_run(side):
    with pytest.raises(InputError, match=r"will not draw with temperature=3.*\[0, 2\]"):
        run(side, temperature=3)


def test_a_server_with_adapters_scores_its_base_up_to_the_full_context(side):
    result = run(side, length=CONTEXT - len(PROMPT), stop="none", epsilon=0.1)
    assert (result.estimator, result.converged, result.notices) == ("ratio", True, [])
    assert result.tv < 1e-4


def test_an_adapter_is_measured_within_the_context_of_its_base(side, adapter):
    tuned, served = PeftModel.from_pretrained(small(), adapter), side | {"model": "tuned"}
    result = run(served, epsilon=0.1, delta=truth.FALSE_ALARM)
    assert result.low > 0
    assert truth.covers(result, truth.lm_distance(small(), tuned, [PROMPT], 2))
    assert compare(tiny.side(tuned), served, prompt="a", length=4, epsilon=0.2).tv < 1e-4
    with pytest.raises(InputError, match=f"context of {CONTEXT}"):
        run(served, length=CONTEXT)


@pytest.fixture(scope="module")
def served(tmp_path_factory, instruct):
    with vllm(instruct, tmp_path_factory.mktemp("vllm") / "log", 256) as url:
        yield {"kind": "vllm", "url": url}


def test_smollm_scores_a_sequence_that_fills_its_context(served, instruct):
    ids = (504, 6376, 314, 4461) * 64
    scores = Vllm(Client(served["url"], None, 1, 120, 0), None).score(ids[:-3], ids[-3:])
    model = AutoModelForCausalLM.from_pretrained(instruct, dtype=torch.float32)
    with torch.no_grad():
        logits = model(torch.tensor([ids])).logits
    expected = logits[0, -4:-1].log_softmax(-1)[range(3), ids[-3:]]
    np.testing.assert_allclose(scores, expected, rtol=1e-2, atol=1e-4)


def test_smollm_in_float32_is_the_same_model_and_another_is_caught(served, instruct):
    hub.require(smollm.PRETRAINED)
    settings = {"prompt": "Explain why the sky is blue.", "chat": True, "length": 8}
    same = compare(instruct, served, **settings)
    pretrained = {"path": smollm.PRETRAINED, "tokenizer": instruct}  # which has the template
    other = compare(pretrained, served, **settings, max_tv=0.05)
    greedy = compare(instruct, served, **settings, temperature=0, epsilon=0.2)
    print(same, other, greedy, sep="\n\n")
    assert (same.estimator, same.converged, same.notices) == ("ratio", True, [])
    assert same.tv < 1e-3
    assert other.gate == "failed"
    assert (greedy.estimator, greedy.converged, greedy.low) == ("sandwich", True, 0)
