"""An endpoint's reply or a file's row, read whole: as token ids and scores, or as text.

From the first thing that is in doubt the rest is unknown, and `Reader.remark` says why.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from arcompare.oracles.one_sided import (
    COUNT_AS_UNKNOWN,
    STOPPED,
    UNKNOWN,
    FinishReason,
    ReplyText,
    Samples,
)
from arcompare.oracles.servers.chat.replies import ALTERNATIVES, UNSAID, Entry, Reply, Step
from arcompare.oracles.servers.chat.spellings import BROKEN, Spellings
from arcompare.oracles.walk import PAD

NOT_ASCII = re.compile(r"[^\x00-\x7f]+")
# The spaces that transformers drops under `clean_up_tokenization_spaces`.
CLEANED_UP = re.compile(r" (?=[.?!,]|n't|'(m|s|ve|re| ))|(?<= ') ")
SLACK = 1e-3  # of probability, within which two scores are the same
FOREIGN_SHARE = 0.02  # of a reply's tokens and alternatives; past it the tokenizer is another
NAMED_FIELDS = 6  # in one remark
NO_REASONING = "switch its reasoning off, as with extra_body.reasoning_effort=none"
WHOLE = ("stop", "length", UNSAID)  # the endings of a reply that nothing has cut short
OTHER_TEXT = "a text that is not what their tokens spell"
WRITES_ON = "go on past a stop token, which counts as a difference; check the engine's end tokens"


class Fault(NamedTuple):
    wording: str
    text_in: str | None = None  # the unit in which its text can still be judged


@dataclass(frozen=True)
class Reader:
    spellings: Spellings
    length: int
    stop: frozenset[int]
    own_stops: bool  # the stop tokens are the models' own, so one of them ends any reply
    end: int | None = None  # the token that ends any reply, even if the stop tokens are the user's

    def read(self, reply: Reply, prompt: int) -> Samples:
        """Tokens past a stop token are kept. The local model gives them a probability of 0."""
        reply = self._as_drawn(reply)
        listed = (1, self.length, ALTERNATIVES[0])
        tokens, log_p = np.full((1, self.length), PAD, "i4"), np.zeros((1, self.length))
        sample = Samples(
            np.array([prompt]), tokens, log_p, np.zeros(listed, "i4"), np.zeros(listed)
        )
        steps, passed = reply.steps[: self._sure_steps(reply)], self._stops_passed(reply)
        for t in range(self.length):
            if t < len(steps):
                last = t + 1 == len(reply.steps) and reply.ending == "stop"
                tokens[0, t], log_p[0, t], top = self._step(steps[t], first=t == 0, last=last)
                sample.top[0, t, : len(top)] = list(top)
                sample.top_p[0, t, : len(top)] = list(top.values())
            else:
                tokens[0, t], log_p[0, t] = self._after(reply, t), math.nan
            if tokens[0, t] == STOPPED and passed:
                log_p[0, t] = 0  # no score could make this reply possible
            ended = tokens[0, t] in self.stop and t not in passed
            if ended or tokens[0, t] in (UNKNOWN, STOPPED):
                break
        return sample

    def as_text(self, reply: Reply, prompt: int) -> ReplyText:
        """A reply that was tampered with says nothing, and one that was cut only how it begins."""
        if self._doubt_of_text(reply):
            return ReplyText(prompt, "", FinishReason.CUT)
        if self._is_short(reply):
            return ReplyText(prompt, reply.text, FinishReason.CUT)
        if reply.ending == "stop" and (reply.completion_tokens or 0) <= self.length:
            return ReplyText(prompt, reply.text, FinishReason.STOP)
        ending = FinishReason.UNSAID if reply.ending == UNSAID else FinishReason.LENGTH
        return ReplyText(prompt, reply.text, ending)

    def from_tokens(self, reply: Reply) -> Reply:
        """Where every token is known, the text is theirs, up to `length`."""
        reply = self._as_drawn(reply)
        entries = [step.drawn for step in reply.steps]
        ids = [self.spellings.id_of(entry) for entry in entries]
        unseen = (reply.completion_tokens or len(ids)) - len(ids) - (reply.ending == "stop")
        if not ids or unseen > 0 or reply.ending == "content_filter":
            return reply
        if not self._text_fits(reply):
            return reply if _parsed_out(reply) else _with_unread(reply, OTHER_TEXT)
        named = (i is not None or x.spelling for i, x in zip(ids, entries, strict=True))
        if reply.ending != "stop" and not all(named):
            return reply if reply.text else _with_unread(reply, "a token with no name")

        hidden = self._hides_its_stop(reply) and ids[-1] not in self.stop
        wrote_on = reply.ending == "length" and self._stops_passed(reply)
        stopped = reply.ending == "stop" or (ids[-1] in self.stop and not wrote_on)
        ending = "stop" if stopped and len(ids) + hidden <= self.length else "length"
        shown = entries[: min(len(ids) - (ids[-1] in self.stop), self.length)]
        text, count = self.spellings.spell(shown), len(shown)
        return reply._replace(
            text=text, ending=ending, completion_tokens=count, reasons=False, calls=False
        )

    def remark(self, reply: Reply, scored: bool, expects_ending: bool) -> str | None:
        """What the user must be told of replies like this one, as they are read."""
        reply = self._as_drawn(reply)
        doubt = self._doubt_of_tokens(reply) if scored else self._doubt_of_text(reply)
        if not doubt and self._writes_on(reply):
            return WRITES_ON
        cut_by_us = scored and any(self.spellings.id_of(x.drawn) in self.stop for x in reply.steps)
        if not doubt and self._is_short(reply) and not cut_by_us:
            doubt = "were cut short of `length`"
        if not doubt and expects_ending and reply.ending == UNSAID:
            doubt = "give no finish_reason"
        return doubt and doubt + COUNT_AS_UNKNOWN

    def fault(self, reply: Reply) -> Fault | None:
        """Why the scores of an endpoint whose replies were all like this could not be used."""
        entries = [x for step in reply.steps for x in (step.drawn, *step.listed)]
        foreign = {x.spelling.decode() for x in entries if self.spellings.foreign(x)}
        unscored = self._unscored(reply)
        if reply.ending == "content_filter":
            return Fault("filters its replies")
        if reply.reasons and (unscored or not reply.steps):
            return Fault(f"draws reasoning tokens that it does not score; {NO_REASONING}")
        if reply.calls and not reply.steps:
            return Fault("parses out calls of tools, and gives no scores for them", "tokens")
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

    def _doubt_of_text(self, reply: Reply) -> str | None:
        if doubt := _doubt_of_all(reply) or _parsed_out(reply):
            return doubt
        if (reply.completion_tokens or 0) > self.length + 1:
            return "count more tokens than `length`, as hidden reasoning would"
        return None if reply.ending in WHOLE else _odd_ending(reply)

    def _doubt_of_tokens(self, reply: Reply) -> str | None:
        if doubt := _doubt_of_all(reply):
            return doubt
        if not reply.steps and (reply.text or _parsed_out(reply)):
            return _parsed_out(reply) or "came without scores"
        if self._unscored(reply):
            hidden = "count tokens that they do not show, such as reasoning or parts of a character"
            return _parsed_out(reply) or hidden
        if not self._text_fits(reply):
            return _parsed_out(reply) or f"have {OTHER_TEXT}"
        if reply.ending in ("stop", "length") or len(reply.steps) >= self.length:
            return None
        ended = reply.steps and self.spellings.id_of(reply.steps[-1].drawn) in self.stop
        return None if ended else _parsed_out(reply) or _odd_ending(reply)

    def _is_short(self, reply: Reply) -> bool:
        return reply.ending == "length" and (reply.completion_tokens or self.length) < self.length

    @cached_property
    def _ends(self) -> frozenset[int]:
        """The stop tokens past which nothing may come. The user's others only cut both sides."""
        return self.stop if self.own_stops else self.stop & {self.end}

    def _stops_passed(self, reply: Reply) -> list[int]:
        """The steps that drew a token which ends any reply, and yet have another after them."""
        drawn = (self.spellings.id_of(step.drawn) for step in reply.steps[:-1])
        return [t for t, token in enumerate(drawn) if token in self._ends]

    def _writes_on(self, reply: Reply) -> bool:
        if reply.steps:
            return any(t + 1 < self.length for t in self._stops_passed(reply))
        ends = (self.spellings.within[x] for x in self._ends if x in self.spellings.special)
        rests = (reply.text.partition(end.decode(errors="replace"))[2] for end in ends)
        return any(map(self.spellings.bare, rests))

    def _as_drawn(self, reply: Reply) -> Reply:
        """Without its padding. It is unknown if it ends at a stop token and denies that."""
        passed = self._stops_passed(reply)
        steps = reply.steps[: passed[0] + 1] if passed else reply.steps
        if passed and not self._is_padding(reply.steps[len(steps) :]):
            return reply
        ended = steps and self.spellings.id_of(steps[-1].drawn) in self._ends
        if ended and reply.ending == "length" and len(steps) < self.length:
            return _with_unread(reply, "finish_reason=length after a stop token")
        return reply._replace(steps=steps, completion_tokens=len(steps)) if passed else reply

    def _is_padding(self, steps: Sequence[Step]) -> bool:
        """One special token or zeros, with no sign that they were drawn."""
        filler, *others = {self.spellings.id_of(step.drawn) for step in steps}
        if others or any(step.listed for step in steps):
            return False
        zeros = filler == 0 and not any(step.drawn.log_p < 0 for step in steps)
        return zeros or filler in self.spellings.special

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
        if _doubt_of_all(reply) or uncounted or not self._text_fits(reply):
            return 0
        if not (unscored := self._unscored(reply)):
            return len(reply.steps)
        # Servers leave out a token that ends within a character, and give the next one all of it.
        wide = [t for t, step in enumerate(reply.steps) if not step.drawn.spelling.isascii()]
        # The last character may lack all but its last byte.
        parts = len(reply.text.encode()) - len(reply.text) + 3 * (reply.ending != "stop")
        may_think = unscored > 1 and b"</think>" in self.spellings.ids
        explained = wide and unscored <= parts and not (may_think or _parsed_out(reply))
        return wide[0] if explained else 0

    def _text_fits(self, reply: Reply) -> bool:
        """Whether its tokens spell all its text, and more only where that was parsed out."""
        if not reply.has_text:
            return not _parsed_out(reply)
        entries, bare = [step.drawn for step in reply.steps], self.spellings.bare
        text, spelled = bare(reply.text), bare(self.spellings.spell(entries))
        if _parsed_out(reply):
            return text != spelled and self._spells_its_text(reply)
        if BROKEN.decode() in text + spelled or self._unscored(reply):
            whole = (run for run in NOT_ASCII.findall(spelled) if BROKEN.decode() not in run)
            return self._spells_its_text(reply) and all(run in text for run in whole)
        stopped = entries and self.spellings.id_of(entries[-1]) in self.stop
        ways = spelled, *([bare(self.spellings.spell(entries[:-1]))] if stopped else [])
        return any(text in (way, CLEANED_UP.sub("", way)) for way in ways)

    def _spells_its_text(self, reply: Reply) -> bool:
        """At least that. In ASCII, since servers differ on broken characters."""
        texts = reply.text, self.spellings.spell([step.drawn for step in reply.steps])
        text, spelled = (self.spellings.bare(x).encode("ascii", "ignore") for x in texts)
        return text.strip() in spelled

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
        whole = whole and bool(reply.steps or not (reply.text or reply.calls or reply.unread))
        return STOPPED if whole and self.own_stops and self._hides_its_stop(reply) else UNKNOWN


def _with_unread(reply: Reply, what: str) -> Reply:
    return reply._replace(unread=tuple(dict.fromkeys((*reply.unread, what))))


def _doubt_of_all(reply: Reply) -> str | None:
    if reply.ending == "content_filter":
        return "were filtered or failed"
    if reply.unread:
        names = ", ".join(ascii(name)[1:-1][:60] for name in reply.unread[:NAMED_FIELDS])
        return f"come with what cannot be allowed for ({names})"
    return None


def _parsed_out(reply: Reply) -> str | None:
    if reply.reasons or reply.calls:
        return f"had {'reasoning' if reply.reasons else 'a tool call'} parsed out of their text"
    return None


def _odd_ending(reply: Reply) -> str:
    if reply.ending == UNSAID:
        return "end early with no stop token and no finish_reason"
    return f"end with the finish_reason {reply.ending!a:.40}"


def _nameless(entry: Entry) -> bool:
    return entry.id is None and not entry.spelling
