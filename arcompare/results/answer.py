"""What a comparison found, as plain data."""

from dataclasses import dataclass, field
from typing import Any

from arcompare.results.endpoints import Judgement, ScoresTested
from arcompare.results.parts import (
    BehaviourFigure,
    BitsPerByte,
    CurvePoint,
    Example,
    GroupFigure,
    HalfLife,
    HistoryPoint,
    Keep,
    LayerFigure,
    MediaFigure,
    PromptFigure,
    SideDifference,
    SideFigure,
    TokenChanges,
    TokenFigures,
    WorstPrompt,
)


@dataclass(frozen=True, repr=False)
class Answer:
    """Described in docs/reference/results.md. New fields go last: callers may rely on order."""

    tv: float
    low: float
    high: float
    epsilon: float
    delta: float
    converged: bool
    estimator: str
    length: int
    seed: int
    sequences: int
    queries: int
    simulated_queries: int = 0
    stopped: str = "converged"
    max_tv: float | None = None
    gate: str | None = None
    seconds: float = 0.0
    reference: str = "reference"
    candidate: str = "candidate"
    curve: list[CurvePoint] = field(default_factory=list)
    history: list[HistoryPoint] = field(default_factory=list)
    token_figures: TokenFigures | None = None
    prompt_count: int = 1
    prompts: list[PromptFigure] = field(default_factory=list)
    examples: list[Example] = field(default_factory=list)
    picture_width: int | None = None
    rounding_floor: float | None = None
    template: str | None = None
    stop: list[int] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    constants: dict[str, float] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    environment: dict[str, str] = field(default_factory=dict)
    half_life: HalfLife | None = None
    behaviours: list[BehaviourFigure] = field(default_factory=list)
    behaviour_epsilon: float | None = None
    max_shift: float | None = None
    token_changes: TokenChanges | None = None
    text_figures: TokenFigures | None = None
    unit: str = "tokens"
    bits_per_byte: BitsPerByte | None = None
    lower_only: bool = False
    score_figures: dict[str, float] | None = None
    from_file: str | None = None
    zero_because: str | None = None
    sides: list[SideFigure] = field(default_factory=list)
    differences: list[SideDifference] = field(default_factory=list)
    judgement: Judgement | None = None
    scores_tested: ScoresTested | None = None
    groups: list[GroupFigure] = field(default_factory=list)
    max_group_tv: float | None = None
    worst_prompts: list[WorstPrompt] = field(default_factory=list)
    layers: list[LayerFigure] = field(default_factory=list)
    keep: Keep | None = None
    media: list[MediaFigure] = field(default_factory=list)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A field that is newer than a pickle gets its default."""
        vars(self).update(vars(type(self)(**state)))
