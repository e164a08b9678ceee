"""Text in the one form that an honest server's trimming and cutting cannot change."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from arcompare.oracles.one_sided import FinishReason

BROKEN = "\ufffd"  # what servers show for part of a character


class Text(NamedTuple):
    """In normal form. Unless it is `known`, it is only how the output begins."""

    text: str
    known: bool
    stopped: bool = False  # the model ended it


@dataclass(frozen=True)
class NormalForm:
    """No special tokens, broken characters or outer white space, and at most `most_bytes`."""

    spellings: Mapping[int, bytes]  # of the local model's tokens
    special: Collection[int]
    stop: Collection[int]
    decode: Callable[[Sequence[int]], str]  # as its tokenizer does
    most_bytes: int | None = None  # where the server counts other tokens than ours

    def of_reply(self, text: str, ending: FinishReason) -> Text:
        text, stopped = self.clean(text), ending == FinishReason.STOP
        if self.most_bytes is None:
            return Text(text, ending != FinishReason.CUT, stopped)
        if len(spelled := text.encode()) < self.most_bytes:
            return Text(text, stopped, stopped)
        return Text(_strip(spelled[: self.most_bytes].decode(errors="ignore")), True)

    def of_tokens(self, tokens: Sequence[int]) -> Text:
        """A local output. It is not known if honest servers could show it in several ways."""
        first, *others = self.ways(tokens)
        return first._replace(known=False) if others else first

    def ways(self, tokens: Sequence[int]) -> list[Text]:
        """The distinct texts that honest servers show for these tokens; nearly always one."""
        ending = FinishReason.STOP if tokens[-1] in self.stop else FinishReason.LENGTH
        return list(dict.fromkeys(self.of_reply(text, ending) for text in self._shown(tokens)))

    def clean(self, text: str) -> str:
        text, removed = text.encode(errors="ignore").decode().replace(BROKEN, ""), 1
        while removed and self._special_strings:  # taking one out can bring another together
            text, removed = self._special_strings.subn("", text)
        return _strip(text)

    def spell(self, tokens: Sequence[int]) -> bytes:
        return b"".join(self.spellings.get(token, b"") for token in tokens)

    def _shown(self, tokens: Sequence[int]) -> Iterator[str]:
        unstopped = [token for token in tokens if token not in self.stop]
        ordinary = [token for token in unstopped if token not in self.special]
        for some in dict.fromkeys(map(tuple, (ordinary, unstopped, tokens))):
            yield (text := self.spell(some).decode(errors="replace"))
            if BROKEN in text:
                # Byte fallback loses a whole run of bytes to one that is broken.
                yield self.decode([token for token in some if token in self.spellings])
                # A server that streams holds tokens back until they end a character.
                while self.spell(some).decode(errors="replace").endswith(BROKEN):
                    some = some[:-1]
                yield self.spell(some).decode(errors="replace")

    @cached_property
    def _special_strings(self) -> re.Pattern[str] | None:
        strings = {self.spell([token]).decode(errors="ignore") for token in self.special} - {""}
        longest_first = sorted(strings, key=lambda string: (-len(string), string))
        return re.compile("|".join(map(re.escape, longest_first))) if strings else None


def _strip(text: str) -> str:
    """JavaScript counts the byte-order mark as white space."""
    while text != (stripped := text.strip().strip("\ufeff")):
        text = stripped
    return text
