"""Prompts as each side sees them. The longest are encoded at once, the rest when first drawn."""

import copy
import heapq
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

from arcompare.errors import InputError
from arcompare.oracles.inputs import without_input
from arcompare.oracles.walk import Ids
from arcompare.prompts.records import Prompt

CHECKED_FIRST = 64  # the longest prompts are measured against the context before the run

ForSide = Callable[[int, Ids, str], Ids]
"""Turns a side's encoded ids into what it is given, or refuses them by their prompt's source."""


class EncodedPrompts(Sequence[Any]):
    """Each has the ids for every side that is named in `contexts`, and fits in its context."""

    def __init__(
        self,
        prompts: Sequence[Prompt],
        encode: Callable[[Prompt], Sequence[Ids]],
        contexts: Mapping[str, int | None],
        length: int,
    ):
        """Needs no weights, so that a prompt that is too long is refused before they load."""
        self.prompts, self.encode, self.contexts, self.length = prompts, encode, contexts, length
        self.for_side: ForSide = lambda side, ids, source: ids
        self.known: dict[int, tuple[Ids, ...]] = {}
        longest = heapq.nlargest(CHECKED_FIRST, prompts, key=size_of)
        self.longest = max(len(ids) for prompt in longest for ids in self._fitting(prompt))

    def through(self, for_side: ForSide) -> Self:
        """The same prompts, for sides whose vocabularies have become known."""
        twin = copy.copy(self)
        twin.for_side, twin.known = for_side, {}
        twin[0]  # a prompt that a side cannot read fails here, and not in the run
        return twin

    def __len__(self) -> int:
        return len(self.prompts)

    def __getitem__(self, index: Any) -> Any:
        if index not in self.known:
            prompt = self.prompts[index]
            encoded = enumerate(self._fitting(prompt))
            self.known[index] = tuple(self.for_side(*one, prompt.source) for one in encoded)
        return self.known[index]

    def _fitting(self, prompt: Prompt) -> Sequence[Ids]:
        encoded = self.encode(prompt)
        for ids, (role, context) in zip(encoded, self.contexts.items(), strict=True):
            tokens = len(without_input(ids)) + self.length
            if context is not None and tokens > context:
                raise InputError(
                    f"{prompt.source} and length={self.length} take {tokens} "
                    f"tokens, past the {role}'s context of {context}"
                )
        return encoded


def size_of(prompt: Prompt) -> int:
    """Roughly its length once rendered, in characters or ids."""
    content, inputs = prompt.content, prompt.template_inputs
    own = (
        sum(len(m["content"]) + 16 for m in content) if isinstance(content, list) else len(content)
    )
    return own + (len(repr(inputs)) if inputs else 0)
