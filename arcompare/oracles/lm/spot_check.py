"""The engine against a model's own call, on the run's own prompts and at its whole length.

The probe is short. Code that a user has put on a model may act only on some prompts, or from some
position on, and then does something else when it is shown one token at a time.
"""

from collections.abc import Sequence
from itertools import cycle, islice

import numpy as np
import torch
from torch import Tensor

from arcompare.oracles.lm.decoding import StartDecoding
from arcompare.oracles.lm.network import Network
from arcompare.oracles.lm.teacher_forcing import Scorer, by_plain_passes
from arcompare.oracles.walk import PAD, Ids, Ints

MOST_ROWS, MOST_TOKENS = 32, 1024  # in one spot check, unless a single row has more tokens
FOR_NEW_PROMPTS = 4  # spot checks; after these, only a greater length brings another
BUCKETS = 256  # a distribution is kept as the masses of this many sets of tokens
MOST_LOGITS = 2**26  # in one pass


class SpotCheck:
    def __init__(self, network: Network, width: int):
        self.network, self.width = network, width
        self.places = max(1, MOST_LOGITS // width)
        self.count = self.longest = 0
        self.seen: set[Ids] = set()

    def due(self, prompts: Sequence[Ids], lengths: Ints, most: int) -> list[int]:
        """The rows to try, which are none if the like of them has been tried."""
        totals = np.array([len(prompt) for prompt in prompts]) + lengths
        longest = int(totals.argmax())
        new = {x: row for row, x in enumerate(prompts) if x not in self.seen and lengths[row]}
        if totals[longest] <= self.longest and not (new and self.count < FOR_NEW_PROMPTS):
            return []
        room = min(max(1, MOST_TOKENS // totals[longest]), MOST_ROWS, most)
        spread = list(new.values())[:: len(new) // room + 1]
        rows = list(islice(cycle(dict.fromkeys([longest, *spread])), room))
        self.count, self.longest = self.count + 1, max(self.longest, totals[longest])
        self.seen.update(prompts[row] for row in rows)
        return rows

    def drawing(
        self, start: StartDecoding, prompts: Sequence[Ids], steps: int, causal: bool
    ) -> str | None:
        """How the engine errs as it draws, if it does. The run's own randomness is not used."""
        generator, rows = torch.Generator().manual_seed(self.count), np.arange(len(prompts))
        decoding = start(prompts, len(prompts), steps)
        tokens, got = np.full((len(rows), steps), PAD), _empty((len(rows), steps))
        for step in range(steps):
            if step:
                decoding.advance(rows, tokens[:, step - 1])
            got[:, step] = _masses(logits := decoding.logits())
            chances = logits.float().softmax(-1).nan_to_num(1).cpu()
            tokens[:, step] = torch.multinomial(chances, 1, generator=generator)[:, 0].numpy()
            # Every other row goes through the vocabulary in turn, and so meets unlikely tokens.
            tokens[1::2, step] = (step * MOST_ROWS + rows[1::2]) // 2 % self.width
        return self._mismatch(got, prompts, tokens, causal)

    def scoring(self, scorer: Scorer, prompts: Sequence[Ids], tokens: Ints) -> str | None:
        """The same as it scores these tokens."""
        return self._mismatch(self._table(scorer, prompts, tokens), prompts, tokens, True)

    def _mismatch(
        self, got: Tensor, prompts: Sequence[Ids], tokens: Ints, causal: bool
    ) -> str | None:
        if not causal:  # a pass then tells only of its last place
            rows, last = np.arange(len(tokens)), (tokens != PAD).sum(1) - 1
            prompts = [(*prompts[row], *tokens[row, : last[row]].tolist()) for row in rows.tolist()]
            got, tokens = got[rows, last, None], tokens[rows, last, None]
        fits = max(map(len, prompts)) + tokens.shape[1] <= self.places
        own = self.network.without_shortcuts(all_logits=fits)
        want = self._table(lambda *given: by_plain_passes(own, *given), prompts, tokens)
        gaps = (got - want).abs().sum(-1)[tokens != PAD] / 2
        # In half precision, rounding alone can send a token to another expert.
        gap, tolerance = (gaps.mean(), 0.05) if self.network.half else (gaps.max(), 1e-3)
        return f"a step is {gap:.2g} from its own call" if gap > tolerance else None

    def _table(self, scorer: Scorer, prompts: Sequence[Ids], tokens: Ints) -> Tensor:
        table = _empty(tokens.shape)
        for rows, steps, logits in scorer(prompts, tokens, min(self.places, MOST_TOKENS)):
            table[rows, steps] = _masses(logits)
        return table


def _empty(places: tuple[int, ...]) -> Tensor:
    return torch.zeros(*places, BUCKETS, dtype=torch.float32, device="cpu")


def _masses(logits: Tensor) -> Tensor:
    """Two distributions are at least as far apart as these, [places, BUCKETS]."""
    chances = logits.float().softmax(-1)
    padded = torch.nn.functional.pad(chances, (0, -chances.shape[1] % BUCKETS))
    return padded.unflatten(1, (-1, BUCKETS)).sum(1).cpu()
