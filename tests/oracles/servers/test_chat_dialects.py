"""What hosted endpoints refuse, misread or word otherwise."""

import numpy as np
import pytest

from arcompare import InputError, Markov, Result
from arcompare.oracles.servers.chat import oracle
from tests.oracles.servers.test_chat import OURS, STOP, THEIRS, run, steps, truth
from tests.support.toy_chat import Chat

FEW = {"max_sequences": 40}


def test_tgi_is_sent_no_field_that_it_refuses_or_misreads():
    def tgi(reply, request):
        if request.get("top_p") == 1:
            return 422, "Input validation error: `top_p` must be > 0.0 and < 1.0"
        if (asked := request["top_logprobs"]) > 5:
            return (
                422,
                f"Input validation error: `top_n_tokens` must be >= 0 and <= 5. Given: {asked}",
            )
        return reply

    with Chat(THEIRS, "tgi") as chat:
        chat.rewrite = tgi
        result = run(chat, **FEW)
    assert result.low <= truth() <= result.high < 1
    assert not any("presence_penalty" in request for request in chat.requests)


def test_a_truncation_that_the_user_set_is_never_left_out():
    with Chat(THEIRS, "tgi") as chat:
        chat.rewrite = lambda reply, request: (400, "no top_p") if "top_p" in request else reply
        with pytest.raises(InputError, match="no top_p"):
            run(chat, top_p=0.9)


def test_a_model_that_takes_only_max_completion_tokens():
    refusal = 400, "'max_tokens' is not supported with this model. Use 'max_completion_tokens'."
    with Chat(THEIRS, "tgi") as chat:
        chat.rewrite = lambda reply, request: refusal if "max_tokens" in request else reply
        result = run(chat, **FEW)
    assert result.low <= truth() <= result.high < 1
    assert [x.get("max_completion_tokens") for x in chat.requests] == [None, *[3] * 40]


@pytest.mark.parametrize("alternatives", [True, False])
def test_together_gives_its_scores_in_columns(alternatives):
    def together(reply, request):
        listed = [{x["token"]: x["logprob"] for x in step["top_logprobs"]} for step in steps(reply)]
        reply["choices"][0]["logprobs"] = {
            "tokens": [step["token"] for step in steps(reply)],
            "token_logprobs": [step["logprob"] for step in steps(reply)],
        } | ({"top_logprobs": listed} if alternatives else {})
        return reply

    with Chat(OURS, "together", top_k=8) as chat, pytest.raises(InputError, match="hidden top-k"):  # noqa: PT012
        chat.rewrite = together
        run(chat, length=8, max_sequences=100)
    with Chat(THEIRS, "together") as chat:
        chat.rewrite = together
        result = run(chat, max_sequences=100)
    assert result.low <= truth() <= result.high < 0.8


def test_a_scored_stop_token_with_no_name_can_be_shown():
    def nameless(reply, request):
        for entry in (x for step in steps(reply) for x in (step, *step["top_logprobs"])):
            del entry["id"]
        return reply

    table = OURS.table[:-1] + np.eye(OURS.alphabet_size)[STOP]
    with Chat(Markov(OURS.table[-1], table / 2), "llamacpp") as chat:
        chat.rewrite = nameless
        result = run(chat, **FEW)
    assert any(example["ids"][-1] == STOP for example in result.examples)


def test_a_passing_limit_that_speaks_of_quota_is_waited_for():
    limit = 429, "Resource has been exhausted (e.g. check quota)."
    with Chat(THEIRS) as chat:
        chat.rewrite = lambda reply, request: limit if len(chat.requests) in (1, 9) else reply
        assert run(chat, **FEW).sequences == 40


def test_ollama_is_named_with_its_remedy():
    with Chat(OURS, "ollama", repeat_penalty=2) as chat:
        chat.rewrite = lambda reply, request: reply | {"system_fingerprint": "fp_ollama"}
        with pytest.raises(InputError, match=r"repetition penalty.*PARAMETER repeat_penalty 1"):
            run(chat, length=16, max_sequences=200)


def test_no_two_replies_share_a_seed_even_across_resuming(monkeypatch, tmp_path):
    monkeypatch.setattr(oracle, "SEEDS", 150)
    monkeypatch.setattr(Result, "save", lambda *_: None)
    with Chat(THEIRS) as chat:
        for most in (60, 120):
            run(chat, length=8, max_sequences=most, output=tmp_path)
    assert len({request["seed"] for request in chat.requests}) == len(chat.requests) == 120


def test_extra_fields_are_sent_and_are_part_of_the_run(monkeypatch, tmp_path):
    monkeypatch.setattr(Result, "save", lambda *_: None)
    extra = {"reasoning_effort": "none", "provider": {"only": ["one"]}, "top_k": 0}
    with Chat(THEIRS, "ollama") as chat:
        run(chat, max_sequences=4, output=tmp_path / "without")
        chat.side["extra_body"] = extra
        run(chat, max_sequences=4, output=tmp_path / "with")
        assert all(extra.items() <= request.items() for request in chat.requests[4:])
        for folder, given in (("without", extra), ("with", None), ("with", {"top_k": -1})):
            chat.side["extra_body"] = given
            with pytest.raises(InputError, match=r"holds another run.*extra_body"):
                run(chat, max_sequences=8, output=tmp_path / folder)
    assert len(chat.requests) == 8


@pytest.mark.parametrize(
    "extra", [{"seed": 1}, {"temperature": 0.5}, {"top_k": 40}, {"max_tokens": 9}, {"n": 2}]
)
def test_extra_fields_cannot_override_what_the_measure_depends_on(extra):
    with Chat(THEIRS, "ollama") as chat:
        chat.side["extra_body"] = extra
        with pytest.raises(InputError, match=f"extra_body cannot set {next(iter(extra))}"):
            run(chat)
    assert not chat.requests
