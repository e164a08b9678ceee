"""Two token models over the same texts, each with its own tokens, prompts and stop tokens."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from numpy.random import Generator

from arcompare.oracles.pair import Pair, Picked
from arcompare.oracles.text.beam import ROWS_PER_TEXT, Beam, run_beams
from arcompare.oracles.text.spelling import Spelling
from arcompare.oracles.walk import Ids, Ints, Walk, draw_uniforms


@dataclass(frozen=True, kw_only=True)
class TextPair(Pair):
    """An outcome is the first `length` symbols of the output's text, END included."""

    spellings: Sequence[Spelling]
    opens_text: Sequence[bool]  # for each prompt: its output starts a text, and continues none

    rows_per_draw: ClassVar[int] = ROWS_PER_TEXT

    def restricted(self, chosen: Ints) -> Self:
        return replace(super().restricted(chosen), opens_text=Picked(self.opens_text, chosen))

    def write(self, side: int, prompt: Ints, rngs: Sequence[Generator]) -> list[Ids]:
        """That side's tokens after each prompt, up to a stop or until they spell `length` bytes."""
        spelling, steps = self.spellings[side], self.length + 1  # the first token may add nothing
        drawn: list[Ids] = [()] * len(rngs)
        uniforms, size = draw_uniforms(rngs, steps), np.zeros(len(rngs), int)
        walk = Walk([self.decoders[side]], [[self.prompts[i][side]] for i in prompt], steps)
        for t in range(steps):
            if not len(rows := walk.rows):
                break
            tokens = walk.draw(np.zeros_like(rows), uniforms[rows, t])[0]
            for row, token in zip(rows.tolist(), tokens.tolist(), strict=True):
                drawn[row] += (token,)
                size[row] += len(
                    spelling.table(self.opens_text[prompt[row]] and not t).pieces[token]
                )
            walk.advance(tokens, ~np.isin(tokens, list(spelling.stop)) & (size[rows] < self.length))
        return drawn

    def text(self, side: int, prompt: int, tokens: Ids) -> str:
        return "".join(self.spellings[side].pieces(tokens, self.opens_text[prompt]))[: self.length]

    def beams(self, side: int, prompt: Ints, texts: Sequence[str], tau: float) -> list[Beam]:
        starts = ((self.prompts[i][side], self.opens_text[i]) for i in prompt)
        beams = [Beam(ids, x, opens) for (ids, opens), x in zip(starts, texts, strict=True)]
        run_beams(self.decoders[side], self.spellings[side], beams, tau)
        return beams
