"""What a chat endpoint and a file of outputs share: both give replies, read in one way."""

from dataclasses import replace
from typing import Self

from arcompare.oracles.servers.chat.reading import Reader, Spellings
from arcompare.settings.schema import Settings
from arcompare.sides.access import Access
from arcompare.sides.protocol import Prompting, Side, TokenSpace


class ReplySide(Side):
    access = Access.SCORED_OUTPUTS
    prompting: Prompting  # once it is `prepared`

    def gives(self, settings: Settings) -> Access:
        """Against a greedy model its text is enough, unless a setting calls for scores."""
        greedy = settings.of(settings.sides[1 - self.index], "temperature") == 0
        needs_scores = settings.estimator != "auto" or settings.stop_tokens is not None
        if self.lacks_scores(settings) or (greedy and not needs_scores):
            return Access.GREEDY_TEXT if greedy else Access.SAMPLED_TEXT
        return self.access

    def lacks_scores(self, settings: Settings) -> bool:
        """Whether it has none, or the user has asked that they be left aside."""
        asked = settings.of(self.own, "access") == "text" or bool(settings.suspects)
        return asked or settings.unit == "bytes"

    def without_tokenizer(self) -> Self:
        """Its own would only count its tokens, where bytes are counted instead."""
        bare = self._described(path=None, tokenizer=None)
        return self._with(own=replace(self.own, tokenizer=None), checkpoint=bare)

    def _reader(self, space: TokenSpace) -> Reader:
        from arcompare.checkpoints.tokenizers.token_bytes import token_bytes  # slow to import

        settings, tokenizer, _, _, length = self.prompting
        added, spelled = tokenizer.added_tokens_decoder, token_bytes(tokenizer, self.role)
        special = {i for i, token in added.items() if token.special} | (space.stop & added.keys())
        spellings = Spellings(spelled.within, spelled.opening, special)
        return Reader(spellings, length, space.stop, settings.stop_tokens is None)
