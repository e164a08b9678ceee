"""One alphabet for two models. Tokens are matched by their strings, never by their ids."""

from collections.abc import Iterable, Sequence
from itertools import groupby, islice
from typing import Any

import numpy as np

from arcompare.errors import InputError
from arcompare.oracles.renumbered import MISSING
from arcompare.oracles.walk import Ids, Ints
from arcompare.prompts.values import shared_length

PROBES = (
    "Hello world, it's a test.",
    "The quick brown fox jumps over the lazy dog",
    "In 2024 it cost $1,234.50 (12345678 in all)",
    "def f(x):\n    return x  # two spaces\n\n",
    "Naïve café, Übung, 你好, привет 🙂",
)


class DifferentTokens(InputError):
    """The two tokenizers split text differently."""


class Vocabulary:
    """The tokens of two sides that split text alike."""

    def __init__(self, tokenizers: Sequence[Any], texts: Iterable[str] = ()):
        """A side without a tokenizer is taken to use the other's. `texts` must split alike."""
        first, second = tokenizers
        self.tokenizers = [first or second, second or first]
        self.strings = [_strings(self.tokenizers[0])] * 2
        if first and second and first is not second:
            self.strings[1] = _strings(second)
            self._require_same_splits([*PROBES, *texts, *self._unshared()])

    def _unshared(self) -> list[str]:
        """The text of ordinary tokens that only one side has: the likeliest to be split apart."""
        texts = []
        for side, tokenizer in enumerate(self.tokenizers):
            known = {*self.strings[1 - side].values(), *tokenizer.get_added_vocab()}
            only = (token for token in self.strings[side].values() if token not in known)
            texts += [tokenizer.convert_tokens_to_string([token]) for token in islice(only, 200)]
        return texts

    def _require_same_splits(self, texts: list[str]) -> None:
        first, second = (set(own.values()) for own in self.strings)
        added = {token for t in self.tokenizers for token in t.get_added_vocab()}
        one_sided = [token for token in added if token not in first or token not in second]
        for text in texts:
            for token in one_sided:  # an added token changes no other text
                text = text.replace(token, "")
            ours, theirs = (tokenizer.tokenize(text) for tokenizer in self.tokenizers)
            if ours != theirs:
                same = shared_length(ours, theirs)
                raise DifferentTokens(
                    f"the tokenizers split text differently, so their tokens cannot be compared: "
                    f"in {text!r:.60} the reference has {ours[same : same + 4]} where the "
                    f"candidate has {theirs[same : same + 4]}"
                )


class Alphabet:
    """The reference keeps its ids. Tokens that only the candidate has are numbered after them."""

    symbols: list[Ints]  # for each side, own id -> shared symbol
    own: list[Ints]  # for each side, shared symbol -> own id or MISSING

    def __init__(self, vocabulary: Vocabulary, widths: Sequence[int]):
        """`widths` are those of the output layers. Their padding is matched by id."""
        self.tokenizers, self.strings = vocabulary.tokenizers, vocabulary.strings
        if widths[0] == widths[1] and self.strings[0] == self.strings[1]:
            self.symbols, self.own = [np.arange(widths[0])] * 2, [np.arange(widths[0])] * 2
            return
        keys = [
            [own.get(i, i) for i in range(n)] for own, n in zip(self.strings, widths, strict=True)
        ]
        symbol = {key: i for i, key in enumerate(keys[0])}
        for key in keys[1]:
            symbol.setdefault(key, len(symbol))
        self.symbols = [np.array([symbol[key] for key in own]) for own in keys]
        self.own = [np.full(len(symbol), MISSING) for _ in keys]
        for own, symbols in zip(self.own, self.symbols, strict=True):
            own[symbols] = np.arange(len(symbols))

    def renumbers(self, side: int) -> bool:
        return not np.array_equal(self.own[side], np.arange(len(self.own[side])))

    def shared(self, side: int, ids: Iterable[int]) -> Ids:
        """A side's own ids as symbols; MISSING for one that is past its output layer."""
        symbols = self.symbols[side]
        return tuple(int(symbols[i]) if 0 <= i < len(symbols) else MISSING for i in ids)

    def find(self, token: str) -> int | None:
        for side, strings in enumerate(self.strings):
            for i in (i for i, string in strings.items() if string == token):
                return self.shared(side, [i])[0]
        tokenizer = self.tokenizers[0]
        ids = tokenizer.encode(token, add_special_tokens=False) if tokenizer else []
        return self.shared(0, ids)[0] if len(ids) == 1 else None

    def spell(self, symbols: Sequence[int]) -> list[str]:
        """The text that each token adds. A character split over tokens shows at its last one."""
        pieces: list[str] = []
        run, shown = [], ""
        for symbol in symbols:
            if self.own[0][symbol] in self.strings[0]:
                run.append(symbol)
                text = self.tokenizers[0].decode(run, clean_up_tokenization_spaces=False)
                text = text if len(pieces) + 1 == len(symbols) else text.rstrip("\ufffd")
                pieces.append(text[len(shown) :])
                shown = max(shown, text, key=len)
            else:
                pieces.append(self.strings[1].get(self.own[1][symbol], f"⟨{symbol}⟩"))
        return pieces

    def text(self, symbols: Sequence[int]) -> str:
        """An output as its tokenizer decodes it."""
        parts = []
        for known, run in groupby(symbols, lambda symbol: self.own[0][symbol] in self.strings[0]):
            side = int(not known)
            ids = [int(i) for symbol in run if (i := self.own[side][symbol]) in self.strings[side]]
            parts.append(self.tokenizers[side].decode(ids, clean_up_tokenization_spaces=False))
        return "".join(parts)

    def is_special(self, symbol: int) -> bool:
        sides = zip(self.tokenizers, self.own, strict=True)
        return any(own[symbol] in tokenizer.added_tokens_decoder for tokenizer, own in sides)


def _strings(tokenizer: Any) -> dict[int, str]:
    return {i: token for token, i in tokenizer.get_vocab().items()} if tokenizer else {}
