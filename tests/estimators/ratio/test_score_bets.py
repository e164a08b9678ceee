"""Every bet against a side's scores is at best fair while the scores are true."""

import itertools

import numpy as np
import pytest
import torch

from arcompare import Markov
from arcompare.estimators.judge import menus
from arcompare.estimators.judge.token_bias import TokenBias
from arcompare.estimators.ratio import score_bets
from arcompare.oracles.listing import answers
from arcompare.oracles.one_sided import STOPPED, UNKNOWN, Samples

SIZE, LISTED, STOP = 6, 3, [0]


def every_reply_and_menu(served, local, hidden, monkeypatch):
    """One step's evidence for each token and each set of fresh tokens, and their probabilities."""
    top = np.argsort(-served)[:LISTED]
    others = [token for token in range(SIZE) if token not in (*top, *STOP)]
    cases = np.array([*itertools.product(range(SIZE), *[others] * 2)])
    mass = served[cases[:, 0]] * (local[cases[:, 1:]] / local[others].sum()).prod(1)
    monkeypatch.setattr(menus, "FRESH", 2)
    monkeypatch.setattr(menus, "pick", lambda *_: torch.tensor(cases[shown, 1:]))
    for module in ("menus", "guesses"):
        monkeypatch.setattr(f"arcompare.estimators.judge.{module}.UNLISTED", slice(-3, -1))

    tokens = np.array([[hidden.get(token, token)] for token in cases[:, 0]])
    shown = (tokens[:, 0] >= 0) & ~np.isin(tokens[:, 0], STOP)
    tops = np.broadcast_to(top, (len(cases), 1, LISTED))
    log_p = np.where(tokens < 0, np.nan, np.log(served[cases[:, :1]]))
    samples = Samples(0 * cases[:, 0], tokens, log_p, tops, served[tops] * (tokens >= 0)[..., None])
    starts, rngs = [(1, 2)] * len(cases), [np.random.default_rng()] * len(cases)
    maker = score_bets.menu_maker(samples, STOP, rngs)
    found = answers(Markov(local, [local] * SIZE), starts, samples, STOP, maker)
    return score_bets.evidence(samples, maker, found.log_q, starts), mass


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("hidden", [{}, {0: STOPPED}, {5: UNKNOWN}])
def test_no_bet_on_a_guess_gains_on_average(seed, hidden, monkeypatch):
    """By enumeration, with the stop token in and out of the list, and other local weights."""
    rng = np.random.default_rng(seed)
    served, other = rng.dirichlet([0.7] * SIZE, 2)
    local = other if seed % 2 else served
    evidence, mass = every_reply_and_menu(served, local, hidden, monkeypatch)
    bias = TokenBias(SIZE)
    for _ in range(20):
        bias.learn(evidence.menus(len(mass) // 2))
    ratios = [
        np.column_stack([fixed, bias.log_ratios(evidence.menus(i))])
        for i, fixed in enumerate(evidence.log_ratios)
    ]
    factors = np.exp([*map(score_bets.log_factors, ratios, evidence.corrections)])
    means = np.einsum("d,dswg->swg", mass, factors)
    assert mass.sum() == pytest.approx(1)
    assert means.max() <= 1 + 1e-6
    assert factors.max() > 1.01
    if local is served and not hidden:
        # With the local weights, only the room for rounding is given away.
        assert means[:, 0].min() > 0.95


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("hidden", [{}, {0: STOPPED}, {5: UNKNOWN}])
def test_no_bet_on_stopping_gains_on_average(seed, hidden, monkeypatch):
    served, other = np.random.default_rng(seed).dirichlet([0.7] * SIZE, 2)
    evidence, mass = every_reply_and_menu(
        served, other if seed % 2 else served, hidden, monkeypatch
    )
    corrections = evidence.corrections[:, [0, 2]]
    factors = np.exp([*map(score_bets.log_factors, evidence.stop_ratios, corrections)])
    assert np.einsum("d,dswg->swg", mass, factors).max() <= 1 + 1e-6
    assert seed % 2 or factors.max() > 1


def test_no_bet_on_repeats_gains_on_average():
    probs = np.array([0.5, 0.2, 0.2, 0.1])

    def after_two_replies(token):
        repeats = score_bets.Repeats()
        bets = [repeats.bet(0, np.array([x]), np.log(probs[[x]])) for x in (1, 3, token)]
        return np.exp(bets[-1])

    factors = np.array([after_two_replies(token) for token in range(4)])
    assert (probs @ factors <= 1).all()
    assert (factors[[1, 3]] > 1).all()


def test_fair_bets_raise_no_more_alarms_than_stated():
    """At a rate of 0.1 for this kind, more than 40 in 200 has a probability under 1e-5."""
    rng, stakes, alarms = np.random.default_rng(0), np.array([-0.5, 0.25, 0.5]), 0
    for _ in range(200):
        wealth = score_bets.Wealth(0.1)
        for sign in rng.choice([-1, 1], 60):
            wealth.add(np.log1p(sign * stakes))
        alarms += wealth.won
    assert 0 < alarms <= 40


@pytest.mark.parametrize("replies", [1000, 30_000])
def test_the_faintest_bias_that_the_replies_can_show_is_learned(replies):
    """Ten of 200 tokens are each 4.2 standard errors off, and the rest not at all."""
    bias, every = TokenBias(200), np.arange(200)
    one_of_each = menus.Menus(np.tile(every, (200, 1)), np.full((200, 200), 1 / 200), every, 0)
    bias.learn(one_of_each)
    for column in (bias.count, bias.expected, bias.variance):
        column *= replies - 1
    bias.replies = replies - 1
    bias.learn(one_of_each)
    tilts = 4.2 / np.sqrt(replies) * np.tile([1, -1], 5)
    bias.count[:10] += replies * tilts
    found = dict(bias.likeliest(20))
    assert sorted(found) == list(range(10))
    assert [found[token] for token in range(10)] == pytest.approx(tilts, rel=0.2)


@pytest.mark.parametrize(("length", "least"), [(8, 0.149), (256, 0.2)])
def test_no_less_is_said_to_escape_than_was_measured_to(length, least):
    """By benchmarks.hidden_changes at 8 tokens, and benchmarks.hidden_limit at 256."""
    audit = score_bets.Audit(SIZE)
    assert audit.could_escape() == 1
    audit.on_guesses.replies, audit.bias.count[0], audit.reach[0] = 1000, 1000 * length, 1000
    assert least <= audit.could_escape() < 0.25
    audit.reach[0] = 0
    assert audit.could_escape() == 1
