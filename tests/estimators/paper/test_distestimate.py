from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from arcompare import InputError, Markov, compare, from_sampler
from arcompare.estimators.paper.distestimate import (
    Constants,
    literal_counts,
    simulated_counts,
    sub_to_eval,
)
from tests import tiny, truth

STEPS = [((), 0), ((0,), 1), ((0, 1), 1)]
LOG_P = np.log([0.5, 0.3, 0.6])  # of those steps under truth.BASE


def test_constants_are_the_papers():
    c = Constants.of(33, 2, 0.3, 0.4)
    assert (c.rounds, c.m_out, c.m_in, c.k) == (8, 283, 305, 31_035)
    assert c.cap == pytest.approx(2 * 33 * 31_035 * 2 * 8 * 33 / 0.3)
    assert 2 * c.queries_per_side(33, 2) == pytest.approx(2.8e12, rel=0.02)


def both_ways(c):
    rng = np.random.default_rng(0)
    return literal_counts(Markov(*truth.BASE), STEPS, c, rng)[0], simulated_counts(LOG_P, c, rng)


def test_literal_and_simulated_counts_follow_the_negative_binomial():
    c = replace(Constants.of(3, 2, 0.3, 0.4), k=12, m_in=4000)
    for x in both_ways(c):
        for column, p in zip(x.T, np.exp(LOG_P), strict=True):
            values = np.arange(200)
            seen = (column[:, None] - c.k <= values).mean(0)
            # The Dvoretzky–Kiefer–Wolfowitz bound has Hoeffding's form.
            assert np.abs(seen - stats.nbinom.cdf(values, c.k, p)).max() < truth.hoeffding(c.m_in)


def test_the_cap_fires_equally_often_both_ways():
    c = replace(Constants.of(3, 2, 0.3, 0.4), k=2, m_in=8000, cap=12)
    misses = [stats.nbinom.pmf(np.arange(12), 2, p) for p in np.exp(LOG_P)]
    under_cap = np.convolve(np.convolve(*misses[:2]), misses[2])[: 12 - 6].sum()
    for x in both_ways(c):
        fired = np.isneginf(sub_to_eval(x, c)).mean()
        assert fired == pytest.approx(1 - under_cap, abs=truth.hoeffding(c.m_in))


def test_the_cap_ends_a_search_for_a_token_that_never_comes():
    c = replace(Constants.of(1, 2, 0.3, 0.4), m_in=3, cap=5000)
    zeros = from_sampler(lambda prefix, count, rng: np.zeros(count, int), 2)
    x, drawn = literal_counts(zeros, [((), 1), ((1,), 0)], c, np.random.default_rng(0))
    assert drawn == 3 * 5000
    assert np.isneginf(sub_to_eval(x, c)).all()


@pytest.mark.parametrize("case", truth.CHAINS)
@pytest.mark.real
def test_the_estimate_meets_its_guarantee(case):
    pair = tiny.chains(truth.CHAINS[case])
    exact = compare(*pair, length=4, estimator="exact").tv
    assert exact == pytest.approx(truth.chain_distance(*truth.CHAINS[case], 4))
    result = compare(*pair, length=4, estimator="distestimate", delta=1e-3)
    assert result.converged
    assert result.epsilon == 0.3
    assert truth.covers(result, exact)
    assert max(result.high - result.tv, result.tv - result.low) <= 0.3
    assert result.queries - result.simulated_queries == 4 * result.sequences


def test_padding_after_a_stop_is_neither_tamed_nor_drawn():
    stops_at_once = Markov([0, 1], [[0, 1], [0, 1]])
    settings = {"estimator": "distestimate", "delta": 0.4, "stop": [1]}
    result = compare(stops_at_once, stops_at_once, length=50, **settings)
    assert result.queries - result.simulated_queries < 1.01 * result.sequences


@pytest.mark.real
def test_a_small_case_runs_literally_from_end_to_end():
    made = []

    def coin(heads):
        def draw(prefix, count, rng):
            made.append(count)
            return rng.random(count) < heads

        return from_sampler(draw, 2)

    settings = {"length": 1, "epsilon": 0.75, "delta": 0.9, "estimator": "distestimate"}
    result = compare(coin(0.05), coin(0.95), **settings)
    assert result.converged
    assert abs(result.tv - 0.9) <= 0.75
    assert (result.queries, result.simulated_queries) == (sum(made), 0)


def test_too_dear_a_run_is_refused_with_an_epsilon_that_fits(tmp_path):
    pair = tiny.chains(truth.CHAINS["far"])
    settings = {"length": 3, "estimator": "distestimate", "delta": 0.4, "max_sequences": 1000}
    with pytest.raises(InputError, match=r"max_sequences=1000; epsilon=0\.46 fits"):
        compare(*pair, **settings, output=tmp_path / "out")
    assert compare(*pair, **settings, epsilon=0.46, output=tmp_path / "out").converged
    with pytest.raises(InputError, match="max_sequences"):
        compare(*pair, **settings, epsilon=0.45)
    with pytest.raises(InputError, match=r"2\.83e\+12 real draws, past max_queries"):
        compare(*tiny.samplers(truth.CHAINS["far"]), length=33, estimator="distestimate", delta=0.4)
