"""The distance that each part of the candidate causes alone, and the parts to keep for a gate.

One set of the reference's samples serves every hybrid, as a recording would.
"""

import math
import zlib
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import count
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from arcompare.estimators import recording
from arcompare.estimators.budget import Budget
from arcompare.estimators.caveats import Caveats
from arcompare.estimators.protocols import Estimate, Goal, Session
from arcompare.estimators.ratio.one_sided import one_sided
from arcompare.estimators.ratio.two_sided import ratio
from arcompare.measures.parts import SubSession, label_of, measure_part
from arcompare.oracles.hybrids.mixing import Activations, hybrid
from arcompare.oracles.hybrids.parts import ModelPart
from arcompare.oracles.one_sided import OneSided, Samples
from arcompare.oracles.pair import Pair
from arcompare.results.gates import passes

SEARCHED = 96  # of the shared samples, on which a set of parts to keep is tried
MARGIN = 0.25  # of max_tv, which such a set should leave so that a gate can confirm it


class Kept(NamedTuple):
    parts: Sequence[ModelPart]
    estimate: Estimate


class PartsAlone:
    def __init__(self, parts: Sequence[ModelPart], goal: Goal, seed: int, of_sides: Caveats):
        self.differing, self.goal = [x for x in parts if not x.equal], goal
        self.seed, self.of_sides = seed, of_sides

    def estimates(self, pair: Pair, session: Session, budget: Budget) -> dict[str, Estimate]:
        """Of the parts whose weights differ. Their intervals all hold together."""
        goal = replace(self.goal, delta=self.goal.delta / max(len(self.differing), 1), max_tv=None)
        return {
            part.name: self._on_samples(part.name, 0, [part.name], pair, goal, session, budget)
            for part in self.differing
        }

    def to_keep(
        self, alone: Mapping[str, Estimate], pair: Pair, session: Session, budget: Budget
    ) -> Kept | None:
        """The fewest parts, in order of harm for their size, whose model passes on fresh draws."""
        assert self.goal.max_tv
        max_tv, order = self.goal.max_tv, _by_harm(self.differing, alone)
        goal = replace(self.goal, epsilon=min(self.goal.epsilon, MARGIN * max_tv))

        def looks_safe(size: int) -> bool:
            names, rough = [x.name for x in order[:size]], replace(goal, max_sequences=SEARCHED)
            tried = self._on_samples(f"keeping {size}", 1, names, pair, rough, session, budget)
            return tried.tv <= (1 - MARGIN) * max_tv

        size = bisect_left(range(len(order)), True, lo=1, key=looks_safe)
        for attempt in count(1):
            names = [part.name for part in order[:size]]
            derive, label = partial(_mixed, 1, names), label_of("confirming", names)
            # The candidate's own `high`, which is the try that keeps nothing, has half of δ.
            own = replace(goal, delta=goal.delta / (2 * attempt * (attempt + 1)))
            estimate = measure_part(
                ratio, pair, own, SubSession(session, label, "confirming", derive, {}), budget
            )
            if passes(estimate, self.of_sides, max_tv):
                return Kept(order[:size], estimate)
            if size >= len(order) or not (session.running() and budget.affordable(pair.length)):
                break
            size += math.ceil((len(order) - size) / 4)
        return None

    def _on_samples(
        self,
        note: str,
        home: int,
        names: Sequence[str],
        pair: Pair,
        goal: Goal,
        session: Session,
        budget: Budget,
    ) -> Estimate:
        label = label_of("keeping" if home else "part", names)
        part = SubSession(
            session, label, note, partial(_sampled_and_mixed, self.seed, home, names), {}
        )
        shape = replace(pair, reference=_Sampled(pair, self.seed))
        return measure_part(one_sided, shape, goal, part, budget)


def _by_harm(parts: Sequence[ModelPart], alone: Mapping[str, Estimate]) -> list[ModelPart]:
    """KL for each byte. A part counts as no smaller than most, or norms would fill the list."""
    usual = median(part.nbytes[0] for part in parts)
    return sorted(parts, key=lambda x: -alone[x.name].mean_kl / max(x.nbytes[0], usual))


class _Sampled(OneSided):
    """The reference's samples. Number i is the same for every hybrid, and is drawn once."""

    def __init__(self, pair: Pair, seed: int):
        self.pair, self.seed, self.alphabet_size = pair, seed, pair.alphabet_size
        self.known: dict[int, Samples] = {}

    def own_samples(self, numbers: Sequence[int], rngs: Sequence[Generator]) -> Samples:
        if new := [number for number in numbers if number not in self.known]:
            own = [np.random.default_rng([self.seed, zlib.crc32(b"layers"), i]) for i in new]
            drawn = Samples(**vars(recording.draw(self.pair, range(len(new)), own)))
            self.known |= {number: drawn.rows(slice(i, i + 1)) for i, number in enumerate(new)}
        return Samples.join([self.known[number] for number in numbers])


def _sampled_and_mixed(seed: int, home: int, names: Sequence[str], pair: Pair) -> Pair:
    sampled = _latest(pair, "samples", seed, partial(_Sampled, pair, seed))
    return replace(_mixed(home, names, pair), reference=sampled)


def _mixed(home: int, names: Sequence[str], pair: Pair) -> Pair:
    """In the candidate's place is side `home`, with these parts from the other."""
    activations = _latest(pair, "activations", home, Activations)
    make = partial(hybrid, pair.oracles[home], pair.oracles[1 - home], names, activations)
    return replace(pair, candidate=_latest(pair, "hybrid", (home, *names), make))


def _latest(pair: Pair, slot: str, key: object, make: Callable[[], Any]) -> Any:
    """Kept with the pair between batches, in whichever process makes them."""
    if vars(pair).get(slot, (None,))[0] != key:
        vars(pair)[slot] = key, make()
    return vars(pair)[slot][1]
