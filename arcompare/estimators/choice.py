"""Which estimator runs on which oracles."""

from collections.abc import Callable
from typing import NamedTuple

from arcompare.errors import InputError
from arcompare.estimators import behaviours, endpoint
from arcompare.estimators.draws import Outputs
from arcompare.estimators.exact import exact
from arcompare.estimators.judge.pair import EndpointPair
from arcompare.estimators.paper.distestimate import dist_estimate
from arcompare.estimators.paper.histogram import histogram
from arcompare.estimators.protocols import Estimator, Task
from arcompare.estimators.ratio import in_bytes, one_sided
from arcompare.estimators.ratio.two_sided import ratio
from arcompare.estimators.rows.file import file_distance, group_distance
from arcompare.estimators.sandwich import sandwich
from arcompare.oracles.file_rows import FileRows
from arcompare.oracles.pair import Pair
from arcompare.oracles.text.pair import TextPair

ESTIMATORS: dict[str, tuple[Estimator, float]] = {
    # name: (function, default ε)
    "ratio": (ratio, 0.02),
    "sandwich": (sandwich, 0.1),
    "distestimate": (dist_estimate, 0.3),
    "histogram": (histogram, 0.1),
    "exact": (exact, 0.02),
}


class Choice(NamedTuple):
    name: str
    estimator: Estimator
    epsilon: float  # the default
    outputs: Callable[[Pair], Task[Outputs]] = behaviours.task  # further draws for behaviours
    unaudited: Estimator | None = None  # an endpoint's, once its scores have been tested
    has_groups: bool = True

    @property
    def for_a_group(self) -> Estimator | None:
        """None where groups of prompts cannot be measured."""
        return (self.unaudited or self.estimator) if self.has_groups else None


def choose(name: str, pair: Pair) -> Choice:
    """Resolve `auto` to the cheapest estimator that both sides allow; check any other name."""
    if isinstance(pair, TextPair):
        _require_ratio(name, "unit=bytes")
        return Choice(
            "ratio", in_bytes.text_distance, ESTIMATORS["ratio"][1], in_bytes.outputs_task
        )
    if pair.one_sided is not None:
        _require_ratio(name, "a recording or a chat endpoint")
        if not pair.decoders:
            raise InputError("a recording or a chat endpoint needs a local model on the other side")
        epsilon = ESTIMATORS["ratio"][1]
        if isinstance(pair, EndpointPair) and isinstance(pair.endpoint, FileRows):
            choice = Choice("rows", file_distance, epsilon, unaudited=group_distance)
            return choice._replace(has_groups=pair.greedy or not pair.by_text)
        if isinstance(pair, EndpointPair):  # one name for its folder, whatever its replies decide
            ways = endpoint.endpoint_distance, epsilon, endpoint.outputs_task, endpoint.unaudited
            return Choice("ratio", *ways, has_groups=not pair.by_text)
        return Choice("ratio", one_sided.one_sided, epsilon, one_sided.outputs_task)
    can_score = len(pair.scorers) == 2
    if name == "auto":
        name = "ratio" if can_score else "sandwich"
    if name == "ratio" and not can_score:
        raise InputError("estimator=ratio needs both sides to score; use estimator=sandwich")
    if name == "exact" and len(pair.decoders) < 2:
        raise InputError("estimator=exact needs whole next-token distributions from both sides")
    return Choice(name, *ESTIMATORS[name])


def _require_ratio(name: str, what: str) -> None:
    if name not in ("auto", "ratio"):
        raise InputError(f"estimator={name} does not work with {what}; use estimator=ratio")
