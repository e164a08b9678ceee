import itertools
import math

import numpy as np
import pytest
from scipy import stats

from arcompare.estimators.rows import bounds
from arcompare.estimators.rows.bounds import Counts, lower_bound


def bound(values, delta=0.05, least=(0.0,)):
    return float(lower_bound(Counts.of(np.reshape(values, (len(values), -1)), least), delta))


@pytest.mark.parametrize("delta", [0.3, 0.025])
@pytest.mark.parametrize(
    "means",
    [[0.3] * 60, [0.01] * 60, [0.97] * 60, [0.0] * 30 + [1.0] * 30, np.linspace(0, 1, 60) ** 4],
)
def test_the_exact_chance_of_a_miss_is_within_delta(means, delta):
    """The number of ones has a Poisson binomial law."""
    law = np.ones(1)
    for mean in means:
        law = np.convolve(law, [1 - mean, mean])
    lows = np.array([bound([1.0] * ones + [0.0] * (60 - ones), delta) for ones in range(61)])
    assert law[lows > np.mean(means)].sum() <= delta


def test_a_wealth_has_a_mean_of_at_most_one_at_the_true_mean():
    """By enumeration, with a second column that has nearly the same mean and a wider range."""
    outcomes = np.array([[0.0, -0.05], [0.4, 0.9], [1.0, 0.75]])
    laws = np.array([[0.6, 0.2, 0.2], [0.4, 0.3, 0.3], [0.5, 0.25, 0.25], [0.7, 0.15, 0.15]])
    mean = (laws @ outcomes).mean(0).max()
    total = 0.0
    for picks in itertools.product(range(3), repeat=4):
        counts = Counts.of(outcomes[list(picks)], [0, -0.25])
        wealth = np.exp(bounds._log_wealth(counts, np.array(mean), math.log(20)))
        total += laws[range(4), picks].prod() * wealth
    assert 0.3 < total <= 1


def test_the_wealth_falls_as_the_claimed_mean_rises():
    values = np.random.default_rng(0).beta(0.3, 1, (50, 2)) * [1, 3] - [0, 0.5]
    means = np.linspace(1e-6, 1 - 1e-6, 2000)
    counts = Counts.of(values, [0, -0.5]).repeated(np.ones(len(means)))
    assert (np.diff(bounds._log_wealth(counts, means, 3.0)) <= 0).all()


def test_counting_at_points_keeps_the_mean():
    values = np.random.default_rng(0).random((100, 1)) ** 8
    assert Counts.of(values).at_points[0] @ bounds.POINTS == pytest.approx(values.sum())


@pytest.mark.parametrize(("ones", "rows"), [(30, 100), (500, 1000), (20, 4000), (1000, 1000)])
def test_it_is_not_much_wider_than_clopper_and_pearsons(ones, rows):
    best = ones / rows - stats.beta.ppf(0.025, ones, rows - ones + 1)
    ours = ones / rows - bound([1.0] * ones + [0.0] * (rows - ones), 0.025)
    assert best <= ours <= 1.6 * best


def test_tiny_values_get_a_bound_of_their_own_size():
    assert 0.5e-4 < bound(np.random.default_rng(0).exponential(1e-4, 500)) < 1e-4


def test_a_steadier_column_narrows_the_bound():
    rng = np.random.default_rng(0)
    plain, steady = (rng.random(1000) < 0.3).astype(float), rng.normal(0.3, 0.03, 1000)
    assert bound(np.column_stack([plain, steady]), least=[0, -0.125]) > 0.29 > bound(plain)
