"""Prompts as each side sees them. Each is encoded when first drawn, so long files start at once."""

import copy
import heapq
from collections.abc import Callable, Sequence
from typing import Any, Self, overload

from arcompare.errors import InputError
from arcompare.oracles.inputs import without_input
from arcompare.oracles.roles import SIDES
from arcompare.oracles.walk import Ids
from arcompare.prompts.records import Prompt

CHECKED_FIRST = 64  # the longest prompts are measured against the context before the run


class EncodedPrompts(Sequence[tuple[Ids, Ids]]):
    """Checked against each side's context and vocabulary."""

    def __init__(
        self,
        prompts: Sequence[Prompt],
        encode: Callable[[Prompt], tuple[Ids, Ids]],
        for_side: Callable[[int, Ids, str], Ids],
        contexts: Sequence[int | None],
        length: int,
    ):
        """Needs no weights, so that a prompt that is too long is refused before they load.

        `for_side` turns what `encode` gave into what that side is fed, or refuses it by its source.
        """
        self.prompts, self.encode, self.for_side = prompts, encode, for_side
        self.contexts, self.length = contexts, length
        self.known: dict[int, tuple[Ids, Ids]] = {}
        longest = heapq.nlargest(CHECKED_FIRST, prompts, key=size_of)
        self.longest = max(len(ids) for prompt in longest for ids in self._fitting(prompt))

    def through(self, for_side: Callable[[int, Ids, str], Ids]) -> Self:
        """The same prompts, for sides whose vocabularies have become known."""
        twin = copy.copy(self)
        twin.for_side, twin.known = for_side, {}
        twin[0]  # a prompt that a side cannot read fails here, and not in the run
        return twin

    def __len__(self) -> int:
        return len(self.prompts)

    @overload
    def __getitem__(self, index: int) -> tuple[Ids, Ids]: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[tuple[Ids, Ids]]: ...
    def __getitem__(self, index: Any) -> Any:
        if index not in self.known:
            prompt = self.prompts[index]
            ours, theirs = (
                self.for_side(*x, prompt.source) for x in enumerate(self._fitting(prompt))
            )
            self.known[index] = ours, theirs
        return self.known[index]

    def _fitting(self, prompt: Prompt) -> tuple[Ids, Ids]:
        both = self.encode(prompt)
        for name, ids, context in zip(SIDES, both, self.contexts, strict=True):
            tokens = len(without_input(ids)) + self.length
            if context is not None and tokens > context:
                raise InputError(
                    f"{prompt.source} and length={self.length} take {tokens} "
                    f"tokens, past the {name}'s context of {context}"
                )
        return both


def as_encoded(side: int, ids: Ids, source: str) -> Ids:
    return ids


def size_of(prompt: Prompt) -> int:
    """Roughly its length once rendered, in characters or ids."""
    content, inputs = prompt.content, prompt.template_inputs
    own = (
        sum(len(m["content"]) + 16 for m in content) if isinstance(content, list) else len(content)
    )
    return own + (len(repr(inputs)) if inputs else 0)
