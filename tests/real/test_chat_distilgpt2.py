"""DistilGPT2 behind a chat endpoint on loopback, which trims its text and gives no scores."""

import pytest
from transformers import TopKLogitsWarper

from arcompare import compare
from tests.support import hub, served

pytestmark = pytest.mark.real


def test_a_hidden_top_k_of_40_fails_a_gate_within_50_replies_and_is_named():
    hub.require(served.NAME)
    asked = {"prompts": served.PROMPTS, "chat": True, "max_sequences": 50, "max_tv": 0.6}
    with served.Served(served.network(), TopKLogitsWarper(40)) as chat:
        local = {"path": served.NAME, "tokenizer": chat.tokenizer}
        result = compare(local, chat.side | {"concurrency": 16}, **asked)
    print(result, result.notices)
    assert (result.gate, result.lower_only) == ("failed", True)
    assert result.judgement["guess"] == "top_k"
    assert 30 <= result.judgement["value"] <= 50
    for drawn in chat.drawn[:4]:  # a padded batch is served as plain transformers would score it
        assert drawn.log_raw == pytest.approx(served.log_likelihood(chat.model, drawn), abs=0.01)
