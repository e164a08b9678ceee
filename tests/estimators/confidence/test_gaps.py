"""Whatever share of the draws is unknown, the interval comes near its gap and the run ends."""

import numpy as np
import pytest

from arcompare.estimators.behaviours import Shifts
from arcompare.estimators.confidence.interval import Interval, Ranges, gap_remains
from arcompare.estimators.draws import Outputs

EPSILON, DELTA, MEAN = 0.02, 1e-4, 0.3
SHARES = [0.005, 0.015, 0.02, 0.025, 0.03, 0.05, 0.3, 1]


def ending(interval, lower, upper):
    interval.unknowns = True
    for rows in np.split(np.arange(len(lower)), len(lower) // 1000):
        trajectory = interval.add(lower[rows], upper[rows])
        if (ended := trajectory.tight | gap_remains(trajectory, EPSILON)).any():
            last = rows[ended][0]
            seen = (upper - lower)[: last + 1, 0].mean()
            return trajectory.low[ended][0], trajectory.high[ended][0], seen
    pytest.fail("it is still drawing")


@pytest.mark.parametrize("share", SHARES)
def test_with_a_steadier_column_that_loses_more(share):
    """As an endpoint's controlled values do."""
    rng = np.random.default_rng(0)
    lost = rng.random((120_000, 1)) < share
    values = np.column_stack([rng.random(len(lost)) < MEAN, np.full(len(lost), MEAN)])
    ranges = Ranges([0, -1], [1, 2])
    interval = Interval.of_distance(EPSILON, DELTA, ranges, 1)
    low, high, gap = ending(interval, *(np.where(lost, end, values) for end in ranges[:2]))
    assert low <= MEAN <= high <= low + 2 * EPSILON + gap + 1e-9


@pytest.mark.parametrize("share", SHARES)
def test_with_the_point_at_the_lower_values(share):
    """As in bytes."""
    lost = np.random.default_rng(0).random((30_000, 1)) < share
    interval = Interval.of_distance(EPSILON, DELTA, Ranges([-1], gap_share=0), 1)
    low, high, gap = ending(interval, np.where(lost, 0, MEAN), np.where(lost, 1, MEAN))
    assert low <= MEAN <= high <= low + 2 * EPSILON + gap + 1e-9


@pytest.mark.parametrize("share", [0.02, 0.05, 0.06, 0.07, 0.2])
def test_for_behaviours(share):
    rng = np.random.default_rng(0)
    shifts = Shifts(lambda tokens: [np.nan if tokens[0] else 0, 0], 1, 0.1, DELTA)
    for _ in range(40):
        if not shifts.settled:
            shifts.take(Outputs(1 * (rng.random((500, 1)) < share), rng.choice([-1.0, 1.0], 500)))
    _, low, high = shifts.results()[0].shift
    assert shifts.settled
    assert low <= 0 <= high
