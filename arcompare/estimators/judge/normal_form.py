"""Text in the one form that an honest server's trimming and cutting cannot change."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from arcompare.oracles.one_sided import EMPTY_THOUGHT, FinishReason

BROKEN = "\ufffd"  # what servers show for part of a character


class Text(NamedTuple):
    """In normal form. Unless it is `known`, it is only how the output begins."""

    text: str
    known: bool
    # The model ended it. None if that was with its last token, which some servers call `length`.
    stopped: bool | None = False
    wrote_on: int | None = None  # the characters before a stop token that more text follows
    thought: bool = False  # an empty think block was taken off its start
    other_limit: bool = False  # it is all that an engine wrote, under a limit that may not be ours


@dataclass(frozen=True)
class NormalForm:
    """No special tokens, broken characters, outer white space or empty think block.

    It keeps whether the output stopped, and whether it went on past a stop token.
    """

    spellings: Mapping[int, bytes]  # of the local model's tokens
    special: Collection[int]
    stop: Collection[int]
    decode: Callable[[Sequence[int]], str]  # as its tokenizer does
    most_bytes: int | None = None  # where the server counts other tokens than ours
    length: int | None = None  # in tokens
    # Where replies give no finish_reason, both sides' outputs are said to have stopped by this.
    seems_stopped: Callable[[str], bool] | None = None

    def of_reply(self, shown: str, ending: FinishReason) -> Text:
        text, stopped = self.clean(shown), ending == FinishReason.STOP
        marks = self._wrote_on(shown), bool(EMPTY_THOUGHT.match(self._visible(shown)))
        if self.most_bytes is None:
            if ending in (FinishReason.CUT, FinishReason.OTHER_LIMIT):
                return Text(text, False, False, *marks, ending == FinishReason.OTHER_LIMIT)
            if self.seems_stopped:
                return Text(text, True, self.seems_stopped(text), *marks)
            return Text(text, ending != FinishReason.UNSAID, stopped, *marks)
        if len(spelled := text.encode()) < self.most_bytes:
            return Text(text, stopped, stopped, *marks)
        return Text(_strip(spelled[: self.most_bytes].decode(errors="ignore")), True, False, *marks)

    def of_tokens(self, tokens: Sequence[int]) -> Text:
        """A local output. It is not known if honest servers could show it in several ways."""
        first, *others = self.ways(tokens)
        return first._replace(known=False) if others else first

    def ways(self, tokens: Sequence[int]) -> list[Text]:
        """The distinct texts that honest servers show for these tokens; nearly always one."""
        ending = FinishReason.STOP if tokens[-1] in self.stop else FinishReason.LENGTH
        ways = dict.fromkeys(self.of_reply(text, ending) for text in self._shown(tokens))
        in_doubt = len(tokens) == self.length and not (self.most_bytes or self.seems_stopped)
        return [x._replace(stopped=None) if in_doubt and x.stopped else x for x in ways]

    def clean(self, text: str) -> str:
        return _strip(EMPTY_THOUGHT.sub("", self._visible(text)))

    def spell(self, tokens: Sequence[int]) -> bytes:
        return b"".join(self.spellings.get(token, b"") for token in tokens)

    def _visible(self, text: str) -> str:
        text, removed = text.encode(errors="ignore").decode().replace(BROKEN, ""), 1
        while removed and self._special_strings:  # taking one out can bring another together
            text, removed = self._special_strings.subn("", text)
        return _strip(text)

    def _wrote_on(self, shown: str) -> int | None:
        stop = self._stop_strings and self._stop_strings.search(shown.replace(BROKEN, ""))
        if not (stop and self._visible(stop.string[stop.end() :])):
            return None
        before = self.clean(stop.string[: stop.start()])
        return None if self.most_bytes and len(before.encode()) >= self.most_bytes else len(before)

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
        return self._any_of(self.special)

    @cached_property
    def _stop_strings(self) -> re.Pattern[str] | None:
        return self._any_of([token for token in self.stop if token in self.special])

    def _any_of(self, tokens: Collection[int]) -> re.Pattern[str] | None:
        strings = {self.spell([token]).decode(errors="ignore") for token in tokens} - {""}
        longest_first = sorted(strings, key=lambda string: (-len(string), string))
        return re.compile("|".join(map(re.escape, longest_first))) if strings else None


def _strip(text: str) -> str:
    """JavaScript counts the byte-order mark as white space."""
    while text != (stripped := text.strip().strip("\ufeff")):
        text = stripped
    return text
