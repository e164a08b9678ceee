import pytest
import torch

from arcompare.oracles.lm import onednn
from arcompare.oracles.lm.causal import CausalLM
from tests import tiny
from tests.oracles.lm.plain import assert_scores_match


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="needs oneDNN")
def test_gpt2s_turned_matrices_are_packed_too(monkeypatch):
    monkeypatch.setattr(onednn, "SMALLEST", 1)
    model = tiny.model("gpt2", 0)
    oracle = CausalLM(model, "gpt2")
    for passes in (0, 100):
        oracle.paths.expect(passes)
        assert_scores_match(oracle, model, [(0, 3, 4), (5,)])
    packed = [x for x, weight in oracle.network.products.items() if weight.is_mkldnn]
    assert sum(type(layer).__name__ == "Conv1D" for layer in packed) == 8
