"""The parts of a result, shaped as they are in result.json."""

from typing import Any, NotRequired, TypedDict

MOSTLY = 0.5  # of a side's outputs


class CurvePoint(TypedDict):
    length: int
    tv: float
    low: float
    high: float


class HistoryPoint(TypedDict):
    sequences: int
    tv: float
    low: float
    high: float


class Figure(TypedDict):
    """A mean, and its standard error by sequence."""

    value: float
    error: float


class Divergence(TypedDict):
    """KL in nats from one model to the other, over the first model's samples."""

    sequences: int
    tokens: int
    mean: Figure  # this and the percentiles are per token
    median: float
    p90: float
    p99: float
    p999: float
    max: float
    sequence: Figure


class TokenFigures(TypedDict):
    """Each KL is over its first model's samples. The rest are over the first KL's that is there."""

    kl_reference_candidate: Divergence | None
    kl_candidate_reference: Divergence | None
    top1_agreement: Figure
    acceptance_rate: Figure
    reference_perplexity: Figure
    candidate_perplexity: Figure
    lumped: NotRequired[bool]  # KL is a lower bound, and the acceptance rate an upper one


class PromptFigure(TypedDict):
    index: int
    text: str
    ids: list[list[int]]  # as the reference and the candidate saw them
    sequences: int
    tv: float
    error: float | None  # None from a single sequence


class Example(TypedDict):
    favours: str
    prompt: str
    ids: list[int]
    pieces: list[str]
    log_ratios: list[float]  # log P − log Q of each token
    log_ratio: float
    index: NotRequired[int]  # of its prompt


class MediaFigure(TypedDict):
    """A clip or a picture of the prompt at `index`."""

    index: int
    kind: str
    name: str
    sha256: str
    seconds: float  # 0 for a picture
    preview: str | None  # a data URL


class HalfLife(TypedDict):
    """The length at which the distance reaches ½. None lies past the run's length."""

    value: float | None
    low: float
    high: float | None


class Cut(TypedDict):
    """The share of outputs that reached `length`. None where a side's were not seen."""

    reference: float | None
    candidate: float | None


class BehaviourFigure(TypedDict):
    name: str
    reference: float
    candidate: float
    shift: float  # the candidate's rate less the reference's
    low: float
    high: float
    reference_low: float
    reference_high: float
    candidate_low: float
    candidate_high: float


class TokenChange(TypedDict):
    """A token, with the place in the run where its probability moved most."""

    id: int
    token: str
    context: str
    reference: float
    candidate: float


class TokenChanges(TypedDict):
    """What the candidate uses more and less, strongest first."""

    more: list[TokenChange]
    less: list[TokenChange]


class BitsPerByte(TypedDict):
    """On the reference's samples. The beams miss a little mass, so these are upper bounds."""

    reference: Figure
    candidate: Figure


class SideFigure(TypedDict):
    """A side as it was run. What it does not tell of itself is None."""

    name: str
    access: str
    files: list[str]
    dtype: str | None
    device: str | None
    bytes: int | None
    prompt: str  # the first, as rendered; this and its ids are cut if they are long
    ids: list[int]
    prompt_tokens: int
    stop: list[int]
    stop_tokens: list[str]
    policy: dict[str, Any]
    seen: bool  # if not, the prompt, stop and policy are what is expected of it


class SideDifference(TypedDict):
    what: str
    reference: str
    candidate: str
    measured: bool


class GroupFigure(TypedDict):
    name: str
    prompts: int
    tv: float
    low: float
    high: float
    half_life: HalfLife | None
    sequences: int
    gate: str | None
    could_escape: NotRequired[float]  # the test of its own scores, where they are tested


class WorstPrompt(TypedDict):
    """With the output of each side that the other would be least likely to give."""

    index: int
    text: str
    tv: float
    low: float
    high: float
    reference_output: str | None
    candidate_output: str | None


class LayerFigure(TypedDict):
    """The reference with this one part of the candidate, against the reference."""

    name: str
    tv: float
    low: float
    high: float
    kl: float  # for each token, and at least this
    bytes: int  # in the reference
    sequences: int  # none where the weights are equal


class Keep(TypedDict):
    """The candidate with these parts of the reference, against the reference."""

    names: list[str]
    tv: float
    low: float
    high: float
    bytes: int  # of those parts in the reference
    in_place_of_bytes: int  # and in the candidate
    llm_int8_skip_modules: list[str]  # for bitsandbytes
    ignore: list[str]  # for llm-compressor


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
