"""Nothing in an endpoint's reply goes unread, and an honest one is not accused for its form."""

import numpy as np
import pytest

from arcompare import Markov, Result, compare
from arcompare.estimators.ratio import score_bets
from tests.support import toy_chat, toy_texts
from tests.support import toy_files as toy
from tests.support.toy_chat import Chat

ASKED = {"prompts": ["a"], "chat": True, "length": 4, "delta": 1e-3}
STOPS_OFTEN = toy.chain(*[[0.3, 0.4, 0.2, 0.1]] * 3)
SPACED = toy_texts.SPECIAL | {"a": b"a", "b": b"b", "Ġ": b" "}
THINKING = toy_texts.SPECIAL | {x: x.encode() for x in ("a", "b", "<think>", "</think>")}


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    monkeypatch.setattr(score_bets, "ENOUGH", 100)
    monkeypatch.setattr(Result, "save", lambda *_: None)


def fixed(*following):
    """A chain that gives each token this successor."""
    table = np.eye(len(following))[list(following)]
    return Markov(table[0], table)


def run(chat, chain, tokens=toy.TOKENS, **settings):
    return compare(toy_chat.local(chain, tokens), chat.side, **ASKED | settings)


def said(result):
    return " ".join(result.notices)


def with_choice(**fields):
    return lambda reply, request: reply | {"choices": [reply["choices"][0] | fields]}


def test_scored_tokens_past_the_stop_token_are_a_difference():
    """Just the outputs that stop before their last token differ."""
    with Chat(STOPS_OFTEN, tokens=toy.TOKENS, end=None) as chat:
        result = run(chat, STOPS_OFTEN, max_sequences=150)
    assert 0.3 < result.low <= 1 - 0.7**3 <= result.high
    assert "go on past a stop token" in said(result)


@pytest.mark.parametrize("stop", [["</s>"], ["</s>", "b"]])
def test_the_end_token_ends_a_reply_among_the_users_stop_tokens_too(stop):
    with Chat(STOPS_OFTEN, tokens=toy.TOKENS, end=None) as chat:
        assert run(chat, STOPS_OFTEN, stop=stop, max_sequences=60).low > 0


def test_a_users_stop_token_only_cuts_both_sides():
    with Chat(STOPS_OFTEN, tokens=toy.TOKENS) as chat:
        result = run(chat, STOPS_OFTEN, stop=["</s>", "b"], max_sequences=40)
    assert (result.low, "past a stop" in said(result)) == (0, False)


@pytest.mark.parametrize("temperature", [0, 1])
@pytest.mark.parametrize(
    ("ours", "theirs", "end"),
    [
        ((2, 2, 3, 1, 4), (2, 2, 3, 1, 4), None),  # b</s>ab… for b
        ((2, 2, 3, 1, 4), (2, 2, 3, 4, 4), 1),  # white space for ever, where ours stops
        ((2, 2, 3, 4, 4), (2, 2, 3, 1, 4), 1),  # and the other way round
    ],
)
def test_by_text_it_is_a_difference_whether_a_reply_stops(ours, theirs, end, temperature):
    with Chat(fixed(*theirs), tokens=SPACED, end=end, scores=False) as chat:
        settings = {"temperature": temperature, "length": 6, "max_tv": 0.1, "max_sequences": 60}
        assert run(chat, fixed(*ours), SPACED, **settings).gate == "failed"


def test_a_stop_token_that_comes_last_may_be_reported_as_length():
    ours = fixed(2, 2, 3, 1, 4)
    with Chat(ours, tokens=SPACED) as chat:
        settings = {"temperature": 0, "length": 2, "max_tv": 0.3, "max_sequences": 40}
        assert run(chat, ours, SPACED, **settings).gate == "passed"
        chat.rewrite = with_choice(finish_reason="length")
        result = run(chat, ours, SPACED, **settings)
    assert (result.low, result.gate) == (0, "undecided")
    assert "finish_reason at the last token" in said(result)


def test_an_endpoint_that_gives_no_finish_reason_is_not_accused(tmp_path):
    ours = fixed(2, 2, 3, 1, 4)
    with Chat(ours, tokens=SPACED) as chat:
        chat.rewrite = with_choice(finish_reason=None)
        for most in (8, 60):
            result = run(
                chat, ours, SPACED, temperature=0, max_tv=0.3, max_sequences=most, output=tmp_path
            )
    assert result.gate == "passed"
    assert "gives no finish_reason" in said(result)


@pytest.mark.parametrize("temperature", [0, 1])
def test_an_empty_think_block_that_is_dropped_is_no_difference(temperature):
    ours = fixed(2, 2, 4, 1, 5, 3)  # <think></think>b
    settings = {"temperature": temperature, "length": 6, "max_tv": 0.3, "max_sequences": 40}
    with Chat(ours, "ollama", THINKING, scores=False) as chat:
        chat.rewrite = with_choice(message={"content": "b"})
        result = run(chat, ours, THINKING, **settings)
        chat.rewrite = with_choice(message={"content": "a"})
        other = run(chat, ours, THINKING, **settings | {"temperature": 0})
    assert (result.low, result.gate, other.gate) == (0, "undecided", "failed")
    assert temperature or "think block" in said(result)


@pytest.mark.parametrize("temperature", [0, 1])
@pytest.mark.parametrize(
    ("message", "cause"),
    [
        ({"reasoning": "b"}, "reasoning parsed out"),
        ({"content": [{"type": "thinking", "thinking": "b"}]}, "reasoning parsed out"),
        ({"tool_calls": [{"function": {"name": "b"}}]}, "a tool call parsed out"),
        ({"content": "", "aside": "b"}, "message.aside"),
    ],
)
def test_what_is_moved_out_of_the_content_is_unknown_and_named_again_on_resuming(
    message, cause, temperature, tmp_path
):
    ours, moved = fixed(2, 2, 3, 1, 4), with_choice(message=message, logprobs=None)
    with Chat(ours, "llamacpp", toy.TOKENS) as chat:
        chat.rewrite = lambda reply, request: (
            moved(reply, request) if request["seed"] % 2 else reply
        )
        for _ in range(2):
            result = run(
                chat, ours, temperature=temperature, max_tv=0.1, max_sequences=30, output=tmp_path
            )
            assert (result.low, result.gate) == (0, "undecided")
            assert cause in said(result)
            assert cause in result.gate_because


@pytest.mark.parametrize("extra", [{"guided_regex": "a+"}, {"tool_choice": "required"}, {"new": 1}])
def test_scores_are_not_trusted_beside_a_parameter_of_unknown_effect(extra):
    with Chat(STOPS_OFTEN, tokens=toy.TOKENS) as chat:
        chat.side["extra_body"] = extra
        result = run(chat, STOPS_OFTEN, max_tv=0.9, max_sequences=8)
    assert (result.lower_only, result.gate) == (True, "undecided")
    assert f"extra_body has {next(iter(extra))}" in said(result)


def test_once_scores_are_back_the_same_command_finishes(tmp_path):
    unscored, settings = with_choice(logprobs=None), {"max_tv": 0.1, "output": tmp_path}
    with Chat(STOPS_OFTEN, tokens=toy.TOKENS) as chat:
        whole = run(chat, STOPS_OFTEN, max_tv=0.1)
        chat.requests.clear()
        chat.rewrite = lambda reply, x: unscored(reply, x) if len(chat.requests) > 40 else reply
        for _ in range(2):
            broken = run(chat, STOPS_OFTEN, **settings)
            assert (broken.stopped, broken.gate) == ("failed", "undecided")
            assert "stopped giving scores" in said(broken)
        chat.rewrite = lambda reply, request: reply
        resumed = run(chat, STOPS_OFTEN, **settings)
    assert (resumed.gate, resumed.high) == ("passed", whole.high)


def test_a_moderated_prompt_is_one_unknown_reply():
    flagged = 403, 'toy requires moderation on Toy. Your input was flagged for "violence".'
    with Chat(STOPS_OFTEN, tokens=toy.TOKENS) as chat:
        chat.rewrite = lambda reply, request: flagged if len(chat.requests) == 1 else reply
        result = run(chat, STOPS_OFTEN, max_sequences=20)
        chat.rewrite = lambda reply, x: (403, "no access") if len(chat.requests) > 25 else reply
        assert run(chat, STOPS_OFTEN, max_sequences=20).stopped == "failed"
    assert "1 of the endpoint's 20 replies were filtered" in said(result)


def test_a_text_that_fills_the_length_agrees_whatever_its_finish_reason():
    ours = fixed(2, 2, 3, 2, 4)
    with Chat(ours, tokens=SPACED) as chat:
        chat.rewrite = with_choice(finish_reason="stop")
        assert run(chat, ours, SPACED, temperature=0, max_tv=0.3).gate == "passed"


def with_text(change):
    def rewrite(reply, request):
        message = reply["choices"][0]["message"]
        message["content"] = change(message["content"])
        return reply

    return rewrite


@pytest.mark.parametrize(
    ("old", "new", "gate"), [("é", "\ufffd\ufffd", "undecided"), (" .", ".", "passed")]
)
def test_a_text_may_be_cleaned_up_but_not_garbled(old, new, gate):
    tokens = toy_texts.SPECIAL | {"a": b"a", "Ã": b"\xc3", "©": b"\xa9", "Ġ": b" ", ".": b"."}
    ours = fixed(2, 2, 3, 4, 5, 6, 1)
    with Chat(ours, tokens=tokens) as chat:
        chat.rewrite = with_text(lambda text: text.replace(old, new))
        result = run(chat, ours, tokens, length=5, max_tv=0.3, max_sequences=100)
    assert result.gate == gate
    assert ("not what their tokens spell" in said(result)) == (gate == "undecided")


def test_a_pass_names_what_it_took_for_granted(tmp_path):
    asked = {"max_tv": 0.3, "stop": ["</s>", "b"], "output": tmp_path}
    with Chat(STOPS_OFTEN, tokens=toy.TOKENS) as chat:
        first, again = (run(chat, STOPS_OFTEN, **asked).gate_because for _ in range(2))
        counted = run(chat, STOPS_OFTEN, behaviours={"z": "z"}, max_shift=0.3)
    assert "if both sides are run with the same `stop`" in first
    assert ["made the folder's draws" in said for said in (first, again)] == [False, True]
    assert "if special tokens, broken characters" in counted.gate_because
