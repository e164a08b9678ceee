"""A lower bound from an endpoint's text alone. No test on samples gives a useful upper one.

Each reply is set against fresh local samples for its prompt, by a judge that has seen only earlier
replies. The gaps have a mean of at most the distance, and a confidence sequence bets on them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from arcompare.estimators.budget import Budget
from arcompare.estimators.caveats import NO_UPPER_BOUND
from arcompare.estimators.confidence.betting import ConfidenceSequence
from arcompare.estimators.draws import Costed
from arcompare.estimators.judge.fitting import Judge
from arcompare.estimators.judge.normal_form import NormalForm, Text
from arcompare.estimators.judge.pair import EndpointPair
from arcompare.estimators.judge.reading import LocalModel, Readings, read
from arcompare.estimators.loop import Paid, Tally, fold
from arcompare.estimators.protocols import Estimate, Goal, Session, Task, TextFindings
from arcompare.oracles.pair import Pair
from arcompare.oracles.walk import PAD, Flags, Floats, Ints

SAMPLES = 2  # of the local model, for each reply
LEAD, AFTER = 0.07, 300  # the stakes suit a bound this far under the mean; later, a closer one
FIRST_BATCH, NAMED_TOKENS = 16, 5
NOTABLE_UNKNOWN = 0.05  # of the texts


@dataclass(frozen=True)
class Trials(Costed):
    """The columns of `Readings`, with an axis for a reply and its local samples."""

    known: Flags
    log_ratios: Floats
    ids: Ints
    probs: Floats
    chosen: Ints

    def readings(self, trial: int) -> Readings:
        return Readings(*(column[trial] for column in vars(self).values()))

    def cost(self) -> int:
        return int((self.chosen != PAD).sum())


def trials(
    local: LocalModel,
    suspects: Sequence[LocalModel],
    form: NormalForm,
    prompts: Sequence[int],
    replies: Sequence[Text],
    length: int,
    rngs: Sequence[Generator],
) -> Trials:
    """Each reply with fresh samples. To use a sample twice would accuse honest servers."""
    streams = [rng.spawn(2 * SAMPLES + 1) for rng in rngs]
    to_write = [x for own in streams for x in own[:SAMPLES]]
    samples = map(
        form.of_tokens, local.write(np.repeat(prompts, SAMPLES).tolist(), length, to_write)
    )
    texts = [
        text for reply in replies for text in (reply, *(next(samples) for _ in range(SAMPLES)))
    ]
    each = np.repeat(prompts, SAMPLES + 1).tolist()
    to_read = [x for own in streams for x in own[SAMPLES:]]
    found = read(local, suspects, each, texts, length, to_read, form.most_bytes is not None)
    return Trials(*(x.reshape(len(replies), -1, *x.shape[1:]) for x in vars(found).values()))


class Low(Tally[Trials]):
    """Settled once the bound is past the gate, or within ε of 1."""

    def __init__(self, judge: Judge, goal: Goal):
        self.judge, self.goal, self.low = judge, goal, 0.0
        self.bounds = ConfidenceSequence(LEAD, 2 * goal.delta, least=[-1])  # δ is all this side's
        self.history: list[tuple[int, float, float, float]] = []

    def take(self, draws: Trials) -> int:
        for i in range(len(draws)):
            gap = self.judge.gap(readings := draws.readings(i))
            lead = np.full((2, 1), LEAD * np.sqrt(AFTER / max(len(self.history), AFTER)))
            low, _ = self.bounds.update(np.array([[gap]]), np.ones((1, 1)), leads=(lead, None))
            self.low = float(low[0])
            self.judge.learn(readings)
            self.history.append((len(self.history) + 1, self.low, self.low, 1.0))
            self.note = f"at least {self.low:.3f}"
            self.settled = self.converged or bool(self.goal.decides(self.low, 1.0))
            if self.settled:
                return i + 1
        return len(draws)

    def wanted(self) -> float:
        return (
            super().wanted()
            if self.goal.max_tv is None
            else max(FIRST_BATCH, len(self.history) // 2)
        )

    @property
    def converged(self) -> bool:
        return self.low >= 1 - self.goal.epsilon


def lower_bound(pair: EndpointPair, goal: Goal, session: Session) -> Estimate:
    """With other suspects it is another stage, which reads the same replies again."""
    goal = replace(goal, max_sequences=min(goal.max_sequences, pair.most_texts))
    task = Task(f"judge {pair.suspects_digest}", Trials, draw, (SAMPLES + 1) * pair.length)
    low, paid = Low(Judge(pair.alphabet_size, len(pair.suspects)), goal), Paid(goal)
    draws = fold(task, [paid, low], budget := Budget(goal), session)
    estimate = Estimate(
        *(low.low, low.low, 1.0, low.converged),
        caveats=NO_UPPER_BOUND,
        limit="gate" if low.settled else budget.limit,
        history=low.history,
        notices=_unknown(draws) if draws else (),
        judged=findings(low.judge, pair.suspects, pair.in_bytes, found=low.low > 0),
    )
    return paid.charged(estimate)


def findings(
    judge: Judge, suspects: Sequence[LocalModel], in_bytes: bool, found: bool
) -> TextFindings:
    """A guess is named only if a difference was `found`."""
    names = [suspect.name for suspect in suspects]
    leads = list(zip(names, judge.suspects_leads().tolist(), strict=True)) if judge.replies else []
    judged = TextFindings(False, in_bytes, suspects=sorted(leads, key=lambda one: -one[1]))
    if not found:
        return judged
    guess, explained = judge.best_guess(suspects=False), judge.best_guess().kind == "suspect"
    return replace(
        judged,
        guess=guess,
        tokens=judge.biased_tokens(NAMED_TOKENS) if guess.kind == "bias" else (),
        best_suspect=judged.suspects[0][0] if explained else None,
    )


def plan(pair: EndpointPair, goal: Goal) -> str:
    most = min(goal.max_sequences, pair.most_texts)
    return (
        f"judge: at most {most:,} completions of up to {pair.length:,} tokens, for a lower bound; "
        "max_sequences sets that"
    )


def draw(pair: Pair, numbers: range, rngs: Sequence[Generator]) -> Trials:
    assert isinstance(pair, EndpointPair)
    prompts, replies = pair.replies(numbers)
    return trials(pair.local, pair.suspects, pair.form, prompts, replies, pair.length, rngs)


def _unknown(draws: Trials) -> list[str]:
    replies, samples = 1 - draws.known[:, 0].mean(), 1 - draws.known[:, 1:].mean()
    notice = (
        f"{replies:.0%} of the replies and {samples:.0%} of the local samples are not wholly "
        "known, or could be shown in several ways; that much of a difference may go unseen"
    )
    return [notice] if replies + samples >= NOTABLE_UNKNOWN else []
