"""An estimate in its users' terms: draws become prompts, text and figures."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from arcompare.estimators.curve import measured_lengths
from arcompare.estimators.draws import Compared, Sequences
from arcompare.estimators.protocols import Estimate
from arcompare.estimators.ratio.in_bytes import Written
from arcompare.oracles.inputs import without_input
from arcompare.oracles.pair import Pair
from arcompare.oracles.roles import SIDES
from arcompare.prompts.records import Prompt
from arcompare.results import diagnostics
from arcompare.results.parts import (
    BiasedToken,
    CurvePoint,
    Example,
    HalfLife,
    Judgement,
    PromptFigure,
    ScoresTested,
    SuspectFigure,
    TokenChange,
    TokenChanges,
)
from arcompare.results.previews import with_names

PROMPTS_KEPT = 100
HISTORY_KEPT = 200
WHOLE_CURVE_TO = 2**13  # past it, a result keeps the measured lengths and the powers of two
CONTEXT_TOKENS, CONTEXT_CHARACTERS = 16, 60

Spell = Callable[[Sequence[int]], list[str]]  # the text that each token of an output adds


def findings(
    estimate: Estimate, pair: Pair, prompts: Sequence[Prompt], spell: Spell
) -> dict[str, Any]:
    """The fields of a result that say where and how the models differ."""
    history, samples = estimate.history, estimate.samples
    kept = np.unique(np.geomspace(1, len(history), HISTORY_KEPT).round()) if history else ()
    return {
        "curve": curve_figure(estimate),
        "history": _history([history[int(count) - 1] for count in kept]),
        "token_figures": (
            diagnostics.token_figures(samples, estimate.lumped)
            if isinstance(samples, Compared)
            else None
        ),
        "half_life": half_life_figure(estimate),
        "token_changes": (
            _changes(samples, prompts, spell)
            if isinstance(samples, Compared) and len(samples) and not _is_picture(pair)
            else None
        ),
        "bits_per_byte": diagnostics.bits_per_byte(samples)
        if isinstance(samples, Written)
        else None,
        "prompt_count": len(pair.prompts),
        "prompts": _prompts(estimate, pair, prompts),
        "examples": _examples(samples, pair, prompts, spell) if samples else [],
        "picture_width": _squarest_width(pair.length) if _is_picture(pair) else None,
        "stop": sorted(pair.stop - {pair.alphabet_size}),
        "constants": {key: np.array(x).item() for key, x in estimate.constants.items()},
    }


def curve_figure(estimate: Estimate) -> list[CurvePoint]:
    last = len(estimate.curve)
    lengths = set(range(1, min(last, WHOLE_CURVE_TO) + 1))
    if last > WHOLE_CURVE_TO:
        lengths |= {*measured_lengths(last), *(2**power for power in range(last.bit_length()))}
    points = ((length, *estimate.curve[length - 1]) for length in sorted(lengths))
    return [
        CurvePoint(length=length, tv=float(tv), low=float(low), high=float(high))
        for length, tv, low, high in points
    ]


def half_life_figure(estimate: Estimate) -> HalfLife | None:
    life = estimate.half_life
    return life and HalfLife(value=life[0], low=life[1], high=life[2])


def _changes(draws: Compared, prompts: Sequence[Prompt], spell: Spell) -> TokenChanges:
    def change(move: diagnostics.Move) -> TokenChange:
        start = max(move.step - CONTEXT_TOKENS, 0)
        *before, token = spell([*draws.tokens[move.row, start : move.step].tolist(), move.token])
        prompt = "" if start else prompt_text(prompts[draws.prompt[move.row]])
        context = ((prompt and f"[{prompt}]") + "".join(before))[-CONTEXT_CHARACTERS:]
        return TokenChange(
            id=move.token, token=token, context=context, reference=move.p, candidate=move.q
        )

    more, less = (list(map(change, diagnostics.moves(draws, up))) for up in (True, False))
    return TokenChanges(more=more, less=less)


def _history(rows: Iterable[tuple[int, float, float, float]]) -> list[dict[str, float]]:
    return [
        {"sequences": int(x), "tv": float(tv), "low": float(low), "high": float(high)}
        for x, tv, low, high in rows
    ]


def _prompts(estimate: Estimate, pair: Pair, prompts: Sequence[Prompt]) -> list[PromptFigure]:
    ranked = diagnostics.ranked_prompts(estimate.values, PROMPTS_KEPT) if estimate.values else []
    return [
        PromptFigure(
            index=index,
            text=prompt_text(prompts[index]),
            ids=[list(without_input(ids)) for ids in pair.prompts[index]],
            sequences=count,
            tv=estimate.tv if len(prompts) == 1 else max(mean, 0.0),
            error=error,
        )
        for index, count, mean, error in ranked
    ]


def _examples(
    draws: Sequences, pair: Pair, prompts: Sequence[Prompt], spell: Spell
) -> list[Example]:
    order, examples = pair.reference.order, []
    for side, row in diagnostics.extreme_draws(draws):
        steps = np.argsort(order) if _is_picture(pair) and order else draws.drawn[row]
        ids = draws.tokens[row, steps].tolist()
        log_ratios = (draws.log_p[row] - draws.log_q[row])[steps].astype(float)
        example = Example(
            favours=SIDES[side],
            prompt=prompt_text(prompts[draws.prompt[row]]),
            ids=ids,
            pieces=spell(ids),
            log_ratios=log_ratios.tolist(),
            log_ratio=float(log_ratios.sum()),
            index=int(draws.prompt[row]),
        )
        examples.append(example)
    return examples


def _is_picture(pair: Pair) -> bool:
    size = pair.reference.length or pair.candidate.length
    return size == pair.length and pair.alphabet_size == 2


def prompt_text(prompt: Prompt) -> str:
    content = prompt.content
    if isinstance(content, list):
        content = "\n".join(f"{turn['role']}: {turn['content']}" for turn in content)
    return with_names(prompt, content if isinstance(content, str) else " ".join(map(str, content)))


def _squarest_width(size: int) -> int:
    return next(w for w in range(math.isqrt(size - 1) + 1, size + 1) if size % w == 0)


def endpoint_findings(estimate: Estimate, spell: Spell) -> dict[str, Any]:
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
