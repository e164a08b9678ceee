"""What a chat endpoint and a file of outputs share: both give replies, read in one way."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from arcompare.errors import InputError
from arcompare.oracles.servers.chat.reading import Reader
from arcompare.oracles.servers.chat.spellings import Spellings
from arcompare.settings.schema import Settings
from arcompare.sides.access import Access
from arcompare.sides.protocol import Prompting, Side, TokenSpace

if TYPE_CHECKING:
    from arcompare.checkpoints.tokenizers.token_bytes import TokenBytes


class ReplySide(Side):
    access = Access.SCORED_OUTPUTS
    prompting: Prompting  # once it is `prepared`
    spelled: (
        "TokenBytes | None"  # likewise; None if the tokens have no bytes, and their ids will do
    )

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

    def _token_bytes(self, tokenizer: Any, needed: bool = True) -> "TokenBytes | None":
        from arcompare.checkpoints.tokenizers.token_bytes import token_bytes  # slow to import

        try:
            return token_bytes(tokenizer, self.role)
        except InputError:
            if needed:
                raise
            return None

    def _reader(self, space: TokenSpace) -> Reader:
        settings, tokenizer, _, _, length = self.prompting
        added = tokenizer.added_tokens_decoder
        special = {i for i, token in added.items() if token.special} | (space.stop & added.keys())
        if self.spelled:
            spellings = Spellings(self.spelled.within, self.spelled.opening, special)
        else:
            names = {i: str(token).encode() for token, i in tokenizer.get_vocab().items()}
            decode = partial(tokenizer.decode, clean_up_tokenization_spaces=False)
            spellings = Spellings(names, names, special, decode)
        own_stops = settings.stop_tokens is None
        return Reader(spellings, length, space.stop, own_stops, tokenizer.eos_token_id)
