"""A chat endpoint is measured by its scores, or else by its text. Its first replies may decide."""

import logging
from dataclasses import replace

from arcompare.estimators.draws import Outputs
from arcompare.estimators.judge import greedy, outputs, sampled
from arcompare.estimators.judge.pair import EndpointPair
from arcompare.estimators.protocols import Estimate, Goal, Session, Task
from arcompare.estimators.ratio import audited, one_sided
from arcompare.oracles.one_sided import OnlyText
from arcompare.oracles.pair import Pair

log = logging.getLogger("arcompare")


def endpoint_distance(pair: Pair, goal: Goal, session: Session) -> Estimate:
    assert isinstance(pair, EndpointPair)
    session.announce(said := _plan(pair, goal))  # which also reads the stored replies
    if not pair.by_text:
        try:
            return audited.audited_distance(pair, goal, session)
        except OnlyText:
            pass
    if said != (plan := _plan(pair, goal)):
        log.info(f"it is measured by its text instead. {plan}")
    estimate = (greedy.greedy_distance if pair.greedy else sampled.lower_bound)(pair, goal, session)
    why = pair.endpoint.receipts.by_text
    return replace(estimate, notices=[*filter(None, [why and why.notice]), *estimate.notices])


def unaudited(pair: Pair, goal: Goal, session: Session) -> Estimate:
    """For some of the prompts, after `endpoint_distance`. By text, nothing is known of them."""
    assert isinstance(pair, EndpointPair)
    return Estimate() if pair.by_text else one_sided.one_sided(pair, goal, session)


def outputs_task(pair: Pair) -> Task[Outputs]:
    assert isinstance(pair, EndpointPair)
    return outputs.outputs_task(pair) if pair.by_text else one_sided.outputs_task(pair)


def _plan(pair: EndpointPair, goal: Goal) -> str:
    if pair.by_text:
        return (greedy.plan if pair.greedy else sampled.plan)(pair, goal)
    otherwise = f". Without scores, it buys at most {pair.most_texts:,} and judges their text"
    return audited.plan(pair, goal) + otherwise * pair.allows_text
