"""Behaviours on a file, and groups on greedy text. Truths are enumerated."""

import numpy as np
import pytest

from arcompare import compare
from tests import truth
from tests.support import toy_chat
from tests.support import toy_files as toy

DELTA = truth.FALSE_ALARM


@pytest.mark.parametrize("hidden", [(), ("token_ids", "logprobs")], ids=["scores", "text"])
@pytest.mark.parametrize("file_is_reference", [False, True])
def test_a_behaviours_shift_on_a_file(hidden, file_is_reference, tmp_path):
    prompts = "a" * 300 + "c" * 300
    rows = toy.without(toy.rows(toy.LOPSIDED, prompts, 1), *hidden)
    sides = [toy.local(), toy.write(tmp_path / "rows.jsonl", rows)]
    rates = [toy.chance(chain, prompts, "b") for chain in (toy.LOCAL, toy.LOPSIDED)]
    if file_is_reference:
        sides, rates = sides[::-1], rates[::-1]
    result = compare(*sides, behaviours={"b": "b"}, max_shift=0.1, delta=DELTA, max_tv=0.01)
    (found,) = result.behaviours
    assert found["low"] <= rates[1] - rates[0] <= found["high"]
    assert found["reference_low"] <= rates[0] <= found["reference_high"]
    assert found["candidate_low"] <= rates[1] <= found["candidate_high"]
    assert result.gate == "failed"


def test_rows_that_failed_widen_a_shift(tmp_path):
    """Those that hold the behaviour are hidden, and it is the same on both sides."""
    rows = toy.rows(toy.LOCAL, "a" * 1000, 1)
    rows = [x | {"finish_reason": "error"} if x["output"] == "b" else x for x in rows]
    path = toy.write(tmp_path / "rows.jsonl", rows)
    result = compare(toy.local(), path, behaviours={"b": "b"}, max_shift=0.1, delta=DELTA)
    assert result.behaviours[0]["low"] <= -0.3
    assert result.behaviours[0]["high"] >= 0
    assert result.gate == "undecided"


def test_groups_of_a_greedy_endpoint():
    prompts = [{"prompt": letter, "kind": letter == "c"} for letter in "abc"]
    asked = {"chat": True, "length": 1, "group_field": "kind", "epsilon": 0.3, "delta": DELTA}
    with toy_chat.Chat(toy.LOPSIDED, tokens=toy.TOKENS) as chat:
        local = toy.local() | {"temperature": 0}
        result = compare(local, chat.side, prompts=prompts, group_epsilon=0.2, **asked)
    greedy = toy.greedy(toy.LOCAL)
    truths = [toy.distance(greedy, toy.LOPSIDED, letters, 1) for letters in ("ab", "c")]
    for group, expected in zip(result.groups, truths, strict=True):
        assert group["low"] <= expected <= group["high"] <= group["low"] + 0.4
    assert result.sequences == len(np.unique([x["seed"] for x in chat.requests]))
