"""The paper's baseline: the distance between two empirical distributions.

With N samples from each model over K outcomes, its mean lies between TV and TV + √(K/N), and by
McDiarmid's inequality it is within √(log(2/α)/N) of that mean with probability 1 − α.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.random import Generator

from arcompare.estimators.budget import refuse_past
from arcompare.estimators.caveats import PROVED
from arcompare.estimators.confidence.interval import within
from arcompare.estimators.draws import Draws
from arcompare.estimators.protocols import UNMEASURED, Estimate, Goal, Session, Task
from arcompare.oracles.pair import Pair
from arcompare.oracles.walk import PAD, Ints


@dataclass(frozen=True)
class Outcomes(Draws):
    outcome: Ints  # the prompt, then the tokens


def samples_needed(outcomes: int, epsilon: float, delta: float) -> int:
    """From each model, for ±ε at δ/2. In whole numbers, since K outgrows floats."""
    root = Fraction(math.isqrt(outcomes << 64) + 1, 1 << 32)
    return math.ceil(((root + Fraction(math.sqrt(math.log(4 / delta)))) / Fraction(epsilon)) ** 2)


def histogram(pair: Pair, goal: Goal, session: Session) -> Estimate:
    outcomes = len(pair.prompts) * pair.alphabet_size**pair.length

    def cost(epsilon: float) -> tuple[int, int]:
        sequences = 2 * samples_needed(outcomes, epsilon, goal.delta)
        return sequences, sequences * pair.length

    refuse_past(goal, "histogram", cost)
    total = cost(goal.epsilon)[0]
    session.announce(f"histogram: {total:,} sequences over {outcomes:,} outcomes")
    counts: tuple[Counter[bytes], Counter[bytes]] = Counter(), Counter()
    done = queries = 0
    for batch in session.draws(Task("histogram", Outcomes, draw), total):
        for number, outcome in enumerate(batch.outcome, done):
            counts[number % 2][outcome.tobytes()] += 1
        done, queries = done + len(batch), queries + (batch.outcome != PAD).sum()
        session.progress(done, total)
    if (n := done // 2) == 0:
        return UNMEASURED

    p, q = counts
    tv = sum(abs(p[x] / p.total() - q[x] / q.total()) for x in p | q) / 2
    # The other half of δ is spread over all the earlier points at which the run might stop.
    alpha = goal.delta / 2 if done == total else goal.delta / (4 * n * (n + 1))
    noise = math.sqrt(math.log(2 / alpha) / n)
    low, high = max(0, tv - noise - math.sqrt(outcomes / n)), min(1, tv + noise)
    tv = min(tv, 1)
    converged = done == total and within(tv, low, high, goal.epsilon)
    return Estimate(
        tv, low, high, converged, caveats=PROVED, sequences=done, queries=int(queries) - done
    )


def draw(pair: Pair, numbers: range, rngs: Sequence[Generator]) -> Outcomes:
    """Even numbers come from the reference, odd ones from the candidate."""
    paths = pair.sample(np.array(numbers) % 2, rngs)
    return Outcomes(np.column_stack([paths.prompt, paths.tokens]).astype(np.int32))
