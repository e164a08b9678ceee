"""An endpoint by its text alone, end to end against the toy one. Truths are enumerated."""

import logging

import numpy as np
import pytest

from arcompare import InputError, Markov, Result, compare
from arcompare.checkpoints.memory import fitting
from arcompare.pairing import with_replies
from tests import tiny
from tests.oracles.servers.test_chat import OURS, STOP, THEIRS, A, editing, think, truth
from tests.support import toy_chat, toy_texts
from tests.support.toy_chat import ALPHABET, Chat, local

ASKED = {"prompts": ["a"], "chat": True, "length": 4, "max_sequences": 100}
LETTERS = list("abcdefghijklmnopqrstuvwxyz")


def run(chat, /, ours=OURS, **settings):
    return compare(local(ours), chat.side | {"access": "text"}, **ASKED | settings)


def words(result):
    return " ".join(str(result).split())


def top_5(table):
    return table * (kept := table >= np.sort(table)[:, -5, None]) / (table * kept).sum(1)[:, None]


TOP_5 = Markov(OURS.table[-1], top_5(OURS.table[:-1]))


def test_a_hidden_truncation_is_bounded_from_below_and_named(tmp_path):
    with Chat(OURS, top_k=5) as chat:
        result = run(chat, delta=1e-4, output=tmp_path)
    assert 0.4 < result.low <= truth(OURS, TOP_5, 4)
    assert (result.lower_only, result.high, result.estimator) == (True, 1, "judge")
    assert "never draws past about the 5th token" in words(result)
    assert not any("logprobs" in request for request in chat.requests)
    assert Result.load(tmp_path) == result


@pytest.mark.parametrize(("faults", "gate"), [({"top_k": 5}, "failed"), ({}, "undecided")])
def test_a_gate_can_fail_and_never_pass(faults, gate):
    with Chat(OURS, **faults) as chat:
        result = run(chat, max_tv=0.1, delta=1e-4)
    assert (result.gate, result.sequences) == (gate, len(chat.requests))
    assert (result.sequences < 100) == bool(faults)
    assert ("Nothing was found in 100 replies" in words(result)) != bool(faults)


@pytest.mark.parametrize(
    ("edit", "cause", "unit"),
    [
        (lambda reply: reply["choices"][0].update(logprobs=None), "gives no scores", "tokens"),
        (
            lambda reply: reply["choices"][0]["message"].update(content="zzzz"),
            "another tok",
            "bytes",
        ),
        (
            lambda x: (x["choices"][0].update(logprobs=None), x["usage"].update(prompt_tokens=9)),
            "as 9 tokens where we read 2",
            "bytes",
        ),
    ],
)
def test_text_is_chosen_by_itself_and_resumes(edit, cause, unit, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(with_replies, "MOST_TEXTS", 24)
    monkeypatch.setattr(Result, "save", lambda *_: None)
    asked = {"prompts": ["a"], "chat": True, "length": 4, "output": tmp_path}
    with Chat(OURS, "ollama") as chat, caplog.at_level(logging.INFO, "arcompare"):
        chat.rewrite = editing(edit)
        compare(local(OURS), chat.side, **asked, max_sequences=10)
        result = compare(local(OURS), chat.side, **asked)
    assert (result.lower_only, result.unit) == (True, unit)
    assert any(cause in x and "judged by its text" in x for x in result.notices)
    assert len({request["seed"] for request in chat.requests}) == len(chat.requests) == 24
    assert "at most 24 completions" in caplog.text


def test_an_endpoint_that_refuses_to_score_is_judged_by_its_text():
    with Chat(OURS) as chat:
        refusal = 403, "You are not allowed to request logprobs from this model"
        chat.rewrite = lambda reply, request: refusal if "logprobs" in request else reply
        result = compare(local(OURS), chat.side, **ASKED | {"max_sequences": 8})
    assert (result.lower_only, result.sequences) == (True, 8)


def test_one_law_under_another_tokenizer_is_not_found_to_differ():
    letters, pairs = toy_texts.fair_letters()
    with Chat(pairs, "openai", toy_texts.PAIRS) as chat:
        theirs = chat.side | {"tokenizer": chat.tokenizer}
        result = compare(local(letters, toy_texts.LETTERS), theirs, **ASKED, delta=1e-4)
    assert (result.low, result.unit, result.lower_only) == (0, "bytes", True)


def test_another_tokenizer_that_nothing_shows_is_not_found_to_differ():
    """Four of its tokens are often over four letters, and four of ours never are."""
    letters, pairs = toy_texts.fair_letters()
    with Chat(pairs, "openai", toy_texts.PAIRS, scores=False) as chat:
        chat.rewrite = editing(lambda reply: reply.pop("usage"))
        sides = local(letters, toy_texts.LETTERS), chat.side
        result = compare(*sides, **ASKED | {"max_sequences": 60}, delta=1e-4)
        told = compare(*sides, **ASKED | {"max_sequences": 1}, unit="tokens")
    assert (result.low, result.unit, told.unit) == (0, "bytes", "tokens")
    assert any("set unit=tokens" in notice for notice in result.notices)


def test_a_suspect_is_named_and_reads_the_replies_that_were_bought(tmp_path, monkeypatch):
    monkeypatch.setattr(Result, "save", lambda *_: None)
    ours, served = toy_chat.chains(spread=0.9)
    served.name, wrong = "served", Markov(ours.table[-1], ours.table[:-1][::-1])
    with Chat(served) as chat:
        alone = run(chat, ours, output=tmp_path, delta=1e-3)
        result = run(chat, ours, output=tmp_path, delta=1e-3, suspects=[wrong, served])
    assert alone.low + 0.1 < result.low <= truth(ours, served, 4)
    assert "The suspect served explains the replies best" in words(result)
    assert len(chat.requests) == 100


def test_a_suspect_that_does_not_fit_is_refused_before_anything_is_bought(tmp_path, monkeypatch):
    net = tiny.model("llama", 0, width=OURS.alphabet_size)
    net.save_pretrained(tmp_path)
    monkeypatch.setattr(fitting, "_free_in", lambda pool: 1000)
    with Chat(OURS) as chat, pytest.raises(InputError, match=r"suspect 1"):
        run(chat, suspects=str(tmp_path))
    assert not chat.requests


def test_behaviours_use_the_same_replies():
    rules = {"behaviours": {"c": "^c", "stops": "bundled:stops"}, "delta": 1e-4}
    with Chat(OURS, logit_bias={4: 5}) as chat:
        result = run(chat, **rules)
    shift = toy_chat.policy(OURS.table[A], [], {"logit_bias": {4: 5}})[4] - OURS.table[A, 4]
    after_special = OURS.table[A, 0]  # whose text may then begin with c too
    first = result.behaviours[0]
    assert 0 < first["low"] <= shift + after_special
    assert shift - after_special <= first["high"]
    assert result.sequences == len(chat.requests) == 100
    named = [one["token"] for one in result.judgement["tokens"]]
    assert (named[0], "<s>" in named) == ("c", False)


def greedy_text(chain, prompt, length):
    tokens = [list(ALPHABET).index(prompt)]
    while len(tokens) <= length and tokens[-1] != STOP:
        tokens.append(int(chain.table[tokens[-1]].argmax()))
    return b"".join([*ALPHABET.values()][x] for x in tokens[1:] if x > STOP)


@pytest.mark.parametrize("unit", ["auto", "bytes"])
def test_greedy_replies_give_both_bounds(unit):
    never_special = [chain.table[:-1] * (np.arange(len(ALPHABET)) > 1) for chain in (OURS, THEIRS)]
    ours, theirs = (Markov(OURS.table[-1], x / x.sum(1)[:, None]) for x in never_special)
    theirs.name = "served"
    cut = slice(4 if unit == "bytes" else None)
    share = np.mean(
        [greedy_text(ours, x, 4)[cut] != greedy_text(theirs, x, 4)[cut] for x in LETTERS]
    )
    asked = {"prompts": LETTERS, "temperature": 0, "epsilon": 0.1, "delta": 1e-4, "unit": unit}
    with Chat(theirs, scores=False) as chat:
        asked |= {"max_sequences": 2000, "suspects": [ours, theirs]}
        result = compare(local(ours), chat.side, **ASKED | asked)
    assert (result.converged, result.lower_only, len(result.curve)) == (True, False, 4)
    assert 0 < result.low <= share <= result.high < 1
    assert "Greedy outputs agree over 4" in words(result)
    assert "median first" in words(result)
    assert result.judgement["margin"] > 0
    assert result.judgement["suspects"][0] == {"name": "served", "fit": 1}
    assert result.judgement["best_suspect"] == "served"


def test_a_greedy_gate_passes_only_on_replies_that_are_whole():
    def limited(reply, request):
        return chat.complete([0, A], request | {"max_tokens": 2})

    with Chat(OURS) as chat:
        assert run(chat, temperature=0, max_tv=0.2).gate == "passed"
        chat.rewrite = limited
        result = run(chat, temperature=0, max_tv=0.2)
    assert (result.gate, result.low, result.high, result.stopped) == ("undecided", 0, 1, "gap")


@pytest.mark.parametrize("temperature", [0, 1])
def test_a_local_side_with_the_same_repetition_penalty_is_not_found_to_differ(temperature):
    ours = local(OURS) | {"repetition_penalty": 3.0}
    asked = ASKED | {"temperature": temperature, "length": 8, "max_sequences": 60, "delta": 1e-4}
    with Chat(OURS, scores=False, repeat_penalty=3) as chat:
        assert compare(ours, chat.side, **asked).low == 0
        chat.faults["repeat_penalty"] = 0.3
        assert compare(ours, chat.side, **asked).low > 0


def test_two_local_models_get_the_greedy_lines():
    first = Markov([1, 0, 0], [[0, 1, 0], [0, 0, 1], [1, 0, 0]])
    second = Markov([1, 0, 0], [[0, 1, 0], [0, 0, 1], [0, 1, 0]])
    result = compare(first, second, temperature=0, length=6, estimator="exact")
    assert "agree over 6 tokens for 0.0%" in words(result)
    assert "median first token that differs is 4" in words(result)


def test_reasoning_is_refused_after_a_few_requests():
    with Chat(OURS) as chat:
        chat.rewrite = editing(think)
        with pytest.raises(InputError, match="reasoning_effort=none"):
            run(chat)
    assert len(chat.requests) == 5


@pytest.mark.parametrize("settings", [{"access": "text"}, {"suspects": [THEIRS]}])
def test_only_an_endpoint_has_text(settings):
    with pytest.raises(InputError, match="chat endpoint"):
        compare(OURS, THEIRS, **settings)
