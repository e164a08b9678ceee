"""Which estimator runs on which oracles."""

from collections.abc import Callable
from typing import Any, NamedTuple

from arcompare.estimators import behaviours
from arcompare.estimators.draws import Outputs
from arcompare.estimators.exact import exact
from arcompare.estimators.judge import greedy, sampled
from arcompare.estimators.judge.pair import EndpointPair, outputs_task
from arcompare.estimators.paper.distestimate import dist_estimate
from arcompare.estimators.paper.histogram import histogram
from arcompare.estimators.protocols import Estimator, Goal, Task
from arcompare.estimators.ratio import audited, in_bytes, one_sided
from arcompare.estimators.ratio.two_sided import ratio
from arcompare.estimators.rows.file import file_distance
from arcompare.estimators.sandwich import sandwich
from arcompare.oracles.pair import Pair
from arcompare.oracles.text.pair import TextPair

ESTIMATORS: dict[str, tuple[Estimator, float]] = {
    # name: (function, default ε)
    "ratio": (ratio, 0.02),
    "sandwich": (sandwich, 0.1),
    "distestimate": (dist_estimate, 0.3),
    "histogram": (histogram, 0.1),
    "exact": (exact, 0.02),
    "rows": (file_distance, 0.02),
}


class Choice(NamedTuple):
    name: str
    estimator: Estimator
    outputs: Callable[[Any], Task[Outputs]] = behaviours.task  # further draws for behaviours


def name_for(asked: str, pair: Pair) -> str:
    """`auto` is the cheapest that both sides allow. An endpoint's replies never change the name."""
    if isinstance(pair, EndpointPair) and pair.file:
        return "rows"
    if asked != "auto":
        return asked
    return "ratio" if len(pair.scorers) == 2 or pair.one_sided is not None else "sandwich"


def choose(name: str, pair: Pair) -> Choice:
    """An endpoint must have been settled."""
    if name == "rows":
        return Choice(name, file_distance)
    if isinstance(pair, TextPair):
        return Choice(name, in_bytes.text_distance, in_bytes.outputs_task)
    if isinstance(pair, EndpointPair) and pair.by_text:
        by_text = greedy.greedy_distance if pair.greedy else sampled.lower_bound
        return Choice(name, by_text, outputs_task)
    if pair.one_sided is not None:
        own = audited.audited_distance if isinstance(pair, EndpointPair) else one_sided.one_sided
        return Choice(name, own, one_sided.outputs_task)
    return Choice(name, ESTIMATORS[name][0])


def endpoint_cost(pair: EndpointPair, goal: Goal, by_text: bool) -> str:
    if by_text:
        return (greedy.plan if pair.greedy else sampled.plan)(pair, goal)
    otherwise = f"Without scores, it buys at most {pair.most_texts:,} and judges their text"
    return f"{audited.plan(pair, goal)}. {otherwise}"
