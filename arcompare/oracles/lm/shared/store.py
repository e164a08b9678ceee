"""The keys and values of prompts: each segment computed once, and kept between batches."""

from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np
from torch import Tensor

from arcompare.oracles.lm.network import Network
from arcompare.oracles.lm.shared.attention import ABSENT, KeysValues, Part, Stack
from arcompare.oracles.lm.shared.branches import Branches
from arcompare.oracles.lm.shared.segments import Segment, common_length, grow_tree, of_like_length
from arcompare.oracles.lm.traits import Layout
from arcompare.oracles.walk import Ids, Ints

KEPT_BYTES = 2**27  # beside the first segment of the latest batch
SHORTEST_KEPT = 4  # tokens; fewer are computed again faster than they are copied
RECENT = 16  # kept segments that a new one is compared with
TOKENS_PER_PASS, COLUMNS_PER_PASS = 2048, 256

State = dict[int, KeysValues]
"""One segment's, by layer: [1, heads, tokens, size]."""


class Store:
    def __init__(self, network: Network, layout: Layout, overstate: int = 0):
        self.network, self.layout, self.overstate = network, layout, overstate
        self.kept: dict[Segment, State] = {}  # the most wanted first

    def hold(self, prompts: Iterable[Ids]) -> "Held":
        """All but the last token of each prompt. That one is a row's first, and gives logits."""
        held = Held(self, prompts)
        for level in held.tree.levels:
            for group in of_like_length(x for x in level if x in self.kept):
                held.add(group, stack_up([self.kept[segment] for segment in group]))
            for group in of_like_length(x for x in level if x not in self.kept):
                held.add(group, self._compute(held, group))
        self._keep(held)
        return held

    def _compute(self, held: "Held", group: list[Segment]) -> State:
        longest = group[0].length
        branches = held.after([held.tree.before[x] for x in group], len(group), longest)
        # Padding on the right needs no mask: no real token comes after it.
        tokens = np.array([x.tokens + x.prefix[-1:] * (longest - x.length) for x in group])
        lengths = np.array([segment.length for segment in group])
        columns = min(max(1, TOKENS_PER_PASS // len(group)), COLUMNS_PER_PASS)
        if len(group) == 1:
            branches.inherit(*self._head_start(group[0]))
        for first in range(branches.filled, longest, columns):
            branches.feed(tokens[:, first : first + columns], lengths=lengths)
        return branches.buffers

    def _head_start(self, segment: Segment) -> tuple[State, int]:
        """The recent segment that has most of this one's first tokens, and how many it has.

        So a long prompt is not run again when the next batch cuts or continues it differently.
        """
        recent = [x for x in islice(self.kept, RECENT) if x.start == segment.start]
        common = {x: common_length(x.prefix, segment.prefix) - x.start for x in recent}
        best = max(common, key=common.__getitem__, default=None)
        return (self.kept[best], common[best]) if best and common[best] > 0 else ({}, 0)

    def _keep(self, held: "Held") -> None:
        """This batch's segments as far as there is room, stems first, and then older ones."""
        current = [x for level in held.tree.levels for x in level if x.length >= SHORTEST_KEPT]
        wanted = list(dict.fromkeys([*current, *self.kept]))
        tokens = np.cumsum([0, *(segment.length for segment in wanted[1:])])
        fitting = wanted[: (tokens * self.layout.token_bytes <= KEPT_BYTES).sum()]
        self.kept = {x: self.kept.get(x) or held.state(x) for x in fitting}


class Held:
    """One batch's prompts."""

    def __init__(self, store: Store, prompts: Iterable[Ids]):
        self.store, self.tree = store, grow_tree(prompt[:-1] for prompt in prompts)
        self.stacks: list[Stack] = []
        self.place: dict[Segment, tuple[int, int]] = {}  # a stack, and a run in it

    def branches(self, prompts: Sequence[Ids], rows: int, steps: int) -> Branches:
        """A row for each prompt, which is yet to be fed its last token."""
        return self.after([self.tree.chain[prompt[:-1]] for prompt in prompts], rows, steps)

    def after(self, chains: Sequence[Sequence[Segment]], rows: int, steps: int) -> Branches:
        runs = np.full((len(self.stacks), len(chains)), ABSENT)
        for row, chain in enumerate(chains):
            for stack, run in map(self.place.__getitem__, chain):
                runs[stack, row] = run
        past = list(map(Part, self.stacks, runs))
        start = np.array([sum(segment.length for segment in chain) for chain in chains])
        store = self.store
        return Branches(
            store.network, store.layout.layers, past, start, (rows, steps), store.overstate
        )

    def add(self, group: list[Segment], states: State) -> None:
        self.place |= {segment: (len(self.stacks), run) for run, segment in enumerate(group)}
        start, length = np.array([(segment.start, segment.length) for segment in group]).T
        self.stacks.append(Stack(states, start, length))

    def state(self, segment: Segment) -> State:
        """A copy, unless the segment is all that its stack holds."""
        index, run = self.place[segment]
        stack, own = self.stacks[index], np.s_[run : run + 1, :, : segment.length]
        if len(stack.start) == 1:
            return stack.states
        return {i: (k[own].clone(), v[own].clone()) for i, (k, v) in stack.states.items()}


class Shared:
    """A batch of prefixes under way."""

    def __init__(self, store: Store, prompts: Sequence[Ids], rows: int, steps: int):
        self.branches = store.hold(prompts).branches(prompts, rows, steps)
        self.last = self.branches.feed(np.array([prompt[-1:] for prompt in prompts]))

    def logits(self) -> Tensor:
        return self.last[:, 0]

    def advance(self, parents: Ints, tokens: Ints) -> None:
        del self.last  # before the next is made
        self.branches.fork(parents)
        self.last = self.branches.feed(tokens[:, None])


def stack_up(states: list[State]) -> State:
    """The first is the longest."""

    def padded(runs: list[Tensor]) -> Tensor:
        stack = runs[0].new_zeros(len(runs), *runs[0].shape[1:])  # a mask does not hide NaN
        for row, run in zip(stack, runs, strict=True):
            row[:, : run.shape[2]] = run[0]
        return stack

    if len(states) == 1:
        return states[0]
    return {
        layer: (padded([x[layer][0] for x in states]), padded([x[layer][1] for x in states]))
        for layer in states[0]
    }
