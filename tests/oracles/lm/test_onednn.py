import pytest
import torch
from transformers.activations import ACT2FN

from arcompare.oracles import memory
from arcompare.oracles.lm import onednn
from arcompare.oracles.lm.model import CausalLM
from tests.oracles.lm.plain import assert_scores_match
from tests.support.products import fast_share
from tests.support.shrinking import PROMPTS, shrunk_pair


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="needs oneDNN")
@pytest.mark.parametrize("family", ["gpt2", "falcon", "mixtral", "gpt_oss", "llama4_text"])
def test_turned_matrices_and_experts_are_packed_too(monkeypatch, family):
    monkeypatch.setattr(onednn, "SMALLEST", 1)
    model, _ = shrunk_pair(family, PROMPTS[-1])
    oracle = CausalLM(model, family)
    for passes in (0, 100):
        oracle.engine.expect(passes)
        assert_scores_match(oracle, model, [(0, 3, 4), (5,)])
    assert fast_share(oracle) == 1
    oracle.network.matmuls = onednn.Matmuls()
    assert fast_share(oracle) == 0


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="needs oneDNN")
@pytest.mark.parametrize("family", ["gpt2", "gptj"])  # a tied head, and one with a bias
def test_a_wide_product_in_pieces_gives_the_same_scores(monkeypatch, family):
    for name, value in (("SMALLEST", 1), ("WIDEST", 7), ("PIECE", 5)):
        monkeypatch.setattr(onednn, name, value)
    monkeypatch.setattr(memory, "RECYCLED_FROM", 1)
    model, _ = shrunk_pair(family, PROMPTS[-1])
    for bias in (x for name, x in model.named_parameters() if name.endswith("bias")):
        bias.data.normal_(std=0.1, generator=torch.Generator().manual_seed(0))
    oracle = CausalLM(model, family)
    with memory.recycling():
        assert fast_share(oracle) == 1
        assert_scores_match(oracle, model, [(0, 3, 4), (5,)])
    assert max(x.shape[0] for x in oracle.network.matmuls.packed.values()) <= 7


@pytest.mark.parametrize("name", ["gelu_new", "gelu_pytorch_tanh"])
def test_the_faster_gelu_is_the_same_function(name):
    x, layer = torch.linspace(-40, 40, 9001), ACT2FN[name]
    torch.testing.assert_close(onednn.tanh_gelu(layer, x), layer(x.double()).float())
    assert torch.equal(onednn.tanh_gelu(layer, x.bfloat16()), layer(x.bfloat16()))
