"""Move a batch of draws down the prefix tree, running each distinct prefix once."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from arcompare.errors import InputError
from arcompare.oracles.memory import new_table, send
from arcompare.oracles.roles import SIDES

Ids = tuple[int, ...]
Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

PAD = -1  # fills a sequence after its stop token
OUTPUT = -4  # after a prompt, for a decoder that must know where the output begins
SMALL_ALPHABET = 256  # up to here float64 costs nothing


class Cursor(Protocol):
    """A batch of prefixes that can grow, fork and be dropped."""

    def log_probs(self) -> Tensor:
        """Next-token log-probabilities, [prefixes, alphabet]."""

    def advance(self, parents: Ints, tokens: Ints) -> None:
        """Replace the batch: prefix i becomes the old prefix parents[i] and then tokens[i]."""


class Model(Protocol):
    def start(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Cursor: ...


class Walk:
    """Draws under way in one or more models at once.

    `rows` are the draws still going and `nodes` says at which distinct prefix each stands.
    `probs` holds a [distinct prefixes, alphabet] tensor for each model.

    A decoder's rows need not sum to exactly 1, and after a float32 softmax they do not. They are
    divided by their totals here and nowhere else, so drawing, scoring and the control variates see
    one distribution. Its logs are `raw_log_probs` less `log_totals`.
    """

    def __init__(self, models: Sequence[Model], prefixes: Sequence[Sequence[Ids]], steps: int):
        """Draw i starts from prefixes[i][m] in model m."""
        distinct: dict[tuple[Ids, ...], int] = {}
        self.nodes = np.array([distinct.setdefault(tuple(p), len(distinct)) for p in prefixes])
        self.rows = np.arange(len(prefixes))
        self._cursors = [
            model.start(own, len(prefixes), steps)
            for model, own in zip(models, zip(*distinct, strict=True), strict=True)
        ]
        self._read()

    def _read(self) -> None:
        tables = [cursor.log_probs() for cursor in self._cursors]
        self.device = tables[0].device
        small = tables[0].shape[1] <= SMALL_ALPHABET
        wide = small or any(table.dtype == torch.float64 for table in tables)
        dtype = torch.float64 if wide else torch.float32
        self.raw_log_probs = [table.to(self.device, dtype) for table in tables]
        self.probs, self.log_totals = map(
            list, zip(*map(normalised, self.raw_log_probs), strict=True)
        )

    def tensor(self, array: NDArray[np.generic]) -> Tensor:
        return send(array, self.device)

    def draw(self, model: Ints, uniforms: Floats) -> tuple[Ints, Floats]:
        """Each row's next token, from the model that the row names, and its `score`."""
        nodes, model_of_row = self.tensor(np.stack([self.nodes, model]))
        noise = self.tensor(uniforms)
        offered = torch.stack([pick(probs, nodes, noise) for probs in self.probs])
        tokens = offered.gather(0, model_of_row[None])
        # One transfer for both, since each makes the host wait for the device.
        fetched = torch.cat([tokens.double(), self._scores(nodes, tokens[0])]).cpu().numpy()
        return fetched[0].astype(np.int64), _checked(fetched[1:])

    def score(self, tokens: Ints) -> Floats:
        """Each row's log-probability of its token, [models, rows]."""
        return _checked(self._scores(*self.tensor(np.stack([self.nodes, tokens]))).cpu().numpy())

    def _scores(self, nodes: Tensor, tokens: Tensor) -> Tensor:
        tables = zip(self.raw_log_probs, self.log_totals, strict=True)
        return torch.stack([raw[nodes, tokens].double() - total[nodes] for raw, total in tables])

    def advance(self, tokens: Ints, keep: Flags) -> None:
        """Append the tokens, and drop the rows that are not kept."""
        self.rows = self.rows[keep]
        if not len(self.rows):
            return
        width = self.probs[0].shape[1]
        edges, self.nodes = np.unique(self.nodes[keep] * width + tokens[keep], return_inverse=True)
        self.raw_log_probs = self.probs = []  # free them before the models run
        for cursor in self._cursors:
            cursor.advance(edges // width, edges % width)
        self._read()


def normalised(log_probs: Tensor) -> tuple[Tensor, Tensor]:
    """Probabilities that sum to 1, and the log of the sum that they had, or NaN for 0 and ∞."""
    probs = torch.exp(log_probs, out=new_table(log_probs, log_probs.shape))
    totals = probs.sum(-1)
    log_totals = totals.double().log().nan_to_num(math.nan, math.nan, math.nan)
    return probs.div_(totals[:, None]), log_totals


def _checked(scores: Floats) -> Floats:
    for side in np.flatnonzero(np.isnan(scores).any(1)):
        raise not_a_distribution(f"the {SIDES[side]}" if len(scores) == 2 else "a model")
    return scores


def not_a_distribution(who: str) -> InputError:
    return InputError(
        f"{who} gave NaN or infinite logits; check its weights, or from half precision try "
        "dtype=float32"
    )


def whole_rows(log_probs: Tensor) -> Tensor:
    """A cursor's rows for use outside a walk: on the CPU, in float64, and summing to 1."""
    rows = log_probs.cpu().double().log_softmax(-1)
    if rows[:, 0].isnan().any():  # one NaN or +inf spoils its whole row
        raise not_a_distribution("a model")
    return rows


def draw_uniforms(rngs: Sequence[np.random.Generator], steps: int) -> Floats:
    """All the randomness that `pick` needs, [draws, steps, 2], each draw from its own stream."""
    return np.stack([rng.random((steps, 2)) for rng in rngs])


def draw_from(totals: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Many draws from one distribution, given as its running sums."""
    return totals.searchsorted(rng.random(count) * totals[-1], side="right")


def pick(probs: Tensor, nodes: Tensor, uniforms: Tensor) -> Tensor:
    """Draw from probs[nodes] by inversion: first a block of the alphabet, then a token in it.

    One running sum over a large alphabet has so many boundaries that the rounding which differs
    between batch sizes would often change the token. Two short sums seldom do, and cost less.
    """
    alphabet = probs.shape[1]
    size = 2 ** math.ceil(math.log2(alphabet) / 2)
    whole = alphabet // size * size
    masses = probs[:, :whole].unflatten(1, (-1, size)).sum(-1)
    if whole < alphabet:  # padding the last block would copy the whole table
        masses = torch.column_stack([masses, probs[:, whole:].sum(-1)])
    first = size * _invert(masses[nodes], uniforms[:, 0])
    tokens = first[:, None] + torch.arange(size, device=probs.device)
    within = probs[nodes[:, None], tokens.clamp(max=alphabet - 1)] * (tokens < alphabet)
    return first + _invert(within, uniforms[:, 1])


def _invert(weights: Tensor, uniforms: Tensor) -> Tensor:
    totals = weights.double().cumsum(-1)
    return (totals <= uniforms[:, None] * totals[:, -1:]).sum(-1)
