"""A lower bound P⁻ on the probability of each prefix of a text, from a beam of tokenisations.

To *open* a token sequence that spells the text up to byte j is to run the model on it. That adds to
P⁻(x≤k), for each k > j, its mass times that of the next tokens that start with x[j:k]. Sequences
are opened a token deeper at each step, for all the texts at once. The beam is given the text alone,
and what it counts towards byte t depends on x≤t alone; the guarantee rests on both.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from arcompare.oracles.protocols import Decoder
from arcompare.oracles.text.spelling import Match, Spelling, Table
from arcompare.oracles.walk import Cursor, Floats, Ids, normalised, not_a_distribution

ROWS_PER_TEXT = 3  # room for forks in a cursor; a wider beam gets a new one
STEPS = 24  # likewise for depth, at the least
RESCUES = 4  # of one beam; under a truncating policy a text may truly have no mass
FLOATS_AT_ONCE = 2**21


@dataclass(eq=False)
class Beam:
    """One text after one prompt."""

    prompt: Ids
    text: str
    opens_text: bool
    log_mass: Floats = field(init=False)  # log P⁻(x≤k), for k from 0
    opened: dict[Ids, int] = field(default_factory=dict)  # each with the first byte that it adds to
    pruned: list["_Node"] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.log_mass = np.array([0.0] + [-math.inf] * len(self.text))


class _Node(NamedTuple):
    beam: Beam
    tokens: Ids
    end: int
    log_mass: float
    parent: "_Node | None"
    since: int = 0

    @property
    def prefix(self) -> Ids:
        return self.beam.prompt + self.tokens

    def worth_opening(self, log_tau: float) -> bool:
        """It has at least τ of the mass at its byte, and so still has each sequence before it.

        One that leapt ahead on a rare long token is thus dropped once the usual way catches up.
        """
        node: _Node | None = self
        while node and node.log_mass >= log_tau + node.beam.log_mass[max(node.end, node.since)]:
            node = node.parent
        return node is None


def run_beams(model: Decoder, spelling: Spelling, beams: Sequence[Beam], tau: float) -> None:
    """Fills in each beam's `log_mass` and `opened`."""
    _search(model, spelling, [_Node(beam, (), 0, 0.0, None) for beam in beams], tau)
    for _ in range(RESCUES):
        if nodes := [node for beam in beams for node in _rescue(beam)]:
            _search(model, spelling, nodes, tau)


def _search(model: Decoder, spelling: Spelling, nodes: list[_Node], tau: float) -> None:
    prefixes = _Prefixes(model, len(nodes), max(len(node.beam.text) - node.end for node in nodes))
    while nodes:
        log_probs, row = prefixes.after([node.prefix for node in nodes])
        children, size = [], max(1, FLOATS_AT_ONCE // log_probs.shape[1])
        for table, group in _by_table(nodes, spelling):
            for first in range(0, len(group), size):
                some = group[first : first + size]
                children += _open(some, table, log_probs, [row[node.prefix] for node in some])
        del log_probs  # before the model runs again
        nodes = []
        for child in children:
            (nodes if child.worth_opening(math.log(tau)) else child.beam.pruned).append(child)


def _rescue(beam: Beam) -> list[_Node]:
    """Where all that was opened has run into a dead end, the best of the last pruned sequences.

    They are chosen on seeing the byte at which the beam died, so they add to none before it.
    """
    if beam.log_mass[-1] > -math.inf:
        return []
    dead = int(beam.log_mass.argmin())
    best = {node.end: node for node in sorted(beam.pruned, key=lambda node: node.log_mass)}
    chosen = [best[end] for end in sorted(best)[-2:]]
    beam.pruned = [node for node in beam.pruned if not any(node is one for one in chosen)]
    return [node._replace(parent=None, since=dead) for node in chosen]


def _by_table(nodes: list[_Node], spelling: Spelling) -> Iterator[tuple[Table, list[_Node]]]:
    """Nodes with the same prefix come together, so that they share their sums."""

    def opens_text(node: _Node) -> bool:
        return node.beam.opens_text and not node.tokens

    ordered = sorted(nodes, key=lambda node: (opens_text(node), node.prefix))
    return ((spelling.table(opens), list(group)) for opens, group in groupby(ordered, opens_text))


def _open(nodes: list[_Node], table: Table, log_probs: Tensor, rows: list[int]) -> list[_Node]:
    """Add the nodes' mass to their beams, and give their children that end inside the text."""
    matches = [table.matches(node.beam.text, node.end) for node in nodes]
    ranges = [(row, *span) for row, own in zip(rows, matches, strict=True) for span in _spans(own)]
    masses, children = iter(_log_masses(log_probs, table, ranges)), []
    for node, own in zip(nodes, matches, strict=True):
        beam = node.beam
        beam.opened[node.tokens] = node.since
        for end, first, equal, _ in own:
            log_mass = node.log_mass + next(masses)
            if end > node.end and end >= node.since:
                beam.log_mass[end] = np.logaddexp(beam.log_mass[end], log_mass)
            for token in table.order[first:equal].tolist():
                log_mass = node.log_mass + next(masses)
                if end < len(beam.text) and log_mass > -math.inf:
                    children.append(
                        _Node(beam, (*node.tokens, token), end, log_mass, node, node.since)
                    )
    return children


def _spans(matches: list[Match]) -> Iterator[tuple[int, int]]:
    """For each match its whole range, and then each token that equals the text."""
    for match in matches:
        yield match.first, match.last
        yield from ((i, i + 1) for i in range(match.first, match.equal))


def _log_masses(log_probs: Tensor, table: Table, ranges: list[tuple[int, int, int]]) -> Floats:
    """The probability of each (row, first, last), as a difference of running sums."""
    row, first, last = torch.tensor(ranges, device=log_probs.device).T
    distinct, row = row.unique(return_inverse=True)
    wide = torch.promote_types(log_probs.dtype, torch.float32)
    probs = normalised(log_probs[distinct].to(wide))[0]
    probs = probs.index_select(1, torch.as_tensor(table.order, device=probs.device))
    totals = F.pad(probs.cumsum(1, dtype=torch.float64), (1, 0))
    # A difference loses what is under 1e-16, which the range's first token alone does not.
    masses = torch.maximum(totals[row, last] - totals[row, first], probs[row, first])
    if np.isnan(logs := masses.log().cpu().numpy()).any():
        raise not_a_distribution("a model")
    return logs


class _Prefixes:
    """The beams' prefixes in one cursor, each distinct one once."""

    def __init__(self, model: Decoder, texts: int, longest: int):
        self.model, self.room, self.steps = model, ROWS_PER_TEXT * texts, max(STEPS, longest // 3)
        self.steps = min(self.steps, longest + 1)
        self.cursor: Cursor | None = None
        self.row: dict[Ids, int] = {}
        self.steps_left = 0

    def after(self, prefixes: Sequence[Ids]) -> tuple[Tensor, dict[Ids, int]]:
        """Each prefix is one token longer than one of the last call's."""
        distinct = list(dict.fromkeys(prefixes))
        if self.cursor and self.steps_left and len(distinct) <= self.room:
            parents, tokens = np.array([(self.row[x[:-1]], x[-1]) for x in distinct]).T
            self.cursor.advance(parents, tokens)
        else:
            self.cursor, self.room = None, max(self.room, 3 * len(distinct) // 2)
            self.cursor = self.model.start(distinct, self.room, self.steps)
            self.steps_left = self.steps
        self.row, self.steps_left = {x: i for i, x in enumerate(distinct)}, self.steps_left - 1
        return self.cursor.log_probs(), self.row
