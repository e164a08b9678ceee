"""The distance between texts, against enumeration on toy vocabularies."""

import itertools

import numpy as np
import pytest
import torch
from transformers import TemperatureLogitsWarper, TopKLogitsWarper

from arcompare import Result, compare
from arcompare.estimators.ratio import in_bytes
from arcompare.oracles.text import beam
from arcompare.runs.planning import make_plan
from arcompare.settings.checking import make_settings
from tests import tiny, truth
from tests.support import toy_texts as toy

SURE = {"delta": truth.FALSE_ALARM, "epsilon": 0.1}
VOCABULARIES = toy.BYTE_LEVEL, toy.PIECES


def sides(models, vocabularies=VOCABULARIES, **more):
    pairs = zip(models, vocabularies, strict=True)
    return [tiny.side(model, toy.tokenizer(tokens, **more)) for model, tokens in pairs]


def chains(seed):
    """The first has a row of its output layer with no name."""
    return [toy.random_chain(11, seed), toy.random_chain(11, seed + 100)]


def assessed(models, vocabularies, length, tau):
    """Every draw that can come, its probability, and each side's outputs."""
    values = dict(zip(("reference", "candidate"), sides(models, vocabularies), strict=True))
    pair = make_plan(make_settings(values | {"length": length})).load().pair
    laws = [
        list(toy.outputs(toy.chain_probs(model), tokens, length))
        for model, tokens in zip(models, vocabularies, strict=True)
    ]
    side = np.repeat([0, 1], list(map(len, laws)))
    tokens, texts, mass = zip(*laws[0], *laws[1], strict=True)
    draws = in_bytes.assess(pair, 0 * side, side, tokens, tau)
    assert [tuple(row[row >= 0]) for row in draws.tokens] == list(texts)
    return draws, np.array(mass) / 2, laws


@pytest.mark.parametrize("tau", [0.9, 0.3, 0.03, 1e-9])
@pytest.mark.parametrize("equal", [False, True])
def test_the_values_bracket_the_distance_at_every_length_for_every_tau(equal, tau):
    case = (
        (toy.fair_letters(), (toy.LETTERS, toy.PAIRS), 6) if equal else (chains(0), VOCABULARIES, 3)
    )
    draws, mass, laws = assessed(*case, tau)
    for t, (lower, upper) in enumerate(draws.by_length(range(1, case[2] + 1)), 1):
        distance, misses = toy.text_distance(*laws, length=t), mass @ ~draws.hit[:, t - 1]
        assert (mass @ lower)[0] - 1e-6 <= distance <= (mass @ upper)[0] + 1e-6
        assert mass @ (upper - lower) <= 2 * misses + 1e-6
    assert misses == 0 if tau < 1e-6 else misses > 0 or tau < 0.1
    # Each text's P⁻ is the mass of its hits, which is what the proof needs.
    for t, (side, steps) in itertools.product(
        range(case[2]), enumerate((draws.log_p, draws.log_q))
    ):
        _, which = np.unique(draws.tokens[:, : t + 1], axis=0, return_inverse=True)
        hits = np.bincount(which, 2 * mass * draws.hit[:, t] * (draws.side == side))
        np.testing.assert_allclose(np.exp(steps[:, : t + 1].sum(1)), hits[which], atol=1e-6)
    # Behaviours: the mean of f·u is half the difference in f's rate.
    rates = [sum(p for _, symbols, p in law if ord("b") in symbols) for law in laws]
    shown = (draws.tokens == ord("b")).any(1)
    assert mass @ (shown * draws.outputs().u) == pytest.approx((rates[0] - rates[1]) / 2, abs=1e-6)


def test_a_beam_that_dies_is_rescued(monkeypatch):
    def dead():
        draws = assessed(chains(0), VOCABULARIES, 3, 0.9)[0]
        return np.isinf(np.where(draws.side[:, None], draws.log_q, draws.log_p)).any(1).mean()

    rescued = dead()
    monkeypatch.setattr(beam, "RESCUES", 0)
    assert rescued == 0 < dead()


def test_a_beam_that_outgrows_its_cursor_finds_the_same_mass(monkeypatch):
    case = toy.fair_letters(), (toy.LETTERS, toy.PAIRS), 5, 1e-9
    monkeypatch.setattr(beam, "ROWS_PER_TEXT", 0)
    monkeypatch.setattr(beam, "STEPS", 2)
    np.testing.assert_allclose(assessed(*case)[0].log_q, np.log(0.5), rtol=1e-6)


def test_two_vocabularies_with_one_law_of_texts_are_at_zero_once_tau_is_lowered():
    pair = sides(toy.fair_letters(), (toy.LETTERS, toy.PAIRS))
    result = compare(*pair, length=10, epsilon=0.3, delta=1e-3)
    assert (result.unit, result.converged, result.low) == ("bytes", True, 0)
    assert result.constants["tau"] < 0.3 * in_bytes.FIRST_TAU
    assert "length counts bytes" in result.notices[0]


def test_a_run_whose_beams_keep_missing_says_why_it_stopped(monkeypatch):
    monkeypatch.setattr(in_bytes, "LEVELS", 1)
    monkeypatch.setattr(in_bytes, "FIRST_TAU", 5)
    result = compare(*sides(toy.fair_letters(), (toy.LETTERS, toy.PAIRS)), length=12, **SURE)
    assert (result.converged, result.stopped, result.low) == (False, "gap", 0)
    assert "the beams still miss" in result.notices[1]


def lm_outputs(model, prompt, tokens, length, opens_text, warpers):
    def next_probs(drawn):
        with torch.no_grad():
            logits = model(torch.tensor([[*prompt, *drawn]])).logits[:, -1]
        for warper in warpers:
            logits = warper(None, logits)
        return logits[0].double().softmax(-1).tolist()

    return list(toy.outputs(next_probs, tokens, length, opens_text))


@pytest.mark.parametrize(
    ("work", "prompts", "opens_text"),
    [
        ({}, ([0], [0]), True),
        ({"prompt": "ab"}, ([0, 5], [0, 5, 4]), False),  # the first space is part of the text
        ({"prompts": [[0, 5]]}, ([0, 5], [0, 5, 4]), False),
        ({"prompt": "a", "chat": True}, ([0, 2, 1], [0, 3, 1]), True),
    ],
)
def test_language_models_under_a_policy_each_read_the_prompt_their_own_way(
    work, prompts, opens_text
):
    models = [tiny.model(family, 0, width=11) for family in ("llama", "gpt2")]
    warpers = TemperatureLogitsWarper(1.5), TopKLogitsWarper(6)
    laws = [
        lm_outputs(*one, 3, opens_text, warpers)
        for one in zip(models, prompts, VOCABULARIES, strict=True)
    ]
    pair = sides(models, chat_template="<s>{{ messages[0].content }}</s>")
    behaviours = {"stops": "bundled:stops"}
    result = compare(
        *pair, length=3, temperature=1.5, top_k=6, behaviours=behaviours, **work, **SURE
    )
    assert result.prompts[0]["ids"] == list(prompts)
    for point in result.curve:
        assert point["low"] <= toy.text_distance(*laws, length=point["length"]) <= point["high"]
    p, q = (sum(mass for _, symbols, mass in law if toy.END in symbols) for law in laws)
    assert result.behaviours[0]["low"] <= q - p <= result.behaviours[0]["high"]


def test_one_tokenizer_in_bytes_is_under_its_distance_in_tokens():
    """One writes ab as a token, and the other as two."""
    models = [
        toy.Markov(np.eye(8)[0], np.eye(8)[after]) for after in ([5] * 8, [2, 2, 3, *[2] * 5])
    ]
    pair = sides(models, [toy.PAIRS] * 2)
    in_tokens, in_bytes = (
        compare(*pair, length=6, unit=unit, epsilon=0.2) for unit in ("auto", "bytes")
    )
    assert (in_tokens.unit, in_tokens.tv, in_bytes.tv) == ("tokens", 1, 0)


def test_a_named_stop_token_ends_both_sides_after_its_text():
    pair = sides(toy.fair_letters(), (toy.LETTERS, toy.PAIRS))
    result = compare(*pair, length=2, stop=["b"], **SURE)
    # Only the second can write "ba" or "bb" unstopped.
    assert truth.covers(result, 0.1)


def test_the_bundled_student_resumes_and_is_shown_in_bytes(cli):
    work = ["candidate.path=bundled:student-spm", "prompt=My lord", "length=12", "epsilon=0.2"]
    cli(*work, "output=out", "max_sequences=10")
    code, out, err = cli(*work, "output=out")
    cli(*work, "output=unbroken", "batch_size=7")
    resumed, unbroken = Result.load("out"), Result.load("unbroken")
    assert (code, "going on from the 10" in err) == (0, True)
    assert (resumed.tv, resumed.sequences) == (
        pytest.approx(unbroken.tv, abs=1e-4),
        unbroken.sequences,
    )
    assert all(words in out for words in ("over 12 bytes", "bits per byte", "need one vocabulary"))
    assert resumed.token_figures is None
    bits = [resumed.bits_per_byte[side]["value"] for side in ("reference", "candidate")]
    assert 0 < bits[0] < bits[1] < 8
    assert "use unit=bytes" in cli(*work, "unit=tokens")[2]
    assert "does not apply to unit=bytes" in cli(*work, "estimator=exact")[2]
    assert "next-token distributions" in cli(*work, "candidate.access=samples")[2]
