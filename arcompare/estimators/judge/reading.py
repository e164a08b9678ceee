"""What local models make of a text. It depends on the text alone, and not on who wrote it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np
from numpy.random import Generator

from arcompare.estimators.draws import Draws
from arcompare.estimators.judge.guesses import GUESSES, Guess, fixed_ratios
from arcompare.estimators.judge.menus import MenuMaker, Menus
from arcompare.estimators.judge.normal_form import Text
from arcompare.oracles.listing import scored
from arcompare.oracles.protocols import Decoder
from arcompare.oracles.walk import PAD, Flags, Floats, Ids, Ints

LISTED = 8  # options on a menu that are the model's likeliest tokens
LEADS = ("", " ", "\n", "\n\n")  # white space that the normal form may have taken off
MOST_SURPRISE = 20  # nats that one token counts for
IMPOSSIBLE = [guess.kind == "impossible" for guess in GUESSES]
SHARES = (0.1, 0.25, 0.5, 0.75, 0.9)  # of `length`; a text may end sooner or later than each
LENGTHS = [Guess(kind, share) for kind in ("shorter", "longer") for share in 2 * SHARES]
SOONER = ((2.0, -0.2), (0.2, -2.0))  # log-ratios if it does or not, where that is rare or usual


@dataclass(frozen=True)
class LocalModel:
    """A local model, with its way between text and its own ids."""

    name: str
    model: Decoder  # with its policy
    prompt: Callable[[int], Ids]  # by its number
    encode: Callable[[str], Ids]
    stop: frozenset[int]
    decode: Callable[[Sequence[int]], str] | None = None  # a suspect's, without special tokens

    def write(self, prompts: Sequence[int], length: int, rngs: Sequence[Generator]) -> list[Ids]:
        drawn = self.model.sample(list(map(self.prompt, prompts)), length, self.stop, rngs)
        return [tuple(tokens[tokens != PAD].tolist()) for tokens in drawn]


@dataclass(frozen=True)
class Readings(Draws):
    """One row for each text."""

    known: Flags
    log_ratios: Floats  # against the local model, of GUESSES, LENGTHS, and then each suspect
    # The columns of `Menus`:
    ids: Ints
    probs: Floats
    chosen: Ints

    def menus(self, row: int) -> Menus:
        return Menus(self.ids, self.probs, self.chosen, np.zeros(self.chosen.shape, "f4")).of(row)


def guesses(suspects: int) -> list[Guess]:
    """What the columns of `log_ratios` stand for."""
    return [*GUESSES, *LENGTHS, *(Guess("suspect", i) for i in range(suspects))]


def read(
    local: LocalModel,
    suspects: Sequence[LocalModel],
    prompts: Sequence[int],
    texts: Sequence[Text],
    length: int,
    rngs: Sequence[Generator],
    in_bytes: bool = False,
) -> Readings:
    """One pass of each model over the texts. `rngs` may repeat."""
    strings = [text.text if text.known else "" for text in texts]
    if in_bytes:  # the last word may be cut, and would then read as an unlikely token
        strings = [text.rpartition(" ")[0] or text for text in strings]
    tokens = tokenised(local, prompts, strings, length)
    maker = MenuMaker(tokens, local.stop, rngs, LISTED)
    own = _log_likelihoods(local, prompts, tokens, maker)
    fixed = fixed_ratios(maker.menus, maker.places, list(map(local.prompt, prompts)))[:, 0]
    sizes = [len(text.text.encode()) for text in texts] if in_bytes else (tokens != PAD).sum(1)
    known = np.array([text.known for text in texts])
    for row, text in enumerate(texts):
        if text.wrote_on is not None:
            fixed[row, IMPOSSIBLE] = MOST_SURPRISE
        if sizes[row] < length // 2 and not text.stopped:  # the rest of its tokens do not show
            sizes[row], known[row] = length, text.known and text.stopped is not None
    sooner = np.less.outer(sizes, np.array(SHARES) * length)
    shorter = np.hstack([np.where(sooner, *log_ratios) for log_ratios in SOONER])
    others = [
        _log_likelihoods(x, prompts, tokenised(x, prompts, strings, length)) - own for x in suspects
    ]
    log_ratios = np.column_stack([fixed, shorter, -shorter, *others]).astype("f4")
    return Readings(known, log_ratios, *maker.menus[:3])


def tokenised(local: LocalModel, prompts: Sequence[int], texts: Sequence[str], length: int) -> Ints:
    """Each text's first ids, with its white space as this model would likeliest write it."""
    ways = [[_fitting(local, lead + text) if text else () for lead in LEADS] for text in texts]
    double, single = _fitting(local, "\n\n"), _fitting(local, "\n")
    if len(double) == 1:  # GPT-2 and its kin have this token, and write two in its place
        for i in np.flatnonzero(_likeliest(local, prompts, [[double, 2 * single]] * len(texts))):
            ways[i] = [_replaced(way, double[0], 2 * single) for way in ways[i]]
    blanks = {token for lead in LEADS for token in _fitting(local, lead)}
    openings = [
        [way[: min(len([*takewhile(blanks.__contains__, way)]) + 1, length)] for way in own]
        for own in ways
    ]
    best = _likeliest(local, prompts, openings)
    return _padded([own[lead][:length] for own, lead in zip(ways, best, strict=True)], length)


def _likeliest(local: LocalModel, prompts: Sequence[int], options: Sequence[Sequence[Ids]]) -> Ints:
    """For each prompt, which of its options. Those share a few prefixes, so this costs little."""
    rows = [(local.prompt(x), way) for x, own in zip(prompts, options, strict=True) for way in own]
    starts, ways = zip(*rows, strict=True)
    scores = local.model.score(starts, _padded(ways, max(1, *map(len, ways))))
    return scores.clip(min=-MOST_SURPRISE).sum(1).reshape(len(prompts), -1).argmax(1)


def _replaced(tokens: Ids, old: int, new: Ids) -> Ids:
    return tuple(x for token in tokens for x in (new if token == old else (token,)))


def _fitting(local: LocalModel, text: str) -> Ids:
    return tuple(x for x in local.encode(text) if 0 <= x < local.model.alphabet_size)


def _padded(rows: Sequence[Ids], width: int) -> Ints:
    return np.array([[*row, *[PAD] * (width - len(row))] for row in rows])


def _log_likelihoods(
    local: LocalModel, prompts: Sequence[int], tokens: Ints, maker: MenuMaker | None = None
) -> Floats:
    log_p, starts = np.zeros(tokens.shape), list(map(local.prompt, prompts))
    for rows, steps, log_probs in local.model.teacher_forced(starts, tokens):
        probs, log_p[rows, steps] = scored(log_probs, tokens[rows, steps])
        if maker:
            maker(rows, steps, probs)
    return log_p.clip(min=-MOST_SURPRISE).sum(1)
