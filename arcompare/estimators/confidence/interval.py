"""A mean in [0, 1] as its draws come in: the bounds, a point between them, and what is left."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from arcompare.estimators.confidence.betting import ConfidenceSequence, Moments, Running
from arcompare.estimators.confidence.offsets import MOST_PROMPTS, Offsets
from arcompare.oracles.walk import Flags, Floats, Ints

TIE = 1e-9
WIDEST_GAP = 0.5  # in ε, on either side of the point: past it, closing would take too many draws
LEAST_LEAD = 0.05  # in ε
CLEAR_AFTER = 24  # draws


class Ranges(NamedTuple):
    """The least of each column of lower values, and the most of each column of upper values."""

    least: Sequence[float] = (0.0,)
    most: Sequence[float] = (1.0,)
    gap_share: float = 0.5  # as an `Interval` takes it
    remote_ends: bool = False  # as a `ConfidenceSequence` takes it


class Course(NamedTuple):
    """The state after each draw of a batch."""

    point: Floats
    low: Floats
    high: Floats
    tight: Flags  # the point is within ε of both bounds
    gap: Floats  # the mean of upper − lower once that is clearly too wide to close, and else 0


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
        self.offsets: tuple[Offsets, Offsets] | None = None
        self.mean, self.error = 0.5, 0.0

    @classmethod
    def of_distance(
        cls, epsilon: float, delta: float, ranges: Ranges, prompts: int, resolution: int = 64
    ) -> "Interval":
        """With the levers for small distances and for uneven prompts."""
        twins = 2 if 1 < prompts <= MOST_PROMPTS else 1
        least, most = ([*ends] * twins for ends in (ranges.least, ranges.most))
        bounds = ConfidenceSequence(
            epsilon, delta, least, most, resolution, scale_free=True, remote_ends=ranges.remote_ends
        )
        interval = cls(bounds, epsilon, gap_share=ranges.gap_share)
        if twins == 2:
            interval.offsets = (
                Offsets(prompts, len(ranges.least)),
                Offsets(prompts, len(ranges.most)),
            )
        return interval

    def add(self, lower: Floats, upper: Floats, prompt: Ints | None = None) -> Course:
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
        return Course(point, low, high, within(point, low, high, self.epsilon), gap)

    def forget_means(self) -> None:
        """For a change to draws with a narrower gap. The bounds keep what the old ones showed."""
        self.lowers, self.gaps, self.extra_gaps = Moments(), Moments(), Moments()

    def remaining(self) -> float:
        """About how many more draws make it tight, with the point placed at its best."""
        shifts = np.linspace(-1, 1, 5) * min(self.error, self.epsilon / 2)
        return min(self.bounds.remaining(self.epsilon - x, self.epsilon + x) for x in shifts)

    def _too_wide(self, gaps: Running) -> Flags:
        return clear_gap(gaps) * max(self.gap_share, 1 - self.gap_share) > WIDEST_GAP * self.epsilon

    def _leads(self, gaps: Running, extra: Floats) -> list[Floats]:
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


def clear_gap(gaps: Running) -> Floats:
    """What the mean of upper − lower is clearly over. It steers a run, and bounds nothing."""
    return np.where(gaps.draws >= CLEAR_AFTER, gaps.mean - 2 * gaps.error, 0)[:, 0]


def gap_remains(course: Course, epsilon: float) -> Flags:
    """Whether the interval is within ±ε of a gap that is too wide to close."""
    return (course.gap > 0) & (course.high - course.low <= course.gap + 2 * epsilon)


def centre(mean: Any, low: Any, high: Any, epsilon: float) -> Any:
    """The point nearest the mean that is in the interval and, if any is, within ε of both ends."""
    narrow = high - low <= 2 * epsilon
    near = np.clip(mean, np.nextafter(high - epsilon, 2), np.nextafter(low + epsilon, -1))
    return np.clip(np.where(narrow & ~within(mean, low, high, epsilon), near, mean), low, high)


def within(point: Any, low: Any, high: Any, epsilon: float) -> Any:
    return (point - low <= epsilon) & (high - point <= epsilon)
