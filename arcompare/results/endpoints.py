"""What is particular to an endpoint's answer: what its text showed, or how its scores held up."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypedDict

if TYPE_CHECKING:  # it imports PyTorch, which `arcompare --help` must not wait for
    from arcompare.estimators.protocols import Estimate


class SuspectFigure(TypedDict):
    name: str
    fit: float  # its mean log-likelihood less the local side's; if greedy, the share that agree


class BiasedToken(TypedDict):
    token: str
    factor: float  # on its probability


class Judgement(TypedDict):
    """What the replies look like. Only the bounds carry a guarantee."""

    guess: str | None  # None where nothing was found
    value: float | None
    tokens: list[BiasedToken]
    suspects: list[SuspectFigure]  # best first
    best_suspect: str | None  # if it explains the replies better than `guess` does
    margin: float | None


class ScoresTested(TypedDict):
    replies: int
    enough: bool
    could_escape: float


def endpoint_findings(
    estimate: "Estimate", spell: Callable[[Sequence[int]], list[str]]
) -> dict[str, Any]:
    """The fields of a result that an endpoint's replies add or decide."""
    if tested := estimate.tested:
        return {"scores_tested": ScoresTested(**vars(tested))}  # type: ignore[typeddict-item]
    if not (judged := estimate.judged):
        return {}
    kind, value = judged.guess or (None, None)
    judgement = Judgement(
        guess=kind,
        value=value,
        tokens=[BiasedToken(token=spell([i])[0], factor=math.exp(x)) for i, x in judged.tokens],
        suspects=[SuspectFigure(name=name, fit=fit) for name, fit in judged.suspects],
        best_suspect=judged.best_suspect,
        margin=judged.margin,
    )
    return {
        "judgement": judgement,
        "lower_only": not judged.greedy,
        "estimator": "greedy" if judged.greedy else "judge",
        "unit": "bytes" if judged.in_bytes else "tokens",
    }
