"""With several prompts, take out the luck of which one was picked.

Let b(prompt) be what earlier draws say of a prompt's values. The prompt is uniform, so the offset
b(prompt) − mean b has mean 0, and a value less its offset keeps its mean.
"""

import numpy as np

from arcompare.oracles.walk import Floats, Ints

MOST_PROMPTS = 1000  # with more, hardly any is drawn twice
SHRINK = 0.25  # b counts in this many average draws


class Offsets:
    """For one side's columns, each of which learns its own b."""

    def __init__(self, prompts: int, columns: int):
        self.sums, self.counts = np.zeros((prompts, columns)), np.zeros((prompts, 1))

    def extend(self, values: Floats, prompt: Ints) -> tuple[Floats, Floats]:
        """The columns and their offset twins, with how far under its range each could have been."""
        offset, largest = np.zeros((2, *values.shape))
        for draw, (value, picked) in enumerate(zip(values, prompt, strict=True)):
            offsets = self._offsets()
            offset[draw], largest[draw] = offsets[picked], offsets.max(0)
            self.sums[picked] += value
            self.counts[picked] += 1
        return np.hstack([values, values - offset]), np.hstack([0 * largest, largest])

    def _offsets(self) -> Floats:
        average = self.sums.sum(0) / max(self.counts.sum(), 1)
        b = (self.sums + SHRINK * average) / (self.counts + SHRINK)
        return b - b.mean(0)
