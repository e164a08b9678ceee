"""Toy vocabularies whose models often draw unusual tokenisations, and their exact laws of texts."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import numpy as np
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors
from transformers import PreTrainedTokenizerFast

from arcompare import Markov

END = 256
SPECIAL = {"<s>": b"<s>", "</s>": b"</s>"}
# Each token's spelling, with its bytes. é is C3 A9.
BYTE_LEVEL = SPECIAL | {"a": b"a", "b": b"b", "Ġ": b" ", "ab": b"ab", "Ġa": b" a", "Ã": b"\xc3"}
BYTE_LEVEL |= {"©": b"\xa9", "aÃ": b"a\xc3"}
PIECES = SPECIAL | {"▁": b" ", "a": b"a", "b": b"b", "▁a": b" a", "ba": b"ba", "é": b"\xc3\xa9"}
PIECES |= {"<0xC3>": b"\xc3", "<0xA9>": b"\xa9", "<0x61>": b"a"}
LETTERS = SPECIAL | {"a": b"a", "b": b"b"}
PAIRS = LETTERS | {x: x.encode() for x in ("aa", "ab", "ba", "bb")}


def tokenizer(tokens: Collection[str], **more: Any) -> PreTrainedTokenizerFast:
    """In SentencePiece's manner if it has ▁, which drops a text's first space; else byte-level."""
    ids = {token: i for i, token in enumerate(tokens)}
    merges = [(x[0], x[1]) for x in tokens if len(x) == 2]
    core = Tokenizer(models.BPE(ids, merges, byte_fallback="▁" in tokens))
    if "▁" in tokens:
        steps = decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()
        core.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="first")
        core.decoder = decoders.Sequence([*steps, decoders.Strip(" ", 1, 0)])
    else:
        core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
        core.decoder = decoders.ByteLevel()
    core.post_processor = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", 0)])
    return PreTrainedTokenizerFast(tokenizer_object=core, bos_token="<s>", eos_token="</s>", **more)


def random_chain(size: int, seed: int) -> Markov:
    table = np.random.default_rng(seed).dirichlet([1.5] * size, size)
    return Markov(table[0], table)


def fair_letters() -> tuple[Markov, Markov]:
    """Over LETTERS and over PAIRS: both write a and b at random, for ever."""
    rows = [0, 0, 0.5, 0.5], [0, 0, 0.4, 0.4, 0.05, 0.05, 0.05, 0.05]
    first, second = (Markov(row, [row] * len(row)) for row in rows)
    return first, second


def outputs(
    next_probs: Callable[[tuple[int, ...]], Sequence[float]],
    tokens: dict[str, bytes],
    length: int,
    opens_text: bool = True,
) -> Iterator[tuple[tuple[int, ...], tuple[int, ...], float]]:
    """Every token sequence that ends or spells `length` bytes, its symbols and its probability."""
    pieces = [tuple(piece) for piece in tokens.values()]
    pieces[1] = (END,)
    growing = [((), (), 1.0)]
    while growing:
        drawn, text, mass = growing.pop()
        for token, p in enumerate(next_probs(drawn)):
            piece = pieces[token] if token < len(pieces) else (END + 1 + token,)
            if opens_text and not drawn and "▁" in tokens and piece[0] == ord(" "):
                piece = piece[1:]
            longer = (*drawn, token), (text + piece)[:length], mass * p
            if p and (token == 1 or len(longer[1]) == length):
                yield longer
            elif p:
                growing.append(longer)


def chain_probs(chain: Markov, last: int = 0) -> Callable[[tuple[int, ...]], Sequence[float]]:
    return lambda drawn: chain.table[(last, *drawn)[-1]]


def text_distance(*sides: Collection[tuple[Any, tuple[int, ...], float]], length: int) -> float:
    gaps: dict[tuple[int, ...], float] = defaultdict(float)
    for sign, side in zip((1, -1), sides, strict=True):
        for _, text, mass in side:
            gaps[text[:length]] += sign * mass
    return sum(map(abs, gaps.values())) / 2
