"""What a comparison found, as plain data and as result.json."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

from arcompare.errors import InputError, first_line
from arcompare.results.parts import (
    BehaviourFigure,
    BitsPerByte,
    CurvePoint,
    Cut,
    Example,
    GroupFigure,
    HalfLife,
    HistoryPoint,
    Judgement,
    Keep,
    LayerFigure,
    MediaFigure,
    PromptFigure,
    ScoresTested,
    SideDifference,
    SideFigure,
    TokenChanges,
    TokenFigures,
    WorstPrompt,
)
from arcompare.system.files import FORMAT, check_format, replace_file

RESULT = "result.json"
# These may hold infinities.
FIGURES = ("token_figures", "text_figures", "bits_per_byte", "score_figures")
IN_LISTS = {"examples": ("log_ratio", "log_ratios"), "layers": ("kl",)}

A = TypeVar("A", bound="Answer")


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
    gate_because: str | None = None
    unfinished: dict[str, str] = field(default_factory=dict)
    cut: Cut | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A field that is newer than a pickle gets its default."""
        vars(self).update(vars(type(self)(**state)))


def write_answer(answer: Answer, path: Path) -> None:
    record = {"format": FORMAT} | _spell_infinity(asdict(answer))
    replace_file(path, json.dumps(record, indent=1, allow_nan=False) + "\n")


def read_answer(kind: type[A], path: Path) -> A:
    """A field that is newer than the file gets its default."""
    try:
        record = json.loads(path.read_bytes())
        check_format(record, path)
        record |= {key: _read_infinity(record.get(key)) for key in FIGURES}
        for name, keys in IN_LISTS.items():
            for entry in record.get(name, ()):
                entry |= {key: _read_infinity(entry[key]) for key in keys}
        return kind(**{f.name: record[f.name] for f in fields(kind) if f.name in record})
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(f"{path} is not a readable result: {first_line(error)}") from error


def _spell_infinity(value: Any) -> Any:
    """Strict JSON has no infinity, but a KL or a log-ratio can be infinite."""
    return _mapped(value, lambda x: str(x) if isinstance(x, float) and math.isinf(x) else x)


def _read_infinity(value: Any) -> Any:
    return _mapped(value, lambda x: float(x) if isinstance(x, str) else x)


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return {key: _mapped(item, change) for key, item in value.items()}
    return [_mapped(item, change) for item in value] if isinstance(value, list) else change(value)
