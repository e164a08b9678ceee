"""A reply as token ids and scores. From the first thing that is in doubt, the rest is UNKNOWN."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from arcompare.oracles.one_sided import STOPPED, UNKNOWN, FinishReason, ReplyText, Samples
from arcompare.oracles.servers.chat.replies import ALTERNATIVES, Entry, Reply, Step
from arcompare.oracles.walk import PAD

BROKEN = "\ufffd".encode()  # what servers show for part of a character
SLACK = 1e-3  # of probability, within which two scores are the same
FOREIGN_SHARE = 0.02  # of a reply's tokens and alternatives; past it the tokenizer is another
NO_REASONING = "switch its reasoning off, as with extra_body.reasoning_effort=none"


class Fault(NamedTuple):
    wording: str
    text_in: str | None = None  # the unit in which its text can still be judged


@dataclass(frozen=True)
class Spellings:
    """The bytes of each token, within a text and as its first."""

    within: Mapping[int, bytes]
    opening: Mapping[int, bytes]
    special: Collection[int]

    @cached_property
    def ids(self) -> dict[bytes, set[int]]:
        found = defaultdict(set)
        for token, spelling in self.within.items():
            found[spelling].add(token)
        return found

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


@dataclass(frozen=True)
class Reader:
    spellings: Spellings
    length: int
    stop: frozenset[int]
    own_stops: bool  # the stop tokens are the models' own, so one of them ends any reply

    def read(self, reply: Reply, prompt: int) -> Samples:
        listed = (1, self.length, ALTERNATIVES[0])
        tokens, log_p = np.full((1, self.length), PAD, "i4"), np.zeros((1, self.length))
        sample = Samples(
            np.array([prompt]), tokens, log_p, np.zeros(listed, "i4"), np.zeros(listed)
        )
        steps = reply.steps[: self._sure_steps(reply)]
        for t in range(self.length):
            if t < len(steps):
                last = t + 1 == len(reply.steps) and reply.ending == "stop"
                tokens[0, t], log_p[0, t], top = self._step(steps[t], first=t == 0, last=last)
                sample.top[0, t, : len(top)] = list(top)
                sample.top_p[0, t, : len(top)] = list(top.values())
            else:
                tokens[0, t], log_p[0, t] = self._after(reply, t), math.nan
            if tokens[0, t] in (UNKNOWN, STOPPED, *self.stop):
                break
        return sample

    def fault(self, reply: Reply) -> Fault | None:
        """Why the scores of an endpoint whose replies were all like this could not be used."""
        entries = [x for step in reply.steps for x in (step.drawn, *step.listed)]
        foreign = {x.spelling.decode() for x in entries if self.spellings.foreign(x)}
        unscored = self._unscored(reply)
        if reply.ending == "content_filter":
            return Fault("filters its replies")
        if reply.reasons and (unscored or not reply.steps):
            return Fault(f"draws reasoning tokens that it does not score; {NO_REASONING}")
        if not reply.steps and not reply.text:
            return Fault("gives empty replies")
        if len(foreign) > 1 + FOREIGN_SHARE * len({x.spelling for x in entries}):
            some = sorted(foreign)[:4]
            return Fault(f"has another tokenizer (ours has no tokens such as {some})", "bytes")
        if all(math.isnan(step.drawn.log_p) for step in reply.steps):
            return Fault("gives no scores (logprobs) with its tokens", "tokens")
        if not any(step.scored for step in reply.steps):
            return Fault("gives no alternatives (top_logprobs) with its scores", "tokens")
        if unscored and reply.text.isascii():
            return Fault(
                f"counts {unscored} tokens that it does not score, as hidden reasoning would"
            )
        if not self._spells_its_text(reply):
            return Fault("has another tokenizer (its tokens do not spell its reply)", "bytes")
        return None

    def text_fault(self, reply: Reply) -> Fault | None:
        """Why it could not be judged by its text either."""
        if reply.ending == "content_filter":
            return Fault("filters its replies")
        if reply.reasons:
            return Fault(f"draws reasoning tokens that are not in its text; {NO_REASONING}")
        if (reply.completion_tokens or 0) > self.length + 1:
            count = reply.completion_tokens
            return Fault(
                f"draws {count} tokens for length={self.length}, as hidden reasoning would"
            )
        return None

    def as_text(self, reply: Reply, prompt: int) -> ReplyText:
        """A reply that was tampered with says nothing, and one that was cut only how it begins."""
        if self.text_fault(reply) or reply.ending not in ("stop", "length", "None"):
            return ReplyText(prompt, "", FinishReason.CUT)
        if reply.ending == "stop":
            return ReplyText(prompt, reply.text, FinishReason.STOP)
        short = reply.ending == "length" and (reply.completion_tokens or self.length) < self.length
        return ReplyText(prompt, reply.text, FinishReason.CUT if short else FinishReason.LENGTH)

    def _unscored(self, reply: Reply) -> int:
        """The tokens that were drawn and have no step, apart from a stop token."""
        drawn = reply.completion_tokens or (self.length if reply.ending == "length" else 0)
        return max(drawn - len(reply.steps) - self._hides_its_stop(reply), 0)

    def _hides_its_stop(self, reply: Reply) -> bool:
        last = reply.steps[-1].drawn if reply.steps else None
        shown = last and (self.spellings.id_of(last) in self.spellings.special or _nameless(last))
        return reply.ending == "stop" and not shown

    def _sure_steps(self, reply: Reply) -> int:
        """How many steps are known to be the first tokens, with none left out between them."""
        uncounted = reply.reasons and not reply.completion_tokens
        if reply.ending == "content_filter" or uncounted or not self._spells_its_text(reply):
            return 0
        if not self._unscored(reply):
            return len(reply.steps)
        # Servers leave out a token that ends within a character, and give the next one all of it.
        wide = (t for t, step in enumerate(reply.steps) if not step.drawn.spelling.isascii())
        return 0 if reply.reasons else next(wide, 0)

    def _spells_its_text(self, reply: Reply) -> bool:
        """In ASCII, since servers differ on broken characters, and with or without specials."""
        within, special = self.spellings.within, self.spellings.special
        drawn = [(self.spellings.id_of(step.drawn), step.drawn) for step in reply.steps]
        pieces = [(i, x.spelling if i is None else within[i]) for i, x in drawn]
        joins = (b"".join(x for i, x in pieces if i not in hidden) for hidden in ((), special))
        text = reply.text.encode("ascii", "ignore").strip()
        return any(text in join.decode("ascii", "ignore").encode() for join in joins)

    def _step(self, step: Step, first: bool, last: bool) -> tuple[int, float, dict[int, float]]:
        """The token, its score, and the probabilities of the listed tokens."""
        trimmed = first and not any(x.spelling.startswith(b" ") for x in step.listed)
        top, token = self._listed(step, trimmed), self.spellings.id_of(step.drawn, trimmed)
        score = step.drawn.log_p if step.scored else math.nan
        if token is None:
            if not (last and self.own_stops and _nameless(step.drawn)):
                return UNKNOWN, math.nan, top
            return STOPPED, score if len(self.stop) == 1 else math.nan, top
        prob, least = math.exp(score), min(top.values(), default=1)
        against_list = abs(prob - top[token]) if token in top else prob - least
        return (UNKNOWN, math.nan, top) if against_list > SLACK else (token, score, top)

    def _listed(self, step: Step, trimmed: bool) -> dict[int, float]:
        """None if they cannot be probabilities, and none past where a stop token may hide."""
        top: dict[int, float] = {}
        for entry in step.listed:
            token, prob = self.spellings.id_of(entry, trimmed), math.exp(entry.log_p)
            if token is not None and token not in top:
                top[token] = prob
            elif _nameless(entry) or self.spellings.foreign(entry):
                break
        return top if sum(top.values()) < 1 + SLACK else {}

    def _after(self, reply: Reply, t: int) -> int:
        """What was drawn where the steps end."""
        whole = t == len(reply.steps) and not self._unscored(reply) and not reply.reasons
        whole = whole and bool(reply.steps or not reply.text)
        return STOPPED if whole and self.own_stops and self._hides_its_stop(reply) else UNKNOWN


def _nameless(entry: Entry) -> bool:
    return entry.id is None and not entry.spelling
