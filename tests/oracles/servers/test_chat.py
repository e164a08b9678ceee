"""Chat endpoints, end to end against the toy one. Truths are enumerated from its chain's table."""

import json
import logging

import numpy as np
import pytest

from arcompare import InputError, compare
from arcompare.estimators.ratio import score_bets
from tests import tiny
from tests.support import toy_chat, toy_texts
from tests.support.toy_chat import Chat, local

OURS, THEIRS = toy_chat.chains()
ASKED = {"prompts": ["a"], "chat": True, "length": 3, "delta": 1e-4, "epsilon": 0.06}
A, STOP = 2, 1


def truth(first=OURS, second=THEIRS, length=3, start=A, shape=lambda table: table):
    def law(chain):
        table, growing, ended = shape(chain.table[:-1]), shape(chain.table[:-1])[start], []
        for _ in range(length - 1):
            ended.append(growing[..., STOP].ravel())
            growing = (growing * (np.arange(len(table)) != STOP))[..., None] * table
        return np.concatenate([*ended, growing.ravel()])

    return np.abs(law(first) - law(second)).sum() / 2


def run(chat, /, **settings):
    return compare(local(OURS), chat.side, **ASKED | settings)


def steps(reply):
    return reply["choices"][0]["logprobs"]["content"]


def editing(edit):
    def rewrite(reply, request):
        edit(reply)
        return reply

    return rewrite


@pytest.fixture(autouse=True)
def a_shorter_test_of_the_scores(monkeypatch):
    monkeypatch.setattr(score_bets, "ENOUGH", 250)


@pytest.fixture
def chat():
    with Chat(THEIRS) as running:
        yield running


@pytest.mark.parametrize("style", ["vllm", "llamacpp"])
def test_it_converges_on_the_truth_at_one_completion_a_sequence(style, caplog):
    with Chat(THEIRS, style) as chat, caplog.at_level(logging.INFO, "arcompare"):
        result = run(chat)
    assert result.converged
    assert result.low <= truth() <= result.high
    assert result.sequences == len(chat.requests)
    assert result.curve[0]["low"] <= truth(length=1) <= result.curve[0]["high"]
    assert "which buys about 750 to 4,980 tokens" in caplog.records[0].message


@pytest.mark.parametrize("style", ["openai", "ollama"])
def test_missing_stops_and_stand_ins_widen_the_interval(style):
    with Chat(THEIRS, style, most_listed=10) as chat:
        result = run(chat, max_sequences=600)
    assert result.low <= truth() <= result.high < 0.9
    assert any("not known" in notice for notice in result.notices)
    assert chat.requests[-1]["top_logprobs"] == 10


def test_the_endpoint_may_be_the_reference_and_have_behaviours(chat):
    result = compare(chat.side, local(OURS), **ASKED, behaviours={"c": "^c"}, behaviour_epsilon=0.2)
    (behaviour,) = result.behaviours
    assert result.low <= truth() <= result.high
    assert behaviour["low"] <= OURS.table[A, 4] - THEIRS.table[A, 4] <= behaviour["high"]


def test_llama_cpp_is_asked_for_scores_after_the_policy():
    with Chat(THEIRS, "llamacpp") as chat:
        result = run(chat, temperature=0.5)
    squared = truth(shape=lambda table: table**2 / (table**2).sum(1, keepdims=True))
    assert result.converged
    assert result.low <= squared <= result.high


def test_filtered_replies_are_kept_as_unknown(chat):
    """The filter takes just those replies that the endpoint likes more, so dropping them is low."""

    def censor(reply, request):
        first = int(steps(reply)[0]["token"].removeprefix("token_id:"))
        if THEIRS.table[A, first] < 1.1 * OURS.table[A, first]:
            return reply
        if request["seed"] % 2:
            return 400, "The response was filtered by the content management policy"
        return {"choices": [{"message": {"content": None}, "finish_reason": "content_filter"}]}

    chat.rewrite = censor
    result = run(chat, length=1)
    assert result.low <= truth(length=1) <= result.high
    assert (result.converged, result.stopped) == (False, "gap")


@pytest.mark.parametrize("family", ["llama", "bloom", "mamba"])
def test_a_language_model_scores_batches_with_no_known_token(chat, family):
    filtered = {"choices": [{"message": {"content": None}, "finish_reason": "content_filter"}]}
    chat.rewrite = lambda reply, request: reply if len(chat.requests) == 1 else filtered
    net = tiny.model(family, 0, width=OURS.alphabet_size)
    result = compare(local(net), chat.side, **ASKED, max_sequences=8, batch_size=4)
    assert (result.sequences, result.high) == (8, 1)
    assert any("7 of 8 replies" in notice for notice in result.notices)


def test_a_token_with_two_ids_is_unknown():
    ours, theirs = toy_chat.chains(len(toy_texts.PIECES))
    with Chat(theirs, "ollama", toy_texts.PIECES) as chat:
        result = compare(local(ours, toy_texts.PIECES), chat.side, **ASKED)
    assert result.low <= truth(ours, theirs, start=5) <= result.high
    assert not result.converged


@pytest.mark.parametrize(
    ("faults", "settings", "cause"),
    [
        ({"top_k": 12}, {}, "hidden top-k, top-p or min-p"),
        ({"top_p": 0.95}, {}, "hidden top-k, top-p or min-p"),
        ({"min_p": 0.05}, {}, "hidden top-k, top-p or min-p"),
        ({}, {"temperature": 0.7}, "before the temperature"),
        ({}, {"temperature": 1.4}, "before the temperature"),
        ({}, {"top_p": 0.9}, "before top-k, top-p and min-p"),
        ({"temperature": 1.4}, {}, "a higher temperature"),
        ({"repeat_penalty": 2}, {}, "hidden repetition penalty"),
        ({"logit_bias": {7: 2, 9: 2}}, {}, "a hidden bias"),
        ({"seed": 3}, {}, "cached replies"),
    ],
)
def test_false_scores_end_the_run_even_when_a_gate_is_soon_decided(
    faults, settings, cause, tmp_path
):
    settings = settings | {"length": 8, "max_tv": 0.95, "output": tmp_path}
    with Chat(THEIRS, **faults) as chat:
        for _ in ("at first", "on resuming"):
            with pytest.raises(InputError, match=f"does not draw as it scores.*{cause}"):
                run(chat, **settings)
    assert not (tmp_path / "result.json").exists()


def test_a_truncation_that_begins_late_is_found(chat):
    def later(reply, request):
        chat.faults = {"top_p": 0.8} if len(chat.requests) > 300 else {}
        return reply

    chat.rewrite = later
    with pytest.raises(InputError, match="hidden top-k"):
        run(chat, epsilon=0.005)
    assert len(chat.requests) < 700


def test_a_run_too_short_to_test_the_scores_is_not_converged(chat):
    result = run(chat, epsilon=0.4, max_sequences=60, max_tv=0.9)
    assert result.high <= 0.9
    assert (result.converged, result.stopped, result.gate) == (False, "untested", "undecided")
    assert result.sequences == len(chat.requests) == 60
    assert "Gate max_tv=0.9: undecided" in str(result)
    assert "No gate passes on a test of only 60 replies" in " ".join(str(result).split())


def think(reply):
    reply["usage"]["completion_tokens"] += 40
    reply["usage"]["completion_tokens_details"] = {"reasoning_tokens": 40}


def respell(reply):
    del reply["usage"]
    for step in steps(reply):
        for entry in (step, *step["top_logprobs"]):
            entry["bytes"] *= 3


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda reply: reply["choices"][0].update(logprobs=None), "gives no scores"),
        (lambda reply: [x.update(logprob=-9999) for x in steps(reply)], "gives no scores"),
        (lambda reply: [x.update(top_logprobs=[]) for x in steps(reply)], "no alternatives"),
        (think, "reasoning tokens"),
        (lambda reply: reply["usage"].update(completion_tokens=40), "hidden reasoning"),
        (respell, "another tokenizer"),
        (lambda reply: reply["choices"][0]["message"].update(content="zzzz"), "do not spell"),
        (lambda reply: reply["usage"].update(prompt_tokens=9), "as 9 tokens, and we as 2"),
    ],
)
def test_what_cannot_be_measured_is_refused_after_a_few_requests(edit, cause, tmp_path):
    with Chat(THEIRS, "ollama") as chat:
        chat.rewrite = editing(edit)
        with pytest.raises(InputError, match=cause):
            run(chat, output=tmp_path / "out", estimator="ratio")
    assert len(chat.requests) <= 5
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"chat": False}, "set chat=true"),
        ({"texts": ["abc"]}, "texts needs next-token distributions"),
        ({"estimator": "sandwich"}, "needs each side to draw after any prefix"),
        ({"unit": "bytes", "stop": ["a"]}, "a stop set of your own"),
        ({"workers": 2}, "runs without workers"),
    ],
)
def test_settings_that_cannot_work_buy_nothing(chat, settings, cause):
    with pytest.raises(InputError, match=cause):
        run(chat, **settings)
    assert not chat.requests


@pytest.mark.real
def test_no_reply_is_bought_twice_when_a_batch_is_cut_short(chat, tmp_path):
    answered = []

    def until_the_quota(reply, request):
        if len(answered) >= 45 and quota:
            return 429, "insufficient_quota"
        answered.append(request["seed"])
        return reply

    whole, chat.rewrite, quota = run(chat), until_the_quota, True
    assert run(chat, output=tmp_path).stopped == "failed"
    quota = False
    resumed = run(chat, output=tmp_path)
    assert (resumed.low, resumed.high) == (whole.low, whole.high)
    assert len(answered) == len(set(answered))


def test_a_retry_sends_the_same_seed_and_the_key_is_never_stored(chat, tmp_path, monkeypatch):
    monkeypatch.setenv("TOY_KEY", "sk-secret")
    chat.rewrite = lambda reply, request: (503, "busy") if len(chat.requests) == 1 else reply
    chat.side |= {"api_key_env": "TOY_KEY"}
    run(chat, max_sequences=8, output=tmp_path, system="b")
    assert chat.requests[0] == chat.requests[1]
    assert [turn["role"] for turn in chat.requests[0]["messages"]] == ["system", "user"]
    assert chat.authorization == "Bearer sk-secret"
    assert not any(b"sk-secret" in file.read_bytes() for file in tmp_path.iterdir())
    assert json.loads((tmp_path / "result.json").read_text())["sequences"] == 8


@pytest.mark.parametrize(
    ("given", "base"),
    [
        ("", "/v1"),
        ("/v1/", "/v1"),
        ("/api/v1/chat/completions", "/api/v1"),
        ("/v1beta/openai/", "/v1beta/openai"),
        ("/v1/openai/chat/completions", "/v1/openai"),
    ],
)
def test_the_url_is_a_base_url_or_a_bare_host(chat, given, base):
    chat.side["url"] += given
    run(chat, max_sequences=1)
    assert chat.route == f"{base}/chat/completions"
