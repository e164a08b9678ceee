"""The values of one side's draws, by enumeration."""

import itertools

import numpy as np
import pytest

from arcompare import Markov
from arcompare.estimators.confidence.interval import Interval, Ranges, gap_remains
from arcompare.estimators.ratio import one_sided
from arcompare.oracles.one_sided import STOPPED, UNKNOWN, Recorded, Samples
from arcompare.oracles.pair import Pair
from tests import truth

SIZE, LENGTH = 4, 4


def chains(seed):
    """Spiky, and with tokens that only one of the two ever draws."""
    rng = np.random.default_rng(seed)
    tables = rng.dirichlet([0.5] * SIZE, (2, SIZE + 1)) + 1e-3
    tables[1] = tables[1] if seed % 2 else 0.8 * tables[0] + 0.2 * tables[1]
    tables[0, 1, 2] = tables[1, 0, 1] = 0
    return [(table[-1], table[:-1]) for table in tables / tables.sum(-1, keepdims=True)]


def every_take(chain, listed, stop=()):
    """Each of the chain's sequences once, and its probability."""
    law, table = truth.chain_sequences(chain, LENGTH, stop), np.vstack([chain[1], chain[0]])
    tokens = np.array([[*x, *[-1] * (LENGTH - len(x))] for x in law])
    rows = (
        table[np.column_stack([np.full(len(law), -1), tokens[:, :-1]])] * (tokens >= 0)[..., None]
    )
    log_p = np.log(np.take_along_axis(rows, tokens[..., None], 2)[..., 0] + (tokens < 0))
    top = np.argsort(-rows)[..., :listed]
    samples = Samples(np.zeros(len(law), int), tokens, log_p, top, np.take_along_axis(rows, top, 2))
    return samples, np.array(list(law.values()))


def draw_all(samples, other, side=0, stop=()):
    oracles = [Recorded(samples, SIZE, "", "", 0), Markov(*other)][:: -1 if side else 1]
    pair = Pair(*oracles, LENGTH, stop=frozenset(stop))
    return one_sided.draw(pair, range(len(samples.prompt)), [])


@pytest.mark.parametrize(("seed", "listed"), list(itertools.product(range(4), [1, 2, 4])))
def test_every_column_has_the_distance_as_its_mean_at_every_length(seed, listed):
    own, other = chains(seed)
    samples, mass = every_take(own, listed, stop=(3,))
    draws = draw_all(samples, other, side=seed // 2, stop=(3,))
    for t, (lower, upper) in enumerate(draws.by_length(range(1, LENGTH + 1)), 1):
        # The columns are clipped to their ranges, so a value outside would move these means.
        means = mass @ np.hstack([lower, upper])
        np.testing.assert_allclose(means, truth.chain_distance(own, other, t, (3,)), atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("loss", ["score", "token", "stop"])
def test_what_is_unknown_widens_the_values_around_the_distance(seed, loss):
    """What is lost depends on the very token that was drawn."""
    own, other = chains(seed)
    samples, mass = every_take(own, 2, stop=(3,))
    lost = samples.tokens == (3 if loss == "stop" else 0)
    samples.log_p[lost], samples.top_p[lost] = np.nan, 0
    if loss != "score":
        samples.tokens[lost] = STOPPED if loss == "stop" else UNKNOWN
        samples.tokens[lost.cumsum(1) > lost] = -1
    draws, distance = draw_all(samples, other, stop=(3,)), truth.chain_distance(own, other, 4, (3,))
    assert (mass @ draws.lower <= distance + 1e-6).all()
    assert (mass @ draws.upper >= distance - 1e-6).all()
    assert 0 < mass @ draws.gaps() <= mass @ lost.any(1) + 1e-6


def test_the_lumped_kl_is_a_lower_bound_and_exact_with_a_whole_list():
    own, other = chains(0)
    kl = (own[0] * np.log(own[0] / other[0])).sum()
    whole, part = (draw_all(every_take(own, k)[0], other).kl[0, 0] for k in (4, 1))
    assert 0 < part < whole == pytest.approx(kl, abs=1e-5)


def test_a_first_draw_that_is_unknown_does_not_end_the_run():
    lower, upper = np.full((2, 200, 1), 0.3)
    lower[0], upper[0] = 0, 1
    trajectory = Interval.of_distance(0.05, 0.05, Ranges(), 1).add(lower, upper)
    assert not gap_remains(trajectory, 0.05).any()
    assert trajectory.tight[-1]


def test_rounding_in_a_whole_list_does_not_decide_the_range_of_the_variates():
    """Else the batch's size, which changes roundings, could change when a run stops."""
    tokens, top, top_q = np.array([[0, 1]]), np.array([[[0, 1]] * 2]), np.full((1, 2, 2), 0.5)
    variates = []
    for short in (0, 1e-7):
        top_p = np.array([[[0.6, 0.4 - short]] * 2])
        samples = Samples(np.zeros(1, int), tokens, np.log([[0.6, 0.4]]), top, top_p)
        variates.append(one_sided._variates(samples, np.log([[0.5, 0.5]]), top_q))
    np.testing.assert_allclose(*variates, atol=1e-6)
