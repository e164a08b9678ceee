"""What two tokenizers do otherwise with the tokens that both have, each shown by an example."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from arcompare.checkpoints.tokenizers.vocabulary import PROBES
from arcompare.prompts.values import shared_length

Example = list[str]  # as each side has it
RUN = 64  # tokens that are decoded at once
SHORT_RUNS = 256  # since a text's first token, and a repeated one, may be decoded otherwise
SHOWN = 24  # characters from where two texts part
# For normalizers and clean-ups, which act on what no token need spell.
AWKWARD = (*PROBES, " a  b\t\r\nc ", "A e\u0301 \ufb01 \uff21\u00a0\u200b", "a . b , c ! I do n't")


class TokenizerPair:
    """Tokens are matched by their strings. Each method gives None where the two act alike."""

    def __init__(self, first: Any, second: Any):
        self.tokenizers = first, second
        self.ids = [first.get_vocab(), second.get_vocab()]
        self.shared = [x for x in sorted(self.ids[0], key=self.ids[0].get) if x in self.ids[1]]
        self.added = {token for own in self.tokenizers for token in own.get_added_vocab()}

    @property
    def related(self) -> bool:
        """Whether one has nearly all of the other's tokens, as a fine-tune has its base's."""
        return len(self.shared) >= 0.9 * min(map(len, self.ids))

    def vocabulary(self) -> Example | None:
        if len(self.ids[0]) != len(self.ids[1]):
            return [f"{len(own):,} tokens" for own in self.tokenizers]
        others = self.ids[0].items() ^ self.ids[1].items()
        if (i := min((i for _, i in others), default=None)) is None:
            return None
        return [f"id {i} is {own.convert_ids_to_tokens(i)}" for own in self.tokenizers]

    def encoding(self) -> Example | None:
        """Of text alone, without the tokens that are put around it."""
        if (definition := _definition(self.tokenizers[0], self.ids[1])) and (
            definition == _definition(self.tokenizers[1], self.ids[0])
        ):
            return None
        one_sided = self.added.difference(self.shared)  # such a token changes no other text
        for text in self._texts():
            if not any(token in text for token in one_sided):
                ours, theirs = (_tokenized(own, text) for own in self.tokenizers)
                if ours != theirs:
                    at = shared_length(ours, theirs)
                    return [str(tokens[at : at + 4]) for tokens in (ours, theirs)]
        return None

    def decoding(self) -> Example | None:
        for run in self._runs:
            ours, theirs = (self._decoded(i, run) for i in (0, 1))
            if ours != theirs:
                return _parted(ours, theirs)
        return None

    def clean_up(self) -> Example | None:
        """The removal of spaces before punctuation, which some tokenizers ask for in vain."""
        tidies = []
        for own in self.tokenizers:
            ids = own.convert_tokens_to_ids(_tokenized(own, AWKWARD[-1]))
            tidies.append(own.decode(ids) != own.decode(ids, clean_up_tokenization_spaces=False))
        return ["on" if x else "off" for x in tidies] if tidies[0] != tidies[1] else None

    def skipped(self, unwritten: set[str]) -> Example | None:
        """A token that `skip_special_tokens` drops on one side. No text holds the `unwritten`."""
        marked = self.added.union(*(own.all_special_tokens for own in self.tokenizers))
        for token in sorted(marked.intersection(self.shared) - unwritten):
            kept = [
                own.decode([ids[token]], skip_special_tokens=True) == own.decode([ids[token]])
                for own, ids in zip(self.tokenizers, self.ids, strict=True)
            ]
            if kept[0] != kept[1]:
                return [f"{token} is {'text' if x else 'special'}" for x in kept]
        return None

    def token_types(self) -> Example | None:
        """Some models add an embedding for these, if they are handed on with the ids."""
        gives = ["token_type_ids" in own.model_input_names for own in self.tokenizers]
        return ["given" if x else "none" for x in gives] if gives[0] != gives[1] else None

    @cached_property
    def _runs(self) -> list[list[str]]:
        """Every shared token once, short runs at random, and the tokens of real text."""
        shared, runs = self.shared, []
        if shared:
            chosen = np.random.default_rng(0).integers(len(shared), size=(SHORT_RUNS, 2))
            runs += [[shared[i], shared[j], shared[j]] for i, j in chosen]
        runs += [shared[i : i + RUN] for i in range(0, len(shared), RUN)]
        spelled = (_tokenized(self.tokenizers[0], text) for text in AWKWARD)
        return runs + [[x for x in run if x in self.ids[0] and x in self.ids[1]] for run in spelled]

    def _texts(self) -> Iterator[str]:
        yield from AWKWARD
        for token in sorted(self.added.intersection(self.shared)):
            yield f"{token}a {token} a{token}\n"
        yield from (self._decoded(0, run) for run in self._runs)

    def _decoded(self, side: int, tokens: Sequence[str]) -> str:
        ids = [self.ids[side][token] for token in tokens]
        return self.tokenizers[side].decode(ids, clean_up_tokenization_spaces=False)


def _definition(tokenizer: Any, others: dict[str, int]) -> list[Any] | None:
    """All that decides how a fast tokenizer splits text, but for tokens that `others` lacks."""
    with suppress(Exception):  # a tokenizer, or a step of one, that is written in Python
        core = tokenizer.backend_tokenizer
        steps = [x and x.__getstate__() for x in (core.normalizer, core.pre_tokenizer, core.model)]
        added = [repr(x) for x in tokenizer.added_tokens_decoder.values() if x.content in others]
        return [type(tokenizer), tokenizer.split_special_tokens, *steps, *added]
    return None


def _tokenized(tokenizer: Any, text: str) -> list[str]:
    with suppress(Exception):  # a small vocabulary may have no way to spell it
        return tokenizer.convert_ids_to_tokens(tokenizer.encode(text, add_special_tokens=False))
    return []


def _parted(ours: str, theirs: str) -> Example:
    start = max(shared_length(ours, theirs) - 4, 0)
    return [repr(text[start : start + SHOWN]) for text in (ours, theirs)]
