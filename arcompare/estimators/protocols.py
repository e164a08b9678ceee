"""What an estimator is given and what it returns."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy.random import Generator

from arcompare.estimators.caveats import NOTHING_DRAWN, Caveats
from arcompare.estimators.draws import Compared, Costed, Draws, Outputs, Sequences, Values
from arcompare.oracles.pair import Pair

D = TypeVar("D", bound=Draws)


@dataclass(frozen=True)
class Task(Generic[D]):
    """A kind of draw. Stages are independent of each other."""

    stage: str
    record: type[D]
    make: Callable[[Pair, range, Sequence[Generator]], D]
    """Makes the draws with these numbers, each from its own generator alone, on any worker."""
    most_queries: int = 1  # that one draw can take
    singly: bool = False  # for draws so dear that none should be made in vain
    available: int | None = None  # how many draws there are, if they can run out
    bought: Callable[[int], int] | None = None
    """If its draws use the distance's replies again: how many of those so many draws take."""


@dataclass(frozen=True)
class Goal:
    epsilon: float
    delta: float
    max_sequences: int
    max_queries: int
    max_tv: float | None = None
    groups: int = 0  # if it is the goal of one among so many
    on_outputs: Callable[[Outputs], object] | None = None
    """Is shown the whole outputs among the draws. Where it is set, none should be cut short."""
    on_taken: Callable[[str, Costed], object] | None = None
    """Is shown each stage's draws as the loop takes them."""

    def decides(self, low: Any, high: Any) -> Any:
        """Whether an interval lies on one side of the gate. Works on arrays too."""
        if self.max_tv is None:
            return np.zeros_like(low, bool)
        return (low > self.max_tv) | (high <= self.max_tv)


class Session(Protocol):
    """Where draws come from, and where news of the run goes."""

    def draws(
        self, task: Task[D], limit: int, wanted: Callable[[], int] | None = None
    ) -> Iterator[D]:
        """Draws 0 to limit − 1 of a task, in order. Ends early if the run must stop.

        `wanted` says how many more draws are worth starting.
        """

    def running(self) -> bool:
        """False once time is up, or the run is interrupted or has failed."""

    def announce(self, plan: str) -> None:
        """Say what the run will cost. Called once, before any draw."""

    def progress(self, done: int, total: int, note: str = "") -> None: ...


@dataclass(frozen=True)
class TextFindings:
    """What an endpoint's text alone showed. None of it carries a guarantee."""

    greedy: bool  # otherwise only `low` says anything
    in_bytes: bool
    guess: tuple[str, float] | None = None  # the kind and value of the best, suspects aside
    tokens: Sequence[tuple[int, float]] = ()  # for a guess of "bias", with their log-weights
    # Best first: each one's lead over the local model in nats a reply, or its greedy agreement.
    suspects: Sequence[tuple[str, float]] = ()
    best_suspect: str | None = None  # if it explains the replies better than any other guess
    margin: float | None = None  # in nats, the local side's median where greedy outputs part


@dataclass(frozen=True)
class ScoreTest:
    """How well an endpoint's scores were tested."""

    replies: int  # that had scores to test
    enough: bool  # otherwise no gate may pass
    could_escape: float


@dataclass(frozen=True)
class Estimate:
    """The distance lies in [low, high] with probability 1 − δ, however the run ended."""

    tv: float
    low: float
    high: float
    converged: bool = False
    caveats: Caveats = field(kw_only=True)
    sequences: int = 0
    queries: int = 0
    simulated_queries: int = 0
    limit: str = "max_sequences"  # why it ended, if it did so by itself and short of ±ε
    curve: Sequence[tuple[float, float, float]] = ()  # tv, low, high at lengths 1, 2, …
    half_life: tuple[float | None, float, float | None] | None = None  # value, low, high
    history: Sequence[tuple[int, float, float, float]] = ()  # sequences, tv, low, high
    constants: dict[str, float] = field(default_factory=dict)
    notices: Sequence[str] = ()
    lumped: bool = False  # the samples are one side's, and their KL is a lower bound
    values: Values | None = None  # to rank the prompts by
    samples: Sequences | None = None  # whole ones, chosen before they were drawn
    cut: tuple[float, float] | None = None  # each side's share, if it is known without samples
    # Of an endpoint, one of these:
    judged: TextFindings | None = None
    tested: ScoreTest | None = None

    @property
    def mean_kl(self) -> float:
        """For each token of its samples."""
        draws = self.samples
        return float(draws.kl.sum() / draws.drawn.sum()) if isinstance(draws, Compared) else 0.0


UNMEASURED = Estimate(0.5, 0.0, 1.0, caveats=NOTHING_DRAWN)

Estimator = Callable[[Any, Goal, Session], Estimate]  # of a `Pair`, or of one kind of them
