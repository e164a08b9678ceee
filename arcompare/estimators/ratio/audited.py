"""The distance from a chat endpoint's own samples, for as long as it draws as it scores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from arcompare.errors import InputError
from arcompare.estimators.budget import Budget
from arcompare.estimators.caveats import assuming, lacking
from arcompare.estimators.judge.guesses import Guess
from arcompare.estimators.judge.pair import EndpointPair
from arcompare.estimators.loop import Paid, Tally, fold
from arcompare.estimators.protocols import Estimate, Goal, ScoreTest, Session, Task
from arcompare.estimators.ratio import one_sided, score_bets
from arcompare.estimators.tallies import fewest_draws
from arcompare.oracles.pair import Pair
from arcompare.oracles.policy import Policy
from arcompare.oracles.roles import SIDES

MOST_BOUGHT = 2  # times the replies that a test needs, where too many come without scores


@dataclass(frozen=True, kw_only=True)
class Tested(one_sided.OneSidedDraws, score_bets.Evidence):
    pass


class Trust(Tally[Tested]):
    """Raises once the scores are shown to be false. It is settled only when told to be."""

    note = "testing the scores"

    def __init__(self, pair: EndpointPair, goal: Goal):
        self.side, self.endpoint, self.may_settle = 1 - pair.local_side, pair.endpoint, False
        self.audit = score_bets.Audit(pair.alphabet_size, goal.groups or 1)
        self.needed, self.where = score_bets.ENOUGH, " of one group" if goal.groups else ""
        if goal.groups:
            rows = len(pair.file) if pair.file else None
            self.needed = score_bets.needed_for_a_group(goal.max_tv, rows) if goal.max_tv else 0

    @property
    def missing(self) -> int:
        return score_bets.missing(self.needed, self.audit.replies, self.audit.scored)

    def take(self, draws: Tested) -> int:
        self.audit.add(draws, draws.prompt, draws.tokens, draws.log_q if self.side else draws.log_p)
        if guess := self.audit.accusation():
            cause = "; ".join(
                filter(None, [diagnosis(guess, self.endpoint.policy), self.endpoint.advice])
            )
            role = SIDES[self.side]
            raise InputError(
                f"the {role}'s {self.endpoint.noun} does not draw as it scores, so they give no "
                f"distance: in {self.audit.replies:,} replies{self.where}, {cause}; mend that or "
                f"set {role}.access=text, and use a new output"
            )
        hopeless = self.audit.replies >= MOST_BOUGHT * self.needed
        self.settled = self.may_settle and (hopeless or not self.missing)
        return len(draws)

    def wanted(self) -> float:
        return self.missing if self.may_settle else super().wanted()

    def resting_on(self, estimate: Estimate, replies: int, scored: int) -> Estimate:
        """With the test of so many replies, and the caveats that it leaves."""
        enough = not score_bets.missing(self.needed, replies, scored)
        whose = f"the {self.endpoint.noun}'s scores"
        caveats = estimate.caveats + assuming(f"{whose} are true")
        if not enough:
            caveats += lacking(
                f"too few replies{' of its own' if self.where else ''} tested {whose}"
            )
        tested = ScoreTest(scored, enough, self.audit.could_escape())
        return replace(estimate, caveats=caveats, tested=tested)


def diagnosis(guess: Guess, policy: Policy) -> str:
    """What was seen and its likely cause, from the guess that won against the scores."""
    seen_and_cause = {
        "repeats": (
            "the same ones come too often",
            "cached replies, a fixed seed, or greedy decoding",
        ),
        "bias": ("some tokens come too often or too rarely", "a hidden bias on them"),
        "repetition": (
            "tokens that came earlier do not come as scored",
            "a hidden repetition penalty",
        ),
    }
    if guess.kind == "stop":
        how = "too rarely" if guess.value < 1 else "too often"
        return f"it stops {how}, and the likely cause is a hidden ban or bias on a stop token"
    if guess.kind == "repeats" and policy.temperature == 0:
        guess = Guess("top_k", 1)
    if guess.kind in seen_and_cause:
        return "{}, and the likely cause is {}".format(*seen_and_cause[guess.kind])
    too_rare = guess.favours_likely
    remedy = "set {}, or start vLLM with --logprobs-mode processed_logprobs"
    if policy.temperature != 1 and too_rare == (policy.temperature < 1):
        cause = f"scores taken before the temperature ({remedy.format('temperature=1')})"
    elif not too_rare:
        cause = "a higher temperature than its scores have, or a hidden repetition penalty"
    elif replace(policy, temperature=1.0).plain:
        cause = "a hidden top-k, top-p or min-p, or a lower temperature, among its defaults"
    else:
        cause = f"scores taken before top-k, top-p and min-p ({remedy.format('none of them')})"
    how = "rarely" if too_rare else "often"
    return f"unlikely tokens come too {how}, and the likely cause is {cause}"


def audited_distance(pair: EndpointPair, goal: Goal, session: Session) -> Estimate:
    """Where the test of the scores needs more replies than the distance, they are bought."""
    task = Task(one_sided.STAGE, Tested, draw, pair.length)
    trust, paid = Trust(pair, goal), Paid(goal)
    estimate = one_sided.fold_distance(task, pair, goal, session, [trust, paid])
    if not estimate.sequences:
        return estimate
    # A group buys them only for a gate that they can let pass.
    if goal.groups and estimate.high > (goal.max_tv or 0):
        trust.needed = 0
    trust.may_settle = True
    if trust.missing:
        fold(replace(task, stage="scores"), [paid, trust], replace(paid.budget), session)
    notices = [*estimate.notices, *filter(None, [pair.endpoint.advice])]
    estimate = replace(paid.charged(estimate), notices=notices)
    estimate = trust.resting_on(estimate, trust.audit.replies, trust.audit.scored)
    if not trust.missing:
        return estimate
    done = estimate.converged or estimate.limit == "gate"
    return replace(estimate, converged=False, limit="untested" if done else estimate.limit)


def draw(pair: Pair, numbers: range, rngs: Sequence[Generator]) -> Tested:
    assert isinstance(pair, EndpointPair)
    samples = one_sided.source(pair).samples(numbers, rngs)
    maker = score_bets.menu_maker(samples, pair.stop, rngs)
    draws = one_sided.compared(pair, samples, maker)
    log_local = np.asarray(draws.log_q if pair.local_side else draws.log_p, float)
    starts = list(map(pair.local.prompt, samples.prompt))
    return Tested(**vars(draws), **vars(score_bets.evidence(samples, maker, log_local, starts)))


def plan(pair: EndpointPair, goal: Goal) -> str:
    affordable = Budget(goal).affordable(pair.length)
    few, many = (
        min(max(k * fewest_draws(goal), score_bets.ENOUGH), affordable)
        for k in one_sided.USUAL_COST
    )
    replies, bought, sent = (
        " to ".join(dict.fromkeys([f"{few * n:,}", f"{many * n:,}"]))
        for n in (1, pair.length, pair.longest_prompt)
    )
    return (
        f"ratio: about {replies} completions for ±{goal.epsilon:g} and a test of their scores, "
        f"which buys about {bought} tokens and sends {sent} of prompts; max_sequences caps that"
    )
