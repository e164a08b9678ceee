"""A local model and a chat endpoint or a file, with what it takes to set texts side by side."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from numpy.random import Generator

from arcompare.estimators.draws import Outputs
from arcompare.estimators.judge.normal_form import NormalForm, Text
from arcompare.estimators.judge.reading import LocalModel
from arcompare.estimators.protocols import Task
from arcompare.oracles.file_rows import FileRows
from arcompare.oracles.one_sided import GOES_ON, STOPPED, UNKNOWN, Remote
from arcompare.oracles.pair import Pair
from arcompare.oracles.protocols import Decoder
from arcompare.oracles.walk import PAD, Ids, Ints

MOST_DRAWS = 2**21


@dataclass(frozen=True, kw_only=True)
class EndpointPair(Pair):
    local_side: int
    unshaped: Decoder  # the local model without its policy
    greedy: bool  # the local side is
    encode: Callable[[str], Ids]
    in_tokens: NormalForm
    suspects: Sequence[LocalModel]
    suspects_digest: str
    most_texts: int  # that a judge buys

    @property
    def endpoint(self) -> Remote:
        endpoint = self.oracles[1 - self.local_side]
        assert isinstance(endpoint, Remote)
        return endpoint

    @property
    def file(self) -> FileRows | None:
        return self.endpoint if isinstance(self.endpoint, FileRows) else None

    @property
    def by_text(self) -> bool:
        return self.endpoint.receipts.by_text is not None

    @property
    def in_bytes(self) -> bool:
        by_text = self.endpoint.receipts.by_text
        return bool(by_text and by_text.in_bytes)

    @property
    def form(self) -> NormalForm:
        """Once there is a reply."""
        by_text = self.endpoint.receipts.by_text
        if by_text and by_text.in_bytes:
            return self._in_bytes
        return self._without_endings if by_text and not by_text.says_endings else self.in_tokens

    @property
    def local(self) -> LocalModel:
        def prompt(number: int) -> Ids:
            return self.prompts[number][self.local_side]

        return LocalModel("", self.decoders[0], prompt, self.encode, self.stop)

    def restricted(self, chosen: Ints) -> Self:
        def renumbered(suspect: LocalModel) -> LocalModel:
            return replace(suspect, prompt=lambda number: suspect.prompt(int(chosen[number])))

        return replace(super().restricted(chosen), suspects=list(map(renumbered, self.suspects)))

    def replies(self, numbers: Sequence[int]) -> tuple[list[int], list[Text]]:
        """Their prompts and texts."""
        texts = self.endpoint.texts(numbers)
        return [x.prompt for x in texts], [self.form.of_reply(x.text, x.ending) for x in texts]

    @cached_property
    def _in_bytes(self) -> NormalForm:
        return replace(self.in_tokens, most_bytes=self.length)

    @cached_property
    def _without_endings(self) -> NormalForm:
        return replace(self.in_tokens, seems_stopped=lambda x: len(self.encode(x)) < self.length)


def outputs_task(pair: EndpointPair) -> Task[Outputs]:
    """For behaviours, in normal form on both sides. The distance's replies serve again.

    The coins are fixed beforehand, so that draw i knows which reply is the next.
    """
    count = min(4 * pair.most_texts + 64, MOST_DRAWS)
    side = np.random.default_rng([pair.endpoint.seed, 1]).integers(2, size=count)
    used = np.concatenate([[0], (side != pair.local_side).cumsum()])
    return Task(
        "behaviours in text",
        Outputs,
        partial(_draw, sides=side, used=used),
        pair.length,
        available=int((used[1:] <= pair.most_texts).sum()),
        bought=lambda draws: int(used[draws]),
    )


def _draw(
    pair: Pair, numbers: range, rngs: Sequence[Generator], sides: Ints, used: Ints
) -> Outputs:
    assert isinstance(pair, EndpointPair)
    side, texts = sides[numbers], dict[int, Text]()
    if theirs := np.flatnonzero(side != pair.local_side).tolist():
        texts |= zip(theirs, pair.replies(used[numbers][theirs].tolist())[1], strict=True)
    if ours := np.flatnonzero(side == pair.local_side).tolist():
        drawn = pair.sample(side[ours], [rngs[i] for i in ours]).tokens
        texts |= zip(ours, (pair.form.of_tokens(x[x != PAD].tolist()) for x in drawn), strict=True)
    tokens = as_tokens(pair, [texts[row] for row in range(len(side))])
    return Outputs(tokens, np.where(side, -1.0, 1.0))


def as_tokens(pair: EndpointPair, texts: Sequence[Text]) -> Ints:
    """Text can take more tokens than it was written in."""
    tokens = np.full((len(texts), 2 * pair.length + 8), PAD, "i4")
    for row, text in zip(tokens, texts, strict=True):
        ids = [*pair.encode(text.text), GOES_ON if text.stopped is False else STOPPED]
        ids = ids if text.known and len(ids) <= len(row) else [UNKNOWN]
        row[: len(ids)] = ids
    return tokens
