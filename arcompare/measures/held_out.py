"""Both models on held-out text, token by token. None of it carries a guarantee."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch

from arcompare.estimators.budget import Budget
from arcompare.estimators.protocols import Estimate
from arcompare.estimators.ratio.stepwise import side_by_side
from arcompare.measures.protocol import Finding, Measure
from arcompare.oracles.listing import answers, blank_samples, likeliest, lumped_figures, scored
from arcompare.oracles.one_sided import OneSided, Samples
from arcompare.oracles.protocols import Decoder
from arcompare.oracles.roles import CANDIDATE, REFERENCE
from arcompare.oracles.walk import PAD, Floats, Ids, Ints, normalised
from arcompare.prompts.windows import Window, context_of, padded
from arcompare.results.diagnostics import Steps, step_figures
from arcompare.results.parts import TokenFigures

HELD_FLOATS = 2**26  # of one model's distributions, while the other's are made

Progress = Callable[[int, int], object]  # windows done, of how many


class HeldOutText(Measure):
    part = "texts"

    def finish(self, overall: Estimate, budget: Budget) -> Finding:
        figures = self.session.attempt(self._figures)
        return Finding({"text_figures": figures}, None if figures else "failed")

    def _figures(self) -> TokenFigures:
        raw, texts = self.loaded.raw, self.loaded.texts
        assert texts
        progress = partial(self.session.progress, note="held-out text")
        for side, oracle in enumerate(raw.oracles):
            if isinstance(oracle, OneSided) and texts.samples:
                stored = oracle.in_symbols(texts.samples)
                return one_recorded(stored, side, raw.decoders[0], texts.windows, progress)
        return both_live(raw.decoders, texts.windows, progress)


def both_live(
    models: Sequence[Decoder], windows: Sequence[Window], progress: Progress
) -> TokenFigures:
    found = np.zeros((6, *padded(windows).shape), np.float32)
    for rows in _batches(windows, models[0].alphabet_size, progress):
        contexts, tokens = _split(windows[rows], REFERENCE)
        held = torch.empty(*tokens.shape, models[0].alphabet_size, device=models[0].device)
        log_p = np.zeros(tokens.shape)
        for row, step, log_probs in models[0].teacher_forced(contexts, tokens):
            held[row, step] = log_probs.float()
            log_p[row, step] = scored(log_probs, tokens[row, step])[1]
        for row, step, log_probs in models[1].teacher_forced(*_split(windows[rows], CANDIDATE)):
            figures = _side_by_side(held[row, step], log_probs.to(held))
            log_q = scored(log_probs, tokens[row, step])[1]
            found[:, rows.start + row, step] = *figures, log_p[row, step], log_q
    forward, backward, *rest = found
    steps = Steps(padded(windows) != PAD, forward, *rest)
    return step_figures(steps, steps, steps._replace(kl=backward))


def one_recorded(
    samples: Samples, side: int, model: Decoder, windows: Sequence[Window], progress: Progress
) -> TokenFigures:
    """`samples` is what `record_windows` gave for the model on that side."""
    found = np.zeros((4, *samples.tokens.shape), np.float32)
    for rows in _batches(windows, model.alphabet_size, progress):
        some = samples.rows(rows)
        log_q, top_q, agree = answers(model, _split(windows[rows], 1 - side)[0], some, ())
        found[:, rows] = *lumped_figures(some.top_p, top_q), agree, log_q
    scores = (samples.log_p, found[3]) if side == REFERENCE else (found[3], samples.log_p)
    steps = Steps(samples.tokens != PAD, *found[:3], *scores)
    forward, backward = (steps, None) if side == REFERENCE else (None, steps)
    return step_figures(steps, forward, backward, lumped=True)


def record_windows(model: Decoder, windows: Sequence[Window], progress: Progress) -> Samples:
    samples = blank_samples(np.arange(len(windows)), padded(windows), model.alphabet_size)
    for rows in _batches(windows, model.alphabet_size, progress):
        contexts, tokens = _split(windows[rows], REFERENCE)
        for row, step, log_probs in model.teacher_forced(contexts, tokens):
            place = rows.start + row, step
            probs, samples.log_p[place] = scored(log_probs, tokens[row, step])
            samples.top[place], samples.top_p[place] = likeliest(probs)
    return samples


def _split(windows: Sequence[Window], side: int) -> tuple[list[Ids], Ints]:
    return [context_of(window, side) for window in windows], padded(windows)


def _batches(windows: Sequence[Window], alphabet_size: int, progress: Progress) -> Iterator[slice]:
    size = max(1, HELD_FLOATS // alphabet_size // max(len(window.scored) for window in windows))
    for start in range(0, len(windows), size):
        yield slice(start, start + size)
        progress(min(start + size, len(windows)), len(windows))


def _side_by_side(log_p: torch.Tensor, log_q: torch.Tensor) -> Floats:
    """KL both ways, the next token's distance and top-1 agreement, [4, places]."""
    (p, log_total_p), (q, log_total_q) = normalised(log_p), normalised(log_q)
    log_ratio = (log_p - log_q).sub_((log_total_p - log_total_q)[:, None].to(p))
    return torch.stack(side_by_side(p, q, log_ratio)).cpu().numpy()
