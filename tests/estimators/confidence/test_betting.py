import math

import numpy as np
import pytest
import ville

from arcompare.estimators.confidence.betting import ConfidenceSequence
from tests import truth

STREAMS = {
    "coin": (0.3, lambda rng, n: (rng.random(n) < 0.3) * 1.0),
    "rare": (0.02, lambda rng, n: (rng.random(n) < 0.02) * 1.0),
    "almost sure": (0.98, lambda rng, n: (rng.random(n) < 0.98) * 1.0),
    "smooth": (0.25, lambda rng, n: rng.beta(2, 6, n)),
}


def bounds(values, epsilon, delta):
    return ConfidenceSequence(epsilon, delta).update(values[:, None], values[:, None])


@pytest.mark.parametrize("name", STREAMS)
def test_bounds_hold_at_all_times_at_once(name):
    (mean, draw), rng, runs = STREAMS[name], np.random.default_rng(0), 200
    paths = (bounds(draw(rng, 300), 0.05, 0.1) for _ in range(runs))
    misses = sum((low > mean).any() or (high < mean).any() for low, high in paths)
    assert misses <= truth.most_misses(runs, 0.1)


@pytest.mark.parametrize("name", STREAMS)
def test_bounds_agree_with_an_independent_confidence_sequence(name):
    values = STREAMS[name][1](np.random.default_rng(1), 1500)
    theirs = ville.BettingCS(alpha=0.05)
    theirs.update(values)
    their_low, their_high = theirs.interval()
    low, high = (bound[-1] for bound in bounds(values, (their_high - their_low) / 2, 0.05))
    assert max(low, their_low) < min(high, their_high)
    assert 0.5 < (high - low) / (their_high - their_low) < 1.5


def test_a_run_of_zeros_is_bounded_almost_as_well_as_any_method_could():
    high = bounds(np.zeros(300), 0.02, 0.05)[1]
    draws = np.arange(1, 301)
    assert (high >= 1 - 0.025 ** (1 / draws)).all()  # Clopper and Pearson's bound
    assert draws[high <= 0.02][0] <= math.log(2 / 0.05) / 0.02


@pytest.mark.parametrize("mean", [0.003, 0.04])
def test_the_scale_free_bets_keep_the_lower_bound_true(mean):
    rng, runs = np.random.default_rng(0), 200
    streams = (rng.random((runs, 400, 1)) < 0.3) * mean / 0.3
    lows = [ConfidenceSequence(0.05, 0.2, scale_free=True).update(x, x)[0][-1] for x in streams]
    assert sum(low > mean for low in lows) <= truth.most_misses(runs, 0.1)
    assert np.median(lows) > mean / 2


def with_remote_ends(values, delta, remote_ends=True):
    sequence = ConfidenceSequence(0.02, delta, [-0.125], [1.125], remote_ends=remote_ends)
    return sequence.update(values[:, None], values[:, None])


@pytest.mark.parametrize(("usual", "end"), [(0.1, 1.125), (0.9, -0.125)])
def test_bolder_stakes_hold_even_if_the_remote_end_is_reached(usual, end):
    rng, runs, share = np.random.default_rng(0), 200, 0.02
    mean = usual + share * (end - usual)
    streams = np.where(rng.random((runs, 300)) < share, end, usual)
    paths = (with_remote_ends(values, 0.1) for values in streams)
    misses = sum((low > mean).any() or (high < mean).any() for low, high in paths)
    assert misses <= truth.most_misses(runs, 0.1)


def test_bolder_stakes_come_near_the_fewest_draws_that_the_range_allows():
    """Values of 0.1 with a share 0.02/1.025 of 1.125 have the mean 0.12."""
    fewest = math.log(0.025) / math.log(1 - 0.02 / 1.025)
    highs = (with_remote_ends(np.full(300, 0.1), 0.05, bold)[1] for bold in (True, False))
    bold, wary = (1 + (high <= 0.12 + 1e-9).argmax() for high in highs)
    assert fewest <= bold <= 1.03 * fewest < wary


def test_bounds_do_not_depend_on_how_draws_are_batched():
    values = np.random.default_rng(0).beta(0.5, 1, (500, 1))
    sequence = ConfidenceSequence(0.02, 0.05)
    parts = [sequence.update(part, part) for part in np.split(values, [1, 8, 77, 300])]
    np.testing.assert_array_equal(np.hstack(parts), bounds(values[:, 0], 0.02, 0.05))


def test_far_too_few_draws_for_epsilon_still_give_a_useful_interval():
    low, high = bounds(np.random.default_rng(0).random(1000), 0.001, 0.05)
    assert high[-1] - low[-1] < 2 * truth.hoeffding(1000)


@pytest.mark.parametrize(("rare", "epsilon"), [(0.06, 0.05), (0.02, 0.02), (0.1, 0.1)])
def test_rare_large_values_never_stall_the_upper_bound(rare, epsilon):
    """They come as evenly as can be, after a start that has more than its share."""
    count = round(100 / epsilon)
    values = np.diff(np.floor(np.arange(count + 1) * rare))[:, None]
    values[:3] = 1
    _, high = ConfidenceSequence(epsilon, 0.05).update(values, values)
    assert rare < high[-1] <= rare + epsilon
