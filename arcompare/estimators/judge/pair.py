"""A local model and a chat endpoint or a file, with what it takes to set texts side by side."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from arcompare.estimators.judge.normal_form import NormalForm, Text
from arcompare.estimators.judge.reading import LocalModel
from arcompare.oracles.file_rows import FileRows
from arcompare.oracles.one_sided import Remote
from arcompare.oracles.pair import Pair
from arcompare.oracles.protocols import Decoder
from arcompare.oracles.walk import Ids, Ints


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
        return self._in_bytes if self.in_bytes else self.in_tokens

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
