"""A betting confidence sequence (Waudby-Smith and Ramdas) for a mean μ in [0, 1].

To reject "μ ≤ m", bet that values exceed m: the wealth Π(1 + λ(X − m)) is a non-negative
supermartingale whenever E[X] ≤ μ ≤ m and λ ≥ 0 comes from earlier draws. By Ville's inequality it
ever reaches 2/δ with probability at most δ/2. The upper bound is the same game on 1 − X.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arcompare.oracles.walk import Flags, Floats, Ints

PRIOR_DRAWS = 8  # the variance starts as if this many draws had shown a variance of ε
OVERDUE = 2  # times the draws that a variance calls for; from there on, stakes are wary
CHUNK = 64  # draws at a time, so that the range of means in play can shrink between
TIE = 1e-5  # of ε, in growth: the earlier of two columns this close wins, whatever the rounding
LEFT, LEFT_AT_REMOTE_END = 0.1, 0.01  # of the wealth, after the worst value
FRACTIONS = np.array([0.1, 0.5, 0.95])  # of the wealth, staked by the bets that have no scale


class RunningMoments(NamedTuple):
    """Row i is the state before draw i of a batch, and the last row the state after all."""

    draws: Floats
    mean: Floats
    squares: Floats  # of the deviations from the mean, summed

    @property
    def after(self) -> "RunningMoments":
        """Row i is the state after draw i."""
        return RunningMoments(self.draws[1:], self.mean[1:], self.squares[1:])

    @property
    def error(self) -> Floats:
        return np.sqrt(self.squares) / np.maximum(self.draws, 1)


class Moments:
    """Running moments of each column of values."""

    def __init__(self) -> None:
        self.count = 0
        self.sums: Floats | None = None

    def add(self, values: Floats) -> RunningMoments:
        before = np.zeros((2, 1, values.shape[1])) if self.sums is None else self.sums
        total, squares = sums = np.concatenate([before, [values, values**2]], 1).cumsum(1)
        count = self.count + np.arange(len(values) + 1.0)[:, None]
        self.count, self.sums = self.count + len(values), sums[:, -1:]
        mean = total / np.maximum(count, 1)
        return RunningMoments(count, mean, np.maximum(squares - total * mean, 0))


class ConfidenceSequence:
    """Bounds that hold after every draw at once, with probability 1 − δ.

    A draw offers columns of `lower` values, with mean at most μ and never under `least`, and of
    `upper` values, with mean at least μ and never over `most`. Each bet goes on the column that
    earlier draws make most promising. Bounds are rounded outward to a multiple of ε/resolution.
    """

    def __init__(
        self,
        epsilon: float,
        delta: float,
        least: Sequence[float] = (0,),
        most: Sequence[float] = (1,),
        resolution: int = 64,
        scale_free: bool = False,
        remote_ends: bool = False,
    ):
        """With `scale_free`, the lower bound also follows a mean that is far smaller than ε.

        With `remote_ends`, values past 0 or 1 are taken to be very rare, and stakes are bolder.
        """
        self.grid = np.arange(math.ceil(resolution / epsilon) + 1) / resolution * epsilon
        self.grid[-1] = 1
        target = math.log(2 / delta)
        self.rising = _Bettor(self.grid, np.array(least, float), epsilon, target)
        if scale_free:
            self.rising.small = _ScaleFree(self.grid[: resolution + 1])
        self.falling = _Bettor(1 - self.grid[::-1], 1 - np.array(most, float), epsilon, target)
        if remote_ends:
            self.rising.left_at_worst = self.falling.left_at_worst = LEFT_AT_REMOTE_END

    def update(
        self,
        lower: Floats,
        upper: Floats,
        under: Floats | float = 0.0,
        over: Floats | float = 0.0,
        leads: Sequence[Floats | None] = (None, None),
    ) -> tuple[Floats, Floats]:
        """Take [draws, columns] values in order; return the bounds after each draw.

        `under` and `over` widen the range of each value, and must be known before its draw.
        So must `leads`: for each bound, how near each column's mean it should come, if not ε. They
        have a last row for the next draw.
        """
        below = self.rising.update(lower, under, leads[0])
        above = self.falling.update(1 - upper, over, leads[1])
        return self._bounds(below, above)

    def looser(self, delta: float) -> tuple[Floats, Floats]:
        """The bounds so far at a larger δ, from the same wealths."""
        target = math.log(2 / delta)
        return self._bounds(*(_unbroken(x.peak >= target) for x in (self.rising, self.falling)))

    def _bounds(self, below: Ints, above: Ints) -> tuple[Floats, Floats]:
        """They cross only where one of them has failed."""
        return self.grid[np.maximum(below - 1, 0)], self.grid[-np.maximum(above, 1)]

    def remaining(self, below: float, above: float) -> float:
        """About how many more draws bring the bounds within these distances of the mean."""
        return max(self.rising.remaining(below), self.falling.remaining(above))


class _Forecast(NamedTuple):
    """What the draws before each draw say of the column that it bets on, [draws, 1]."""

    mean: Floats
    doubt: Floats  # a wary standard error
    variance: Floats
    least: Floats
    lead: Floats
    overdue: Flags  # far more draws have been made than this variance calls for

    @property
    def reach(self) -> Floats:
        """No bet is placed against a larger m."""
        return self.mean + 4 * self.doubt


class _Bettor:
    """Holds one wealth for each m of the grid, and rejects the grid from the bottom up."""

    def __init__(self, grid: Floats, least: Floats, epsilon: float, target: float):
        self.grid, self.least, self.epsilon, self.target = grid, least, epsilon, target
        self.log_wealth, self.peak = np.zeros((2, len(grid)))  # now, and at its highest so far
        self.bottom = 0  # every m before this one is rejected
        self.moments = Moments()
        self.small: _ScaleFree | None = None
        self.left_at_worst = LEFT
        self.mean, self.stake, self.variance = 1.0, 1.0, 0.0  # of the next draw's column

    def update(self, values: Floats, under: Floats | float, leads: Floats | None) -> Ints:
        """How many points at the bottom of the grid stand rejected after each draw."""
        least = np.broadcast_to(self.least - under, values.shape)
        if leads is None:
            leads = np.full((len(values) + 1, values.shape[1]), self.epsilon)
        chunks = (
            (values[i : i + CHUNK], least[i : i + CHUNK], leads[i : i + CHUNK + 1])
            for i in range(0, len(values), CHUNK)
        )
        return np.concatenate([self._bet(*chunk) for chunk in chunks])

    def _bet(self, values: Floats, least: Floats, leads: Floats) -> Ints:
        value, forecast = self._choose_column(values, least, leads)
        live = self._in_play(forecast)
        stakes = self._place_stakes(self.grid[live], forecast)
        log_wealth = self._grow_wealth(live, stakes, value)
        if self.small:
            self.small.mix_into(log_wealth, live, value, forecast.least)
        return self._reject(live, log_wealth)

    def remaining(self, radius: float) -> float:
        point = min(int(self.grid.searchsorted(self.mean - radius)), len(self.grid) - 1)
        if point == 0 or point < self.bottom:
            return 0
        growth = _growth(self.stake, radius, self.variance)
        return (self.target - self.log_wealth[point]) / growth if growth > 0 else math.inf

    def _choose_column(
        self, values: Floats, least: Floats, leads: Floats
    ) -> tuple[Floats, _Forecast]:
        """For each draw, the column whose earlier draws promise the fastest growth at its lead."""
        count, mean, squares = self.moments.add(values)
        variance = (squares + PRIOR_DRAWS * self.epsilon) / (count + PRIOR_DRAWS)
        least = np.vstack([least, least[-1]])  # the next draw's is taken to be the last one's
        stake = self._kelly(leads, variance, mean - leads, least)
        handicap = TIE * self.epsilon * np.arange(values.shape[1])
        best = (_growth(stake, leads, variance) - handicap).argmax(1)
        self.mean, self.stake, self.variance = (x[-1, best[-1]] for x in (mean, stake, variance))

        chosen = np.arange(len(values))[:, None], best[:-1, None]
        doubt = np.sqrt(squares[chosen] + 1) / np.maximum(count[:-1], 1)
        usual = self.target * (2 * variance[chosen] / self.epsilon**2 + 1 / self.epsilon)
        overdue = count[:-1] > OVERDUE * usual
        forecast = _Forecast(
            mean[chosen], doubt, variance[chosen], least[chosen], leads[chosen], overdue
        )
        return values[chosen], forecast

    def _in_play(self, forecast: _Forecast) -> slice:
        top = int(self.grid.searchsorted(forecast.reach.max(), "right"))
        # A wealth that sat out a chunk would depend on where the chunks end.
        small = len(self.small.points) if self.small else 0
        return slice(self.bottom, max(self.bottom, top, small))

    def _place_stakes(self, m: Floats, forecast: _Forecast) -> Floats:
        """λ, [draws, points]: for the lead, or more where m is clearly further from the mean."""
        lead = np.maximum(forecast.lead, forecast.mean - 2 * forecast.doubt - m)
        stakes = self._kelly(lead, forecast.variance, m, forecast.least)
        if forecast.overdue.any():
            wary = _kelly_at_worst(lead, forecast.variance, m - forecast.least)
            stakes = np.where(forecast.overdue, np.minimum(stakes, wary), stakes)
        return stakes * (m <= forecast.reach)

    def _grow_wealth(self, live: slice, stakes: Floats, value: Floats) -> Floats:
        """log Π(1 + λ(X − m)) after each draw."""
        log_wealth = self.log_wealth[live] + np.log1p(stakes * (value - self.grid[live])).cumsum(0)
        self.log_wealth[live] = log_wealth[-1]
        return log_wealth

    def _reject(self, live: slice, log_wealth: Floats) -> Ints:
        """A point stays rejected. The bound is the top of the unbroken run of such points."""
        peak = np.maximum(self.peak[live], np.maximum.accumulate(log_wealth))
        bottoms = self.bottom + _unbroken(peak >= self.target)
        self.peak[live], self.bottom = peak[-1], bottoms[-1]
        return bottoms

    def _kelly(self, lead: Floats | float, variance: Floats, m: Floats, least: Floats) -> Floats:
        """Kelly's bet, capped so that a value of 0, and the least one, leave some of the wealth.

        Within about ε of 1 only a run of perfect draws can win, so there the cap is bolder.
        """
        left = np.clip(1 - self.epsilon / np.maximum(1 - m, self.epsilon), 1e-3, LEFT)
        at_zero = (1 - left) / np.maximum(m - np.maximum(least, 0), 1e-9)
        at_worst = (1 - np.minimum(left, self.left_at_worst)) / np.maximum(m - least, 1e-9)
        return np.minimum(lead / (variance + lead**2), np.minimum(at_zero, at_worst))


class _ScaleFree:
    """For the points up to ε, wealths that stake a fixed fraction f: Π(1 − f + f·X/m).

    Kelly's bet for a lead of ε barely moves when all the values are far smaller. These do.
    """

    def __init__(self, points: Floats):
        self.points = points
        self.log_wealth = np.zeros((len(FRACTIONS), len(points)))

    def mix_into(self, log_wealth: Floats, live: slice, value: Floats, least: Floats) -> None:
        """Make each small point's wealth half Kelly's, and half the mean of these."""
        if not len(m := self.points[live]):
            return
        returns = (value - m) / np.maximum(m - least, 1e-9)
        growth = np.log1p(FRACTIONS[:, None, None] * returns)  # [fractions, draws, points]
        own = self.log_wealth[:, None, live] + growth.cumsum(1)
        self.log_wealth[:, live] = own[:, -1]
        mean = np.logaddexp.reduce(own) - math.log(len(FRACTIONS))
        log_wealth[:, : len(m)] = np.logaddexp(log_wealth[:, : len(m)], mean) - math.log(2)


def _unbroken(rejected: Flags) -> Ints:
    return np.logical_and.accumulate(rejected, axis=-1).sum(-1)


def _kelly_at_worst(lead: Floats, variance: Floats, loss: Floats) -> Floats:
    """Kelly's bet if all the variance comes from rare values at the largest `loss`.

    On such values the second-order bet can be twice too large, and its wealth never grows.
    """
    loss = np.maximum(loss, 1e-9)
    gain = (variance + lead**2 + lead * loss) / (lead + loss)
    return lead / (gain * loss)


def _growth(stake: Floats | float, lead: Floats | float, variance: Floats | float) -> Floats:
    """E[log(1 + λ(X − m))] to second order, where the mean is m + lead."""
    return np.asarray(stake * lead - stake**2 * (variance + lead**2) / 2)
