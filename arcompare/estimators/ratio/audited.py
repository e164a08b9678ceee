"""The distance from a chat endpoint's own samples, for as long as it draws as it scores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from numpy.random import Generator

from arcompare.errors import InputError
from arcompare.estimators.budget import Budget
from arcompare.estimators.loop import Tally, fold
from arcompare.estimators.protocols import Estimate, Goal, Session, Task
from arcompare.estimators.ratio import one_sided, score_bets
from arcompare.estimators.tallies import fewest_draws
from arcompare.oracles.one_sided import Remote
from arcompare.oracles.pair import Pair
from arcompare.oracles.policy import Policy
from arcompare.oracles.roles import SIDES
from arcompare.oracles.walk import Floats, Ints

# No distance is called converged before the bets have seen one of these.
TESTED_STEPS, TESTED_REPLIES = 2000, 400


@dataclass(frozen=True, kw_only=True)
class Tested(one_sided.OneSidedDraws):
    bets: Floats  # log-factors, [draws, heads, tilts]
    bet_on: Ints  # steps


class Trust(Tally[Tested]):
    """Raises once the scores are shown to be false. It is settled only when told to be."""

    def __init__(self, side: int, policy: Policy, goal: Goal):
        self.side, self.policy, self.steps, self.may_settle = side, policy, 0, False
        self.bought = Budget(goal)  # it sees every reply, also those that the distance leaves
        self.repeats = score_bets.Repeats()
        self.on_tails, self.on_repeats = score_bets.Wealth(), score_bets.Wealth()

    @property
    def enough(self) -> bool:
        return self.steps >= TESTED_STEPS or self.on_tails.replies >= TESTED_REPLIES

    def take(self, draws: Tested) -> int:
        own_scores = draws.log_q if self.side else draws.log_p
        for i, bets in enumerate(draws.bets):
            self.on_tails.add(bets)
            self.on_repeats.add(self.repeats.bet(draws.prompt[i], draws.tokens[i], own_scores[i]))
        if self.on_tails.winner or self.on_repeats.winner:
            raise InputError(
                f"the {SIDES[self.side]}'s endpoint does not draw as it scores, so no distance can "
                f"be given: in {self.on_tails.replies:,} replies, {self._diagnosis()}; once that "
                "is mended, use a new output"
            )
        self.bought.pay(draws)
        self.steps += int(draws.bet_on.sum())
        self.settled = self.may_settle and self.enough
        return len(draws)

    def wanted(self) -> float:
        if not self.may_settle:
            return super().wanted()
        replies = self.on_tails.replies
        by_steps = (TESTED_STEPS - self.steps) * replies / max(self.steps, 1)
        return max(min(by_steps, TESTED_REPLIES - replies), 1)

    def _diagnosis(self) -> str:
        policy, winner = self.policy, self.on_tails.winner
        if not winner or (self.repeats.never_varies and policy.temperature > 0):
            cause = "cached replies, a fixed seed, or greedy decoding"
            return f"the same ones come too often, and the likely cause is {cause}"
        too_rare = score_bets.TILTS[winner[-1]] < 0
        remedy = "set {}, or start vLLM with --logprobs-mode processed_logprobs"
        if policy.temperature != 1 and too_rare == (policy.temperature < 1):
            cause = f"scores taken before the temperature ({remedy.format('temperature=1')})"
        elif not too_rare:
            cause = "a hidden repetition penalty, or a higher temperature than its scores have"
        elif replace(policy, temperature=1.0).plain:
            cause = "a hidden top-k, top-p or min-p, or a lower temperature, among its defaults"
        else:
            cause = f"scores taken before top-k, top-p and min-p ({remedy.format('none of them')})"
        how = "rarely" if too_rare else "often"
        return f"unlikely tokens come too {how}, and the likely cause is {cause}"


def endpoint_distance(pair: Pair, goal: Goal, session: Session) -> Estimate:
    side, endpoint = next((i, x) for i, x in enumerate(pair.oracles) if isinstance(x, Remote))
    session.announce(_plan(goal, pair))
    task, trust = Task("one side", Tested, draw, pair.length), Trust(side, endpoint.policy, goal)
    estimate = one_sided.measure(task, pair, goal, session, [trust])

    trust.may_settle = True
    if estimate.sequences and not trust.enough:
        fold(replace(task, stage="scores"), [trust], replace(trust.bought), session)
    estimate = replace(estimate, sequences=trust.bought.sequences, queries=trust.bought.queries)
    if trust.enough or not estimate.sequences:
        return estimate
    notice = (
        f"the endpoint's scores were tested on only {trust.steps:,} tokens, too few to show a "
        "hidden truncation; the interval holds if it draws as it scores"
    )
    limit = "untested" if estimate.converged else estimate.limit
    return replace(estimate, converged=False, limit=limit, notices=[*estimate.notices, notice])


def draw(pair: Pair, numbers: range, rngs: Sequence[Generator]) -> Tested:
    samples = one_sided.source(pair).samples(numbers, rngs)
    bets, bet_on = score_bets.bets_on_tails(samples, pair.stop)
    return Tested(**vars(one_sided.compared(pair, samples)), bets=bets, bet_on=bet_on)


def _plan(goal: Goal, pair: Pair) -> str:
    for_the_test = min(TESTED_REPLIES, TESTED_STEPS // pair.length)
    affordable = Budget(goal).affordable(pair.length)
    few, many = (
        min(max(k * fewest_draws(goal), for_the_test), affordable) for k in one_sided.USUAL_COST
    )
    bought, sent = (f"{few * n:,} to {many * n:,}" for n in (pair.length, pair.longest_prompt))
    return (
        f"ratio: about {few:,} to {many:,} completions for ±{goal.epsilon:g}, which buys about "
        f"{bought} tokens and sends {sent} of prompts; max_sequences caps that"
    )
