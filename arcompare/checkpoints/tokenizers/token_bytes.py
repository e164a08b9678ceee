"""The bytes of each token, read from its spelling and checked against the tokenizer's decoding."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from transformers.convert_slow_tokenizer import bytes_to_unicode

from arcompare.checkpoints.tokenizers.vocabulary import PROBES
from arcompare.errors import InputError

CHECKED_RUNS, RUN = 200, 6  # random sequences of tokens, and the length of each

_FALLBACK = re.compile(r"<0x([0-9A-Fa-f]{2})>")
_BYTE_OF = {character: byte for byte, character in bytes_to_unicode().items()}


class TokenBytes(NamedTuple):
    opening: dict[int, bytes]  # as the first token of a text
    within: dict[int, bytes]


class _NotAJoin(Exception):
    pass


def token_bytes(tokenizer: Any, name: str) -> TokenBytes:
    try:
        found = _read(tokenizer)
        _require_joins(tokenizer, found)
    except _NotAJoin as fault:
        raise InputError(
            f"the {name}'s tokenizer ({type(tokenizer).__name__}) cannot be measured in bytes, "
            f"since its text is not the join of its tokens' bytes: {fault}"
        ) from None
    return found


def _read(tokenizer: Any) -> TokenBytes:
    tokens = {i: token for token, i in sorted(tokenizer.get_vocab().items(), key=lambda x: x[1])}
    alone = dict(zip(tokens, _decode(tokenizer, [[i] for i in tokens]), strict=True))
    # After a plain word, a token shows all that it adds.
    words = (
        i for i, text in alone.items() if text.isalnum() and not _FALLBACK.fullmatch(str(tokens[i]))
    )
    anchor = next(words, min(tokens))
    anchored = _decode(tokenizer, [[anchor, i] for i in tokens])
    found = TokenBytes({}, {})
    for (i, token), text in zip(tokens.items(), anchored, strict=True):
        own = found.within[i] = _match(token, _readings(token), text.removeprefix(alone[anchor]))
        if not own:
            raise _NotAJoin(f"the token {token!r} has no text")
        found.opening[i] = _match(token, _trimmed(own), alone[i])
    return found


def _readings(token: str | bytes) -> Iterator[bytes]:
    """As it stands; as SentencePiece spells spaces and single bytes; as byte-level BPE does."""
    if isinstance(token, bytes):
        yield token
        return
    yield token.replace("▁", " ").encode()
    yield token.encode()
    if byte := _FALLBACK.fullmatch(token):
        yield bytes.fromhex(byte[1])
    with suppress(KeyError):
        yield bytes([_BYTE_OF[character] for character in token])


def _trimmed(own: bytes) -> Iterator[bytes]:
    yield own
    yield own.removeprefix(b" ")
    yield own.replace(b" ", b"")


def _match(token: str, readings: Iterator[bytes], decoded: str) -> bytes:
    for reading in readings:
        if reading.decode(errors="replace") == decoded:
            return reading
    raise _NotAJoin(f"the token {token!r} decodes to {decoded!r}")


def _require_joins(tokenizer: Any, found: TokenBytes) -> None:
    """On real text, whose characters may span tokens, and on tokens at random and repeated."""
    chosen = np.random.default_rng(0).choice(list(found.within), (CHECKED_RUNS, RUN))
    runs = [*chosen.tolist(), *chosen[:, :2].repeat(2, 1).tolist()]
    for text in PROBES:
        with suppress(Exception):  # a small vocabulary may have no way to spell it
            runs.append(tokenizer.encode(text, add_special_tokens=False))
    for first, *rest in filter(None, runs):
        joined = found.opening[first] + b"".join(found.within[i] for i in rest)
        decoded = tokenizer.decode([first, *rest], clean_up_tokenization_spaces=False)
        # Decoders differ in how they show broken characters, which the bytes themselves avoid.
        if "\ufffd" not in (text := joined.decode(errors="replace")) and text != decoded:
            raise _NotAJoin(f"it decodes {text!r:.60} to {decoded!r:.60}")


def _decode(tokenizer: Any, runs: Sequence[list[int]]) -> list[str]:
    if backend := getattr(tokenizer, "backend_tokenizer", None):  # many times faster
        return backend.decode_batch(runs, skip_special_tokens=False)
    return tokenizer.batch_decode(runs, clean_up_tokenization_spaces=False)
