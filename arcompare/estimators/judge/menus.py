"""Each step of an output as a choice from a short menu, whose probabilities are known exactly.

A menu has the listed tokens, and a few drawn afresh from the rest, which share its mass evenly. An
unlisted token takes the place of one of those. Given the menu, the token that came is a draw from
it, so any reweighting of the menu is a fair bet. docs/proofs/judge.md has the proof.
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from arcompare.oracles.walk import PAD, Floats, Ints, pick

FRESH = 8  # tokens drawn from the unlisted ones
UNLISTED = slice(-FRESH - 1, -1)  # where they stand; the last option stands for all of them as one
TINY = 1e-30


class Menus(NamedTuple):
    """[outputs, steps, options], or one output's. Stop tokens are left out."""

    ids: Ints  # PAD where there is no option, and for the last
    probs: Floats  # all but the last sum to 1; that is unlisted mass which was left to stop tokens
    chosen: Ints  # [outputs, steps]; PAD at a step that has no ordinary, known token
    hidden_stop: Floats  # [outputs, steps]; the most of the unlisted mass that may be stop tokens'

    def of(self, output: int) -> "Menus":
        """One output's, at the steps that have a choice."""
        return self.at((output, self.chosen[output] != PAD))

    def at(self, index: Any) -> "Menus":
        return Menus._make(column[index] for column in self)


class Places(NamedTuple):
    """Where each option stands in its step's whole distribution."""

    surprise: Floats  # −log p
    rank: Floats  # the number of likelier tokens
    rest: Floats  # the mass of the tokens that are no likelier


class MenuMaker:
    """Is shown a local model's next-token probabilities along some outputs, in any order.

    The first `listed` options are the local model's likeliest tokens, or else those of `lists`:
    another side's ids and probabilities, whose unlisted mass is spread as the local model would.
    """

    def __init__(
        self,
        tokens: Ints,
        stop: Collection[int],
        rngs: Sequence[Generator],
        listed: int = 0,
        lists: tuple[Ints, Floats] | None = None,
    ):
        self.tokens, self.stop, self.lists = tokens, sorted(stop), lists
        self.listed = lists[0].shape[-1] if lists else listed
        self.uniforms = [rng.random((tokens.shape[1], FRESH, 2)) for rng in rngs]
        shape = (*tokens.shape, self.listed + FRESH + 1)
        self.menus = Menus(
            np.full(shape, PAD, "i4"),
            np.zeros(shape, "f4"),
            np.full(tokens.shape, PAD, "i4"),
            np.zeros(tokens.shape, "f4"),
        )
        self.places = Places(*np.zeros((3, *shape), "f4"))
        self.surprise = np.zeros(tokens.shape)  # of the token that came, on the menus' terms
        self.local_stop = np.zeros(tokens.shape)  # the local model's probability of stopping

    def __call__(self, rows: Ints, steps: Ints, probs: Tensor) -> None:
        tokens = self.tokens[rows, steps]
        self.local_stop[rows, steps] = _host(probs[:, self.stop].sum(1))
        if len(ordinary := np.flatnonzero((tokens >= 0) & ~np.isin(tokens, self.stop))):
            self._add(rows[ordinary], steps[ordinary], probs[ordinary].clamp_(min=TINY))

    def _add(self, rows: Ints, steps: Ints, table: Tensor) -> None:
        """Writes over `table`, which becomes the distribution that the menus are samples of."""
        at, tokens = (rows, steps), self.tokens[rows, steps]
        stopping = self._unlisted_stop(rows, steps, table)
        table[:, self.stop] = 0
        top, top_p, tail = self._lists(rows, steps, table)
        place, option = np.nonzero(top != PAD)
        listed = tuple(torch.as_tensor(x).long() for x in (place, top[place, option]))
        table[listed] = 0
        tail *= _host(unlisted := table.sum(1)) > 0
        total = np.maximum(top_p.sum(1) + tail, TINY)
        self.menus.hidden_stop[at] = np.minimum(self.menus.hidden_stop[at], tail) / total
        # A stop token that is not listed has its share of the tail, as the local model would.
        of_local = tail / np.maximum(stopping + _host(unlisted), TINY)
        left, tail = of_local * stopping, of_local * _host(unlisted)
        total = np.maximum(top_p.sum(1) + tail, TINY)
        top_p, tail = top_p / total[:, None], tail / total
        self.menus.probs[rows, steps, -1] = left / total

        fresh = self._fresh(rows, steps, table)
        is_listed = top == tokens[:, None]
        fresh[:, 0] = np.where(is_listed.any(1), fresh[:, 0], tokens)
        self.menus.chosen[at] = np.where(is_listed.any(1), is_listed.argmax(1), self.listed)
        ids = self.menus.ids[rows, steps, :-1] = np.hstack([top, fresh])
        self.menus.probs[rows, steps, :-1] = np.hstack([top_p, tail[:, None].repeat(FRESH, 1)])
        self.menus.probs[rows, steps, UNLISTED] /= FRESH

        table *= (torch.as_tensor(tail).to(table) / unlisted.clamp(min=TINY))[:, None]
        table[listed] = torch.as_tensor(top_p[place, option]).to(table)
        for column, values in zip(self.places, _places(table, ids), strict=True):
            column[rows, steps, :-1] = values
        self.surprise[at] = self.places.surprise[rows, steps, self.menus.chosen[at]]
        # The unlisted tokens as one stand where the likeliest of them could.
        self.places.surprise[rows, steps, -1] = -np.log(smallest(top_p))
        self.places.rank[rows, steps, -1] = (top != PAD).sum(1)
        self.places.rest[rows, steps, -1] = tail

    def _unlisted_stop(self, rows: Ints, steps: Ints, table: Tensor) -> Floats:
        """The local model's mass on the stop tokens that another side's lists leave out."""
        if self.lists is None:
            return np.zeros(len(rows))
        top, top_p = (column[rows, steps, :, None] for column in self.lists)
        listed = ((top == np.array(self.stop, int)) & (top_p > 0)).any(1)
        return (_host(table[:, self.stop]) * ~listed).sum(1)

    def _lists(self, rows: Ints, steps: Ints, table: Tensor) -> tuple[Ints, Floats, Floats]:
        """The listed ids and probabilities without stop tokens, and the unlisted mass."""
        if self.lists is None:
            best = table.topk(min(self.listed, table.shape[1]))
            padding = (0, 0), (0, self.listed - best.indices.shape[1])
            top, top_p = (np.pad(x.cpu().numpy(), padding) for x in (best.indices, best.values))
            tail = _host(table.scatter(1, best.indices, 0).sum(1))
            return np.where(top_p > 0, top, PAD), top_p.astype(float), tail
        top, top_p = (column[rows, steps] for column in self.lists)
        is_stop, top_p = np.isin(top, self.stop) & (top_p > 0), top_p.astype(float)
        self.menus.hidden_stop[rows, steps] = smallest(top_p) * (len(self.stop) - is_stop.sum(1))
        tail, kept = (1 - top_p.sum(1)).clip(min=0), (top_p > 0) & ~is_stop
        return np.where(kept, top, PAD), top_p * kept, tail

    def _fresh(self, rows: Ints, steps: Ints, unlisted: Tensor) -> Ints:
        uniforms = np.vstack([self.uniforms[i][t] for i, t in zip(rows, steps, strict=True)])
        nodes = torch.arange(len(rows), device=unlisted.device).repeat_interleave(FRESH)
        spread = unlisted if unlisted.any(1).all() else unlisted + ~unlisted.any(1, keepdim=True)
        drawn = pick(spread, nodes, torch.as_tensor(uniforms, device=unlisted.device))
        return drawn.cpu().numpy().reshape(-1, FRESH)


def _places(table: Tensor, ids: Ints) -> Places:
    own = table.gather(1, torch.as_tensor(ids.clip(min=0), device=table.device).long())
    # On a CPU, NumPy's sort is many times faster.
    rising = torch.from_numpy(np.sort(table.numpy())) if table.is_cpu else table.sort().values
    no_likelier = torch.searchsorted(rising, own, right=True)
    rest = rising.cumsum_(1).gather(1, no_likelier - 1)
    surprise = -np.log(_host(own).clip(min=TINY))
    return Places(surprise, _host(table.shape[1] - no_likelier), _host(rest))


def smallest(listed: Floats) -> Floats:
    return np.where(listed > 0, listed, 1).min(-1, initial=1)


def _host(values: Tensor) -> Floats:
    return values.cpu().double().numpy()
