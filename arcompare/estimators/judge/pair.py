"""A local model and a chat endpoint, with all that it takes to set their texts side by side."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from arcompare.estimators.judge.normal_form import NormalForm, Text
from arcompare.estimators.judge.reading import Author
from arcompare.oracles.one_sided import Remote
from arcompare.oracles.pair import Pair
from arcompare.oracles.protocols import Decoder
from arcompare.oracles.walk import Ids


@dataclass(frozen=True, kw_only=True)
class EndpointPair(Pair):
    endpoint: Remote
    local_side: int
    unshaped: Decoder  # the local model without its policy
    greedy: bool  # the local side is
    encode: Callable[[str], Ids]
    in_tokens: NormalForm
    suspects: Sequence[Author]
    suspects_digest: str
    asks_text: bool  # the user does
    allows_text: bool
    most_texts: int  # that a judge buys

    @property
    def by_text(self) -> bool:
        """It can turn true with the first replies, or once stored ones have been read."""
        receipts = self.endpoint.receipts
        needs_no_scores = self.greedy and self.allows_text
        return self.asks_text or (
            not receipts.scored and (needs_no_scores or bool(receipts.by_text))
        )

    @property
    def in_bytes(self) -> bool:
        by_text = self.endpoint.receipts.by_text
        return bool(by_text and by_text.in_bytes)

    @property
    def form(self) -> NormalForm:
        """Once there is a reply."""
        return self._in_bytes if self.in_bytes else self.in_tokens

    @property
    def local(self) -> Author:
        def prompt(number: int) -> Ids:
            return self.prompts[number][self.local_side]

        return Author("", self.decoders[0], prompt, self.encode, self.stop)

    def replies(self, numbers: Sequence[int]) -> tuple[list[int], list[Text]]:
        """Their prompts and texts."""
        said = self.endpoint.texts(numbers)
        return [x.prompt for x in said], [self.form.of_reply(x.text, x.ending) for x in said]

    @cached_property
    def _in_bytes(self) -> NormalForm:
        return replace(self.in_tokens, most_bytes=self.length)
