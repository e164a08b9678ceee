"""What `ratio` reads from both next-token distributions while its draws are under way."""

import numpy as np
import torch
from torch import Tensor

from arcompare.estimators.ratio import control
from arcompare.oracles.pair import Pair, Paths
from arcompare.oracles.ranking import first_largest, largest
from arcompare.oracles.walk import Flags, Floats, Ints, Walk

CACHED_FLOATS = 2**18  # on a CPU, sums over the alphabet take this many entries at a time
MOVED_TOKENS, NOTED_STEPS = 16, 64  # the most that are kept of each step, and of each draw


class StepFigures:
    """Draws marked `complete` beforehand are never retired; token figures come from them alone."""

    def __init__(self, pair: Pair, complete: Flags, retire_at: float):
        self.pair, self.complete, self.retire_at = pair, complete, retire_at
        self.retired, self.log_ratio = np.zeros_like(complete), np.zeros(len(complete))
        self.schedule = control.schedule(pair.length)
        self.means = np.zeros((len(complete), *self.schedule.shape))
        self.token_figures = np.zeros((3, len(complete), pair.length), np.float32)
        self.moved = no_moves(len(complete), pair.length, pair.alphabet_size)

    def __call__(self, walk: Walk, t: int, paths: Paths) -> Flags:
        """Which of the walk's rows go on after step t."""
        rows, complete = walk.rows, self.complete[walk.rows]
        means, figures = self._expectations(walk, t), self._figures(walk, complete, paths.side)
        # One transfer for both, since each makes the host wait for the device.
        fetched = torch.cat([means.flatten().double(), figures.flatten().double()]).cpu().numpy()
        self.means[rows, t] = fetched[: means.numel()].reshape(means.shape)[walk.nodes]
        self._note_figures(fetched[means.numel() :].reshape(figures.shape), rows[complete], t)
        self.log_ratio[rows] += np.subtract(*paths.log_probs[:, rows, t])
        return ~self._retire(rows, paths.tokens[rows, t], t)

    def _expectations(self, walk: Walk, t: int) -> Tensor:
        (p, q), size = walk.probs, _rows_at_once(walk)
        by_node = np.zeros(len(p))
        by_node[walk.nodes] = self.log_ratio[walk.rows]
        parts = zip(p.split(size), q.split(size), walk.tensor(by_node).split(size), strict=True)
        return torch.cat([control.expected(*part, self.schedule[t]) for part in parts])

    def _figures(self, walk: Walk, complete: Flags, side: Ints) -> Tensor:
        places = walk.tensor(np.stack([walk.nodes[complete], side[walk.rows[complete]]]))
        parts = places.split(_rows_at_once(walk), 1)
        return torch.cat([_token_figures(walk, *part) for part in parts])

    def _note_figures(self, figures: Floats, rows: Ints, t: int) -> None:
        self.token_figures[:, rows, t] = figures[:, :3].T
        noted, skipped = divmod(t, noting_stride(self.pair.length))
        if not skipped:
            for column, values in zip(self.moved, np.split(figures[:, 3:], 3, 1), strict=True):
                column[rows, noted] = values

    def _retire(self, rows: Ints, tokens: Ints, t: int) -> Flags:
        ended = np.isin(tokens, list(self.pair.stop)) | (t + 1 == self.pair.length)
        decided = np.tanh(np.abs(self.log_ratio[rows]) / 2) >= self.retire_at
        self.retired[rows] = retired = decided & ~self.complete[rows] & ~ended
        return retired


def noting_stride(length: int) -> int:
    return -(-length // NOTED_STEPS)


def no_moves(draws: int, length: int, alphabet_size: int) -> tuple[Ints, Floats, Floats]:
    """Room for the tokens that moved most, and their probabilities on each side."""
    shape = draws, -(-length // noting_stride(length)), min(MOVED_TOKENS, alphabet_size)
    ids, p, q = (np.zeros(shape, kind) for kind in ("int32", "float32", "float32"))
    return ids, p, q


def _rows_at_once(walk: Walk) -> int:
    p = walk.probs[0]
    return max(1, CACHED_FLOATS // p.shape[1]) if p.is_cpu else len(walk.rows)


def _token_figures(walk: Walk, nodes: Tensor, sides: Tensor) -> Tensor:
    """KL from the drawing side to the other, the next token's distance, and top-1 agreement;
    then the tokens that moved most, and their probabilities on each side.
    """
    p, q = (table.index_select(0, nodes) for table in walk.probs)
    log_p, log_q = (table.index_select(0, nodes) for table in walk.raw_log_probs)
    excess = (walk.log_totals[0] - walk.log_totals[1])[nodes, None].to(log_p)
    _, moved = largest(p.sqrt().sub_(q.sqrt()).abs_(), min(MOVED_TOKENS, p.shape[1]))
    moves = [moved, p.gather(1, moved), q.gather(1, moved)]
    forward, backward, token_tv, agree = side_by_side(p, q, log_p.sub_(log_q).sub_(excess))
    kl = torch.where(sides.bool(), backward, forward)
    return torch.column_stack([kl, token_tv, agree, *moves])


def side_by_side(p: Tensor, q: Tensor, log_ratio: Tensor) -> list[Tensor]:
    """KL both ways, the distance and top-1 agreement of each pair of rows. Overwrites p."""
    # 0·∞ and ∞ − ∞ arise only where the first side has probability 0, which adds nothing.
    forward, backward = (p * log_ratio).nansum(-1), -(q * log_ratio).nansum(-1)
    agree = first_largest(p) == first_largest(q)
    return [forward.clamp(min=0), backward.clamp(min=0), p.sub_(q).abs_().sum(-1) / 2, agree]
