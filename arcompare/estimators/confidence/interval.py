"""A mean in [0, 1] as its draws come in: the bounds, a point between them, and what is left."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from arcompare.estimators.confidence.betting import ConfidenceSequence, Moments, RunningMoments
from arcompare.oracles.walk import Flags, Floats, Ints

TIE = 1e-9
WIDEST_GAP = 0.5  # in ε, on either side of the point: past it, closing would take too many draws
LEAST_LEAD = 0.05  # in ε
CLEAR_AFTER = 24  # draws

MOST_PROMPTS = 1000  # with more, hardly any is drawn twice
SHRINK = 0.25  # b counts in this many average draws
REFRESHES = 16  # b is worked out again about this often in as many draws as there are prompts


class Ranges(NamedTuple):
    """The least of each column of lower values, and the most of each column of upper values."""

    least: Sequence[float] = (0.0,)
    most: Sequence[float] = (1.0,)
    gap_share: float = 0.5  # as an `Interval` takes it
    remote_ends: bool = False  # as a `ConfidenceSequence` takes it


class Trajectory(NamedTuple):
    """The state after each draw of a batch."""

    point: Floats
    low: Floats
    high: Floats
    tight: Flags  # the point is within ε of both bounds
    gap: Floats  # the mean of upper − lower once that is clearly too wide to close, and else 0


class Offsets:
    """With several prompts, a control variate for which one was picked.

    Let b(prompt) be what earlier draws say of a prompt's values. The prompt is uniform, so the
    offset b(prompt) − mean b has mean 0, and a value less its offset keeps its mean. Each of one
    side's columns learns its own b.
    """

    def __init__(self, prompts: int, columns: int):
        self.sums, self.counts = np.zeros((prompts, columns)), np.zeros((prompts, 1))
        self.offsets, self.largest = np.zeros((prompts, columns)), np.zeros(columns)
        self.period, self.draws = max(prompts // REFRESHES, 1), 0

    def extend(self, values: Floats, prompt: Ints) -> tuple[Floats, Floats]:
        """The columns and their offset copies, with how far under its range each could be."""
        offset, largest = np.zeros((2, *values.shape))
        for draw, (value, picked) in enumerate(zip(values, prompt, strict=True)):
            offset[draw], largest[draw] = self.offsets[picked], self.largest
            self.sums[picked] += value
            self.counts[picked] += 1
            self.draws += 1
            if self.draws % self.period == 0:
                self._refresh()
        return np.hstack([values, values - offset]), np.hstack([0 * largest, largest])

    def _refresh(self) -> None:
        b = (self.sums + SHRINK * self.sums.sum(0) / self.draws) / (self.counts + SHRINK)
        self.offsets = b - b.mean(0)
        self.largest = self.offsets.max(0)


class Interval:
    def __init__(
        self,
        bounds: ConfidenceSequence,
        epsilon: float,
        known: tuple[float, float] = (0.0, 1.0),
        gap_share: float = 0.5,
        pinned: bool = True,
    ):
        """`known` is an earlier interval that holds together with this one.

        The mean is taken to lie `gap_share` of the way from the lower values to the upper. A
        `pinned` point leaves that only to settle the run, and by no more than a standard error.
        """
        self.bounds, self.epsilon, self.known = bounds, epsilon, known
        self.gap_share, self.pinned = gap_share, pinned
        self.lowers, self.gaps, self.extra_gaps = Moments(), Moments(), Moments()
        self.unknowns = False  # where set, the bets allow for gaps, which may differ by column
        self.offsets: Sequence[Offsets] = ()  # of the lower values and of the upper, if any
        self.mean, self.error = 0.5, 0.0

    @classmethod
    def of_distance(
        cls, epsilon: float, delta: float, ranges: Ranges, prompts: int, resolution: int = 64
    ) -> "Interval":
        """With the extra bets for small distances and for uneven prompts."""
        copies = 2 if 1 < prompts <= MOST_PROMPTS else 1
        least, most = ([*ends] * copies for ends in (ranges.least, ranges.most))
        bounds = ConfidenceSequence(
            epsilon, delta, least, most, resolution, scale_free=True, remote_ends=ranges.remote_ends
        )
        interval = cls(bounds, epsilon, gap_share=ranges.gap_share)
        if copies == 2:
            interval.offsets = [Offsets(prompts, len(x)) for x in (ranges.least, ranges.most)]
        return interval

    def add(self, lower: Floats, upper: Floats, prompt: Ints | None = None) -> Trajectory:
        gaps, extra = self.gaps.add(upper[:, :1] - lower[:, :1]), np.zeros((len(lower) + 1, 1))
        if self.unknowns:  # by how much more than the plainest each column is off on either side
            halves = (upper - lower) / 2
            extra = self.extra_gaps.add(halves - halves[:, :1]).mean.clip(min=0)
        under: Floats | float = 0.0
        over: Floats | float = 0.0
        if self.offsets and prompt is not None:
            lower, under = self.offsets[0].extend(lower, prompt)
            negated, over = self.offsets[1].extend(-upper, prompt)
            upper, extra = -negated, np.tile(extra, 2) if self.unknowns else extra
        leads = self._leads(gaps, extra) if self.unknowns else (None, None)
        low, high = self.bounds.update(lower, upper, under, over, leads)
        low, high = np.maximum(low, self.known[0]), np.minimum(high, self.known[1])
        mean, error = self._mean(lower, gaps.after.mean[:, 0], extra[1:])
        self.mean, self.error = mean[-1], error[-1]
        if self.pinned:
            # Early bets on a noisier column can leave a bound past the mean. Widening is safe.
            low, high = np.minimum(low, mean), np.maximum(high, mean)
            near = centre(mean, low, high, self.epsilon).clip(mean - error, mean + error)
            point = np.where(within(near, low, high, self.epsilon), near, mean)
        else:
            low, high = np.sort([low, high], axis=0)
            point = centre(mean, low, high, self.epsilon)
        gap = np.where(self._too_wide(gaps.after), gaps.after.mean[:, 0], 0)
        return Trajectory(point, low, high, within(point, low, high, self.epsilon), gap)

    def forget_means(self) -> None:
        """For a change to draws with a narrower gap. The bounds keep what the old ones showed."""
        self.lowers, self.gaps, self.extra_gaps = Moments(), Moments(), Moments()

    def remaining(self) -> float:
        """About how many more draws make it tight, with the point placed at its best."""
        shifts = np.linspace(-1, 1, 5) * min(self.error, self.epsilon / 2)
        return min(self.bounds.remaining(self.epsilon - x, self.epsilon + x) for x in shifts)

    def _too_wide(self, gaps: RunningMoments) -> Flags:
        return clear_gap(gaps) * max(self.gap_share, 1 - self.gap_share) > WIDEST_GAP * self.epsilon

    def _leads(self, gaps: RunningMoments, extra: Floats) -> list[Floats]:
        """How near each column's mean the two bounds must come for the run to end."""
        to_close = np.where(self._too_wide(gaps), 0, clear_gap(gaps).clip(min=0))[:, None]
        return [
            (self.epsilon - share * to_close - extra).clip(min=LEAST_LEAD * self.epsilon)
            for share in (self.gap_share, 1 - self.gap_share)
        ]

    def _mean(self, lower: Floats, gap: Floats, extra: Floats) -> tuple[Floats, Floats]:
        """From the column that has varied least, with its standard error."""
        lowers = self.lowers.add(lower).after
        # Plain values can all agree by chance, so a controlled column wins a tie.
        handicap = TIE * (np.arange(lower.shape[1]) == 0)
        steadiest = np.arange(len(lower)), (lowers.squares + handicap).argmin(1)
        mean = (lowers.mean + extra)[steadiest] + self.gap_share * gap
        return mean.round(12).clip(0, 1), lowers.error[steadiest]


def clear_gap(gaps: RunningMoments) -> Floats:
    """What the mean of upper − lower is clearly over. It steers a run, and bounds nothing."""
    return np.where(gaps.draws >= CLEAR_AFTER, gaps.mean - 2 * gaps.error, 0)[:, 0]


def gap_remains(trajectory: Trajectory, epsilon: float) -> Flags:
    """Whether the interval is within ±ε of a gap that is too wide to close."""
    return (trajectory.gap > 0) & (trajectory.high - trajectory.low <= trajectory.gap + 2 * epsilon)


def centre(mean: Any, low: Any, high: Any, epsilon: float) -> Any:
    """The point nearest the mean that is in the interval and, if any is, within ε of both ends."""
    narrow = high - low <= 2 * epsilon
    near = np.clip(mean, np.nextafter(high - epsilon, 2), np.nextafter(low + epsilon, -1))
    return np.clip(np.where(narrow & ~within(mean, low, high, epsilon), near, mean), low, high)


def within(point: Any, low: Any, high: Any, epsilon: float) -> Any:
    return (point - low <= epsilon) & (high - point <= epsilon)
