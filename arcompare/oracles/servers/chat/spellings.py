"""Between the tokens that a server shows, by their bytes, and the local model's ids."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from arcompare.oracles.one_sided import (
    EMPTY_THOUGHT,
)
from arcompare.oracles.servers.chat.replies import Entry

BROKEN = "\ufffd".encode()  # what servers show for part of a character


@dataclass(frozen=True)
class Spellings:
    """The bytes of each token, within a text and as its first."""

    within: Mapping[int, bytes]
    opening: Mapping[int, bytes]
    special: Collection[int]
    decode: Callable[[Sequence[int]], str] | None = None  # if a text is not its tokens' bytes

    @cached_property
    def ids(self) -> dict[bytes, set[int]]:
        found = defaultdict(set)
        for token, spelling in self.within.items():
            found[spelling].add(token)
        return found

    @cached_property
    def _special_strings(self) -> re.Pattern[str]:
        strings = {self.within.get(token, b"").decode(errors="ignore") for token in self.special}
        return re.compile("|".join(map(re.escape, sorted(strings, key=len, reverse=True))))

    def spell(self, entries: Sequence[Entry]) -> str:
        ids = [self.id_of(entry) for entry in entries]
        if self.decode:
            return self.decode([token for token in ids if token is not None])
        pieces = (
            x.spelling if i is None else self.within[i] for i, x in zip(ids, entries, strict=True)
        )
        return b"".join(pieces).decode(errors="replace")

    def bare(self, text: str) -> str:
        """Without what honest servers show or leave out as they like."""
        text = EMPTY_THOUGHT.sub("", self._special_strings.sub("", text))
        return "".join(text.split()) if self.decode else text.strip().strip("\ufeff")

    def id_of(self, entry: Entry, trimmed: bool = False) -> int | None:
        """None unless just one token fits. With `trimmed`, a first space may have been dropped."""
        if entry.id is not None:
            return entry.id if entry.id in self.within else None
        fitting = set(self.ids.get(entry.spelling, ()))
        if trimmed:
            spaced = self.ids.get(b" " + entry.spelling, ())
            fitting |= {token for token in spaced if self.opening[token] == entry.spelling}
        return fitting.pop() if len(fitting) == 1 and BROKEN not in entry.spelling else None

    def foreign(self, entry: Entry) -> bool:
        """Whether it is plain text, and yet not what any token of ours, or its own id, spells."""
        fitting = self.ids.get(entry.spelling, ())
        fits = bool(fitting) if entry.id is None else entry.id in fitting
        return bool(entry.spelling) and entry.spelling.isascii() and not fits
