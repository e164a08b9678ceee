"""Both bounds from text alone, where the local side has one output x* for each prompt.

Then TV = 1 − Q(x*), so each reply is a 0 or a 1. The curve is the share that have parted.
"""

import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.random import Generator

from arcompare.estimators.budget import Budget
from arcompare.estimators.caveats import AS_TEXT
from arcompare.estimators.confidence.interval import Interval, Ranges
from arcompare.estimators.curve import with_curve
from arcompare.estimators.draws import Bracket
from arcompare.estimators.judge.guesses import unmarked
from arcompare.estimators.judge.normal_form import NormalForm, Text
from arcompare.estimators.judge.pair import EndpointPair
from arcompare.estimators.judge.reading import LocalModel
from arcompare.estimators.loop import Paid, fold
from arcompare.estimators.protocols import Estimate, Goal, Session, Task, TextFindings
from arcompare.estimators.tallies import Distance, fewest_draws
from arcompare.oracles.one_sided import COUNT_AS_UNKNOWN, FinishReason
from arcompare.oracles.pair import Pair
from arcompare.oracles.walk import Flags, Floats, Ids, Ints
from arcompare.system.notices import notify

THOUGHT = re.compile(r"\A(.*?</think>\s*|<think>.*)", re.DOTALL)
THOUGHT_DROPPED = "differ only by a think block, which servers may drop as reasoning"
ENDS_AT_THE_LIMIT = "differ only in their finish_reason at the last token, where servers vary"


class Parting(NamedTuple):
    agreed: int  # tokens, or bytes, over which a reply is known to agree
    parted: bool  # it differs next; otherwise it agrees to the end, or the rest is not known
    step: int  # the token of x* at which it does
    doubt: str = ""  # why the rest is not known, if the reply alone does not show that


def parting(form: NormalForm, greedy: Ids, reply: Text, length: int) -> Parting:
    """Against the way of showing x* that agrees with the reply for longest."""
    ways = (_parting(form, greedy, way, reply, length) for way in form.ways(greedy))
    return max(ways, key=lambda one: (not one.parted, one.agreed))


def _parting(form: NormalForm, greedy: Ids, ours: Text, reply: Text, length: int) -> Parting:
    def written(steps: int) -> int:
        """With the white space at its end."""
        return len(form.clean(form.spell(greedy[:steps]).decode(errors="ignore") + ".")) - 1

    def after(common: str, parted: bool, doubt: str = "") -> Parting:
        step = bisect_right(range(1, len(greedy)), len(common), key=written)
        agreed = step if form.most_bytes is None else min(len(common.encode()), length - 1)
        return Parting(agreed, parted, step, doubt)

    shared = takewhile(lambda both: both[0] == both[1], zip(ours.text, reply.text, strict=False))
    common = "".join(character for character, _ in shared)
    goes_on = greedy[-1] not in form.stop
    if reply.wrote_on not in (None, ours.wrote_on):
        common = common[: reply.wrote_on]
        return after(common, ours.known or common != ours.text)
    if reply.other_limit and common == ours.text and (reply.text == common or goes_on):
        reply = ours._replace(thought=reply.thought)

    if not (ours.known and reply.known and ours.text == reply.text):
        if reply.text != ours.text and reply.text == THOUGHT.sub("", ours.text):
            return after("", False, THOUGHT_DROPPED)
        return after(common, not any(not x.known and x.text == common for x in (ours, reply)))
    if ours.thought != reply.thought:
        return after("", False, THOUGHT_DROPPED)
    if reply.stopped == ours.stopped or (reply.stopped and ours.stopped is None):
        return Parting(length, False, 0)
    if ours.stopped is None:
        return after(common, False, ENDS_AT_THE_LIMIT)
    if (
        not ours.stopped
        and form.clean(form.spell(greedy[:-1]).decode(errors="ignore")) != ours.text
    ):
        return Parting(length, False, 0)  # the text fills `length`, whatever its finish_reason
    # One of the two stopped, and the other wrote white space or special tokens.
    return after(common, True)


def brackets(agreed: Ints, parted: Flags, length: int) -> tuple[Floats, Floats]:
    """The lower and upper values at a length, [replies, 1]."""
    upper = (agreed < length)[:, None].astype(float)
    return upper * parted[:, None], upper


@dataclass(frozen=True, kw_only=True)
class Matched(Bracket):
    agreed: Ints
    parted: Flags
    margin: Floats  # between the local model's two likeliest tokens where it parted, or NaN
    tokens: Ints  # of x*
    suspects: Flags  # [draws, suspects]: the reply is that one's greedy output

    ranges: ClassVar[Ranges] = Ranges()

    def cost(self) -> int:
        return int(self.tokens.sum())

    def by_length(self, lengths: Sequence[int]) -> Iterator[tuple[Floats, Floats]]:
        return (brackets(self.agreed, self.parted, length) for length in lengths)


def greedy_distance(pair: EndpointPair, goal: Goal, session: Session) -> Estimate:
    interval = Interval.of_distance(goal.epsilon, goal.delta, Matched.ranges, len(pair.prompts))
    distance, paid = Distance(goal, budget := Budget(goal), interval), Paid(goal)
    distance.gives_up = interval.unknowns = True
    make = Matcher(len(pair.suspects))
    task = Task(f"greedy {pair.suspects_digest}", Matched, make, pair.length)
    draws = fold(task, [paid, distance], budget, session)
    estimate = replace(distance.estimate(AS_TEXT), judged=TextFindings(True, pair.in_bytes))
    if draws is None:
        return estimate
    unknown = int(draws.gaps().sum())
    notice = f"{unknown:,} of {len(draws):,} replies are not wholly known, and widen the interval"
    return replace(
        paid.charged(with_curve(estimate, draws, pair, goal)),
        judged=findings(draws, pair),
        notices=[notice] if unknown else [],
        values=draws.values(),
    )


def findings(draws: Matched, pair: EndpointPair) -> TextFindings:
    margin = float(np.median(draws.margin[draws.parted])) if draws.parted.any() else None
    names, agreements = (x.name for x in pair.suspects), draws.suspects.mean(0).tolist()
    shares = sorted(zip(names, agreements, strict=True), key=lambda one: -one[1])
    best = shares[0][0] if shares and shares[0][1] > 1 - draws.upper.mean() + 1e-9 else None
    return TextFindings(True, pair.in_bytes, suspects=shares, best_suspect=best, margin=margin)


def plan(pair: EndpointPair, goal: Goal) -> str:
    fewest, affordable = fewest_draws(goal), Budget(goal).affordable(pair.length)
    few, many = (min(n, affordable) for n in (2 * fewest, int(fewest * (2 + 1 / goal.epsilon))))
    return (
        f"greedy: about {few:,} to {many:,} completions of up to {pair.length:,} tokens for "
        f"±{goal.epsilon:g}; max_sequences caps that"
    )


class Matcher:
    """Decodes each prompt once."""

    def __init__(self, suspects: int):
        self.suspects: list[dict[int, str]] = [{} for _ in range(suspects)]
        self.outputs: dict[int, Ids] = {}
        self.margins: dict[Ids, float] = {}

    def __call__(self, pair: Pair, numbers: range, rngs: Sequence[Generator]) -> Matched:
        assert isinstance(pair, EndpointPair)
        prompts, replies = pair.replies(numbers)
        local = pair.local
        if new := sorted(set(prompts) - self.outputs.keys()):
            self.outputs |= zip(new, local.write(new, pair.length, rngs[: len(new)]), strict=True)
            for suspect, texts in zip(pair.suspects, self.suspects, strict=True):
                written = suspect.write(new, pair.length, rngs[: len(new)])
                texts |= zip(new, (_text_of(suspect, x, pair.form) for x in written), strict=True)
        ours = [self.outputs[prompt] for prompt in prompts]
        found = [parting(pair.form, *both, pair.length) for both in zip(ours, replies, strict=True)]
        places = [
            (*unmarked(local.prompt(prompt)), *tokens[: one.step]) if one.parted else None
            for prompt, tokens, one in zip(prompts, ours, found, strict=True)
        ]
        if unseen := sorted({x for x in places if x is not None} - self.margins.keys()):
            best = pair.unshaped.next_log_probs(unseen).topk(2).values
            self.margins |= zip(
                unseen, (best[:, 0] - best[:, 1]).clamp(max=99).tolist(), strict=True
            )
        notify(*(f"some replies {x.doubt}{COUNT_AS_UNKNOWN}" for x in found if x.doubt))
        agreed, parted = np.array([x.agreed for x in found]), np.array([x.parted for x in found])
        return Matched(
            np.array(prompts),
            *brackets(agreed, parted, pair.length),
            agreed=agreed,
            parted=parted,
            margin=np.array([np.nan if x is None else self.margins[x] for x in places]),
            tokens=np.array(list(map(len, ours))),
            suspects=np.array(
                [
                    [reply.known and reply.text == texts[prompt] for texts in self.suspects]
                    for prompt, reply in zip(prompts, replies, strict=True)
                ],
                bool,
            ),
        )


def _text_of(suspect: LocalModel, tokens: Ids, form: NormalForm) -> str:
    assert suspect.decode
    return form.of_reply(suspect.decode(tokens), FinishReason.LENGTH).text
