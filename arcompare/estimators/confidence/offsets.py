"""With several prompts, take out the luck of which one was picked.

Let b(prompt) be what earlier draws say of a prompt's values. The prompt is uniform, so the offset
b(prompt) − mean b has mean 0, and a value less its offset keeps its mean.
"""

import numpy as np

from arcompare.oracles.walk import Floats, Ints

MOST_PROMPTS = 1000  # with more, hardly any is drawn twice
SHRINK = 0.25  # b counts in this many average draws
REFRESHES = 16  # b is worked out again about this often in as many draws as there are prompts


class Offsets:
    """For one side's columns, each of which learns its own b."""

    def __init__(self, prompts: int, columns: int):
        self.sums, self.counts = np.zeros((prompts, columns)), np.zeros((prompts, 1))
        self.offsets, self.largest = np.zeros((prompts, columns)), np.zeros(columns)
        self.period, self.draws = max(prompts // REFRESHES, 1), 0

    def extend(self, values: Floats, prompt: Ints) -> tuple[Floats, Floats]:
        """The columns and their offset twins, with how far under its range each could have been."""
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
