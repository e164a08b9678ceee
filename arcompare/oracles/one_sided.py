"""Sides that give their own samples with their scores, and can be asked nothing else."""

import copy
import re
import threading
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator

from arcompare.errors import InputError
from arcompare.oracles.policy import Policy
from arcompare.oracles.protocols import Oracle
from arcompare.oracles.walk import Floats, Ids, Ints

UNKNOWN = -2  # in place of a token: from here on, what was drawn is not known
STOPPED = -3  # in place of a token: some stop token, and all of them count as one
GOES_ON = -5  # in place of a token: the text was cut here, at its length
# Ollama drops such a block from the text, and leaves no sign of it.
EMPTY_THOUGHT = re.compile(r"\A\s*<think>\s*(</think>|\Z)")
NAMED_REMARKS = 8  # the commonest
COUNT_AS_UNKNOWN = ", and count as unknown"  # how a remark on such replies ends


class FinishReason(IntEnum):
    """Why a reply's text ends where it does."""

    STOP = 0  # the model stopped
    LENGTH = 1  # it has all the tokens that were asked for
    CUT = 2  # a filter or a limit of the server's own: what would have followed is not known
    UNSAID = 3  # it is one of the first two
    OTHER_LIMIT = 4  # the engine may have been allowed more or fewer tokens than `length`


class Samples(NamedTuple):
    """Samples of one model, with what it thought at each step."""

    prompt: Ints  # [draws]
    tokens: Ints  # [draws, length], with PAD after its end or either marker
    log_p: Floats  # [draws, length]; 0 at PAD, and NaN where the score is not known
    top: Ints  # [draws, length, k], likeliest first, chosen before the token was drawn
    top_p: Floats  # their probabilities; 0 where the list has ended

    def rows(self, chosen: Ints | slice) -> "Samples":
        return Samples(*(column[chosen] for column in self))  # type: ignore[arg-type]

    @classmethod
    def join(cls, parts: Sequence["Samples"]) -> "Samples":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class OneSided(Oracle):
    available: int | None = None  # the samples that it has, if they can run out
    seed: int = 0  # of any other randomness that must go with a fixed supply
    symbols: Ints | None = None  # own id -> shared symbol

    @abstractmethod
    def own_samples(self, numbers: Sequence[int], rngs: Sequence[Generator]) -> Samples:
        """Independent samples in its own ids, each after a uniform prompt."""

    def samples(self, numbers: Sequence[int], rngs: Sequence[Generator]) -> Samples:
        return self.in_symbols(self.own_samples(numbers, rngs))

    def in_symbols(self, samples: Samples) -> Samples:
        if (symbols := self.symbols) is None:
            return samples
        tokens, top = (
            np.where(x < 0, x, symbols[x.clip(min=0)]) for x in (samples.tokens, samples.top)
        )
        return samples._replace(tokens=tokens, top=top)

    def renumbered(self, symbols: Ints, alphabet_size: int) -> Self:
        view = copy.copy(self)
        view.symbols, view.alphabet_size = symbols, alphabet_size
        return view

    def restricted(self, prompts: Ints) -> Self:
        """Over only these prompts, in rising order. Its samples number them from 0."""
        raise InputError("this side cannot be measured on some of its prompts")

    def draw(self, prefix: Ids, count: int, rng: Generator) -> Ints:
        raise InputError("a recording or a chat endpoint cannot be asked about a given prefix")


class Recorded(OneSided):
    """Draw i is the i-th stored sample."""

    def __init__(self, stored: Samples, alphabet_size: int, name: str, digest: str, seed: int):
        self.stored, self.alphabet_size, self.name = stored, alphabet_size, name
        self.digest, self.seed, self.available = digest, seed, len(stored.prompt)

    def own_samples(self, numbers: Sequence[int], rngs: Sequence[Generator]) -> Samples:
        return self.stored.rows(np.array(numbers, int))

    def restricted(self, prompts: Ints) -> Self:
        view, rows = (
            copy.copy(self),
            self.stored.rows(np.flatnonzero(np.isin(self.stored.prompt, prompts))),
        )
        view.stored = rows._replace(prompt=np.searchsorted(prompts, rows.prompt))
        view.available = len(rows.prompt)
        return view

    def fingerprint(self) -> str:
        return self.digest


class ReplyText(NamedTuple):
    """A reply by its text alone."""

    prompt: int
    text: str
    ending: FinishReason


class ByText(NamedTuple):
    """What the first replies settled, for an endpoint that is judged by its text."""

    in_bytes: bool
    notice: str  # why, or nothing if it is as the user asked
    says_endings: bool = True  # its replies give a finish_reason


class Receipt(NamedTuple):
    number: int  # of a text; or for a sample, one that its draw's generator gives
    seed: int
    reply: Samples | ReplyText


class Remark(NamedTuple):
    """What the user must be told of one reply. It follows "3 of the 50 replies"."""

    wording: str


Stored = Receipt | ByText | Remark


class Receipts:
    """Replies that were paid for. `save` is told of each at once."""

    def __init__(self) -> None:
        self.samples: dict[int, Samples] = {}
        self.texts: dict[int, ReplyText] = {}
        self.by_text: ByText | None = None
        self.seeds: set[int] = set()  # no two replies may share one
        self.unnumbered: dict[tuple[int, int], Samples] = {}  # of format 2, by prompt and seed
        self.remarks: Counter[str] = Counter()
        self.save: Callable[[Stored], None] = lambda entry: None
        self.lock = threading.Lock()

    def add(self, entry: Stored) -> None:
        with self.lock:
            if isinstance(entry, ByText):
                self.by_text = entry
            elif isinstance(entry, Remark):
                self.remarks[entry.wording] += 1
            elif isinstance(entry.reply, ReplyText):
                self.texts[entry.number] = entry.reply
            else:
                self.samples[entry.number] = entry.reply
            if isinstance(entry, Receipt):
                self.seeds.add(entry.seed)
            self.save(entry)

    @property
    def scored(self) -> bool:
        return bool(self.samples or self.unnumbered)


class Remote(OneSided):
    """Its samples cost money, and its scores may not be those of the `policy` that it draws by."""

    trials = 5  # first replies, of which one must be fit to measure
    noun = "endpoint"  # in messages
    advice = ""  # on hidden settings, if it has shown which server it is

    def __init__(self, policy: Policy):
        self.policy, self.receipts = policy, Receipts()

    @property
    def notices(self) -> list[str]:
        """Why replies are unknown, and what else they show that a number does not."""
        remarks, total = self.remarks()
        found = [f"{n:,} of the {total} {x}" for x, n in remarks.most_common(NAMED_REMARKS)]
        if (by_text := self.receipts.by_text) and not by_text.says_endings:
            found.append(
                f"the {self.noun} gives no finish_reason, so on both sides an output is taken to "
                "have stopped if its text has fewer than `length` tokens"
            )
        return found

    def remarks(self) -> tuple[Counter[str], str]:
        """How often each was made, and of how many replies, in words."""
        receipts = self.receipts
        return (
            receipts.remarks,
            f"endpoint's {len(receipts.samples) + len(receipts.texts):,} replies",
        )

    def settle(self, rngs: Sequence[Generator]) -> None:
        """Decide `receipts.by_text`, if that takes replies. `rngs` are its first samples'."""

    @abstractmethod
    def texts(self, numbers: Sequence[int]) -> list[ReplyText]:
        """Independent replies, each after a uniform prompt. A number always gives the same one."""
