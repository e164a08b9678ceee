"""Two oracles over the same sequences: what an estimator is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.random import Generator

from arcompare.oracles.one_sided import OneSided
from arcompare.oracles.protocols import Decoder, Oracle, Scorer
from arcompare.oracles.roles import CANDIDATE, REFERENCE
from arcompare.oracles.walk import PAD, Flags, Floats, Ids, Ints, Walk, draw_uniforms


@dataclass(frozen=True)
class Paths:
    """Drawn sequences, with each side's log-probability of each token where it can score."""

    prompt: Ints  # [draws]
    side: Ints  # [draws], the model that each was drawn from
    tokens: Ints  # [draws, length], in the reference's order
    log_probs: Floats  # [2, draws, length], in the reference's order


Observer = Callable[[Walk, int, Paths], Flags]
"""Sees the walk at step t, once that step's tokens are in the paths; says which rows go on."""


@dataclass(frozen=True)
class Pair:
    """P and Q: a uniform prompt, then `length` tokens that are padded after a stop token."""

    reference: Oracle
    candidate: Oracle
    length: int
    prompts: Sequence[tuple[Ids, Ids]] = (((), ()),)  # as each side sees them
    stop: frozenset[int] = frozenset()
    longest_prompt: int = 0
    assigned: Ints | None = None  # the prompts of one batch's draws, where they are not random

    rows_per_draw: ClassVar[int] = 1  # in each model's batch

    @property
    def oracles(self) -> tuple[Oracle, Oracle]:
        return self.reference, self.candidate

    @property
    def alphabet_size(self) -> int:
        return self.reference.alphabet_size

    @property
    def decoders(self) -> list[Decoder]:
        return [oracle for oracle in self.oracles if isinstance(oracle, Decoder)]

    @property
    def scorers(self) -> list[Scorer]:
        return [oracle for oracle in self.oracles if isinstance(oracle, Scorer)]

    @property
    def one_sided(self) -> int | None:
        """The side that gives only its own samples, if there is one."""
        return next((i for i, x in enumerate(self.oracles) if isinstance(x, OneSided)), None)

    @cached_property
    def steps(self) -> Ints:
        """steps[side][t] is the reference's step for the variable that `side` draws at step t."""
        orders = [(oracle.order or range(self.length))[: self.length] for oracle in self.oracles]
        step = {variable: t for t, variable in enumerate(orders[REFERENCE])}
        return np.array([[step[variable] for variable in order] for order in orders])

    @property
    def same_order(self) -> bool:
        return bool((self.steps[REFERENCE] == self.steps[CANDIDATE]).all())

    @property
    def lockstep(self) -> bool:
        """Whether both models can step together, giving whole distributions."""
        return len(self.decoders) == 2 and self.same_order

    def map(self, wrap: Callable[[Oracle], Oracle]) -> "Pair":
        return replace(self, reference=wrap(self.reference), candidate=wrap(self.candidate))

    def restricted(self, chosen: Ints) -> Self:
        """Over only these prompts, in rising order."""
        reference, candidate = (
            x.restricted(chosen) if isinstance(x, OneSided) else x for x in self.oracles
        )
        prompts = Picked(self.prompts, chosen)
        return replace(self, reference=reference, candidate=candidate, prompts=prompts)

    def prefixes(self, side: int, prompt: int, tokens: Ints) -> list[tuple[Ids, int]]:
        """Each prefix of one sequence as `side` sees it, with the token that follows."""
        own = [token for token in tokens[self.steps[side]].tolist() if token != PAD]
        start = self.prompts[prompt][side]
        return [((*start, *own[:t]), token) for t, token in enumerate(own)]

    def pick_prompts(self, rngs: Sequence[Generator]) -> Ints:
        if self.assigned is not None:
            return self.assigned
        return np.array([rng.integers(len(self.prompts)) for rng in rngs])

    def sample(self, side: Ints, rngs: Sequence[Generator]) -> Paths:
        """A prompt and a sequence for each draw, from the model that it names. No scores."""
        paths = self._begin(side, rngs)
        for own, oracle in enumerate(self.oracles):
            if len(rows := np.flatnonzero(side == own)):
                starts = [self.prompts[prompt][own] for prompt in paths.prompt[rows]]
                drawn = oracle.sample(
                    starts, self.length, self.stop, [rngs[i] for i in map(int, rows)]
                )
                paths.tokens[rows[:, None], self.steps[own]] = drawn
        return paths

    def trace(
        self, side: Ints, rngs: Sequence[Generator], observer: Observer | None = None
    ) -> Paths:
        """Like `sample`, and scored by each side that can. `observer` runs in lockstep only."""
        if self.lockstep:
            return self._step_together(self._begin(side, rngs), rngs, observer)
        paths = self.sample(side, rngs)
        for own, oracle in enumerate(self.oracles):
            if isinstance(oracle, Scorer):
                starts, steps = [self.prompts[i][own] for i in paths.prompt], self.steps[own]
                paths.log_probs[own][:, steps] = oracle.score(starts, paths.tokens[:, steps])
        return paths

    def _begin(self, side: Ints, rngs: Sequence[Generator]) -> Paths:
        shape = len(rngs), self.length
        return Paths(self.pick_prompts(rngs), side, np.full(shape, PAD), np.zeros((2, *shape)))

    def _step_together(
        self, paths: Paths, rngs: Sequence[Generator], observer: Observer | None
    ) -> Paths:
        uniforms, stop = draw_uniforms(rngs, self.length), list(self.stop)
        walk = Walk(self.decoders, [self.prompts[i] for i in paths.prompt], self.length)
        for t in range(self.length):
            if not len(rows := walk.rows):
                break
            tokens, paths.log_probs[:, rows, t] = walk.draw(paths.side[rows], uniforms[rows, t])
            paths.tokens[rows, t] = tokens
            keep = ~np.isin(tokens, stop) & (t + 1 < self.length)
            walk.advance(tokens, keep & observer(walk, t, paths) if observer else keep)
        return paths


class Picked(Sequence[Any]):
    def __init__(self, items: Sequence[Any], chosen: Ints):
        self.items, self.chosen = items, chosen

    def __len__(self) -> int:
        return len(self.chosen)

    def __getitem__(self, index: Any) -> Any:
        return self.items[int(self.chosen[index])]


def flip_coins(rngs: Sequence[Generator]) -> Ints:
    """A fair choice of side for each draw."""
    return np.array([rng.integers(2) for rng in rngs])
