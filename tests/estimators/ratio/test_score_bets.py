"""Every bet against a side's scores is at best fair while the scores are true."""

import numpy as np
import pytest

from arcompare.estimators.ratio import score_bets
from arcompare.oracles.one_sided import STOPPED, UNKNOWN, Samples

STOP = [0, 1]


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("hidden", [{}, {0: STOPPED, 1: STOPPED}, {5: UNKNOWN, 9: UNKNOWN}])
def test_no_bet_on_the_tails_gains_on_average(seed, hidden):
    """By enumeration of one step, with stop tokens in and out of the list."""
    probs = np.random.default_rng(seed).dirichlet([0.3] * 40)
    top = np.broadcast_to(np.argsort(-probs)[:18], (40, 1, 18))
    tokens = np.array([[hidden.get(token, token)] for token in range(40)])
    samples = Samples(np.zeros(40, int), tokens, np.log(probs)[:, None], top, probs[top])
    log_factors, _ = score_bets.bets_on_tails(samples, STOP)
    means = np.einsum("d,dht->ht", probs, np.exp(log_factors))
    assert means.max() <= 1 + 1e-12
    assert log_factors.max() > 0.1


def test_no_bet_on_repeats_gains_on_average():
    probs = np.array([0.5, 0.2, 0.2, 0.1])

    def after_two_replies(token):
        repeats = score_bets.Repeats()
        bets = [repeats.bet(0, np.array([x]), np.log(probs[[x]])) for x in (1, 3, token)]
        return np.exp(bets[-1])

    factors = np.array([after_two_replies(token) for token in range(4)])
    assert (probs @ factors <= 1).all()
    assert (factors[[1, 3]] > 1).all()


def test_fair_bets_raise_no_more_alarms_than_stated(monkeypatch):
    """At a rate of 0.1 for this kind, more than 40 in 200 has a probability under 1e-5."""
    monkeypatch.setattr(score_bets, "FALSE_ALARM", 0.2)
    rng, prob, alarms = np.random.default_rng(0), np.full(60, 0.3), 0
    for _ in range(200):
        wealth = score_bets.Wealth()
        for factors in score_bets.log_factor(rng.random(60) < prob, prob, prob, score_bets.TILTS):
            wealth.add(factors)
        alarms += wealth.winner is not None
    assert 0 < alarms <= 40
