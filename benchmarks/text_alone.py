"""What an endpoint's text alone shows of six servings of DistilGPT2, beside a peer's MMD test.

    python -m benchmarks.text_alone --peer CHECKOUT_OF_i-gao/model-equality-testing

A run buys 50 replies over HTTP and sets each against two fresh local samples, so runs are
independent. Six runs in a row make one of 300. The local samples are most of the cost, so the
servings share them, and the judge is fed here and not by `compare`. MMD gets the same texts.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from transformers import TemperatureLogitsWarper, TopKLogitsWarper, TopPLogitsWarper

from arcompare.estimators.judge.fitting import Judge
from arcompare.estimators.judge.normal_form import Text
from arcompare.estimators.judge.pair import EndpointPair
from arcompare.estimators.judge.reading import Readings, guesses, read
from arcompare.estimators.judge.sampled import SAMPLES, Low, Trials
from arcompare.estimators.protocols import Goal
from arcompare.oracles.one_sided import Receipts
from arcompare.runs.planning import make_plan
from arcompare.settings.checking import make_settings
from benchmarks.common import print_table
from tests.support import gpt2, served

LENGTH, DELTA, REPLIES, IN_A_ROW = 32, 0.05, 50, 6
BATCH, PERMUTATIONS = 10, 200


class Serving(NamedTuple):
    sampler: served.Sampler = served.plain
    suspect: int | None = None  # the other weights that are served, which the judge is told of


SERVINGS = {
    "the same": Serving(),
    "top-k 40": Serving(TopKLogitsWarper(40)),
    "top-p 0.95": Serving(TopPLogitsWarper(0.95)),
    "temperature 0.9": Serving(TemperatureLogitsWarper(0.9)),
    "4-bit weights, named as a suspect": Serving(suspect=0),
    "GPT-2, named as a suspect": Serving(suspect=1),
}


@dataclass
class Run:
    """Of one serving."""

    replies: list[Text]
    distances: list[float]  # their mean is unbiased for the distance between the tokens
    trials: list[Trials] = field(default_factory=list)
    mmd_found: bool = False


def buy(models: Sequence[Any], seed: int) -> tuple[EndpointPair, list[int], dict[str, Run]]:
    """One seed gives each serving the same prompts."""
    (local, *others), runs = models, {}
    with served.Served(local) as chat:
        reference, *suspects = ({"path": x, "tokenizer": chat.tokenizer} for x in models)
        endpoint = chat.side | {"concurrency": REPLIES, "timeout": 3600}
        asked = {"reference": reference, "candidate": endpoint, "suspects": suspects, "seed": seed}
        asked |= {"prompts": served.PROMPTS, "chat": True, "length": LENGTH}
        pair = make_plan(make_settings(asked)).load().pair
        assert isinstance(pair, EndpointPair)
        for name, (chat.sampler, suspect) in SERVINGS.items():
            chat.model = local if suspect is None else others[suspect]
            chat.drawn, pair.endpoint.receipts = [], Receipts()
            prompts, replies = pair.replies(range(REPLIES))
            log_ratios = np.array(
                [
                    (x.log_raw if suspect is None else served.log_likelihood(local, x))
                    - x.log_drawn
                    for x in chat.drawn
                ]
            )
            runs[name] = Run(replies, (1 - np.exp(log_ratios.clip(max=0))).tolist())
    return pair, prompts, runs


def one_run(
    models: Sequence[Any], mmd: Callable[..., bool], seed: int, whole: bool
) -> dict[str, Run]:
    """Unless the `whole` run is wanted, a serving's replies are read only until it is found."""
    pair, prompts, runs = buy(models, seed)
    rng, twice = np.random.default_rng([3, seed]), np.repeat(prompts, SAMPLES).tolist()
    samples = list(map(pair.form.of_tokens, pair.local.write(twice, LENGTH, rng.spawn(len(twice)))))
    for run in runs.values():
        run.mmd_found = mmd((prompts, run.replies), (twice, samples))

    def reading(numbers: list[int], prompts: list[int], texts: list[Text]) -> Readings:
        suspects = [pair.suspects[i] for i in numbers]
        return read(pair.local, suspects, prompts, texts, LENGTH, rng.spawn(len(texts)))

    for start in range(0, REPLIES, BATCH):
        theirs, ours = (
            slice(start, start + BATCH),
            slice(SAMPLES * start, SAMPLES * (start + BATCH)),
        )
        going_on = [x for x, run in runs.items() if whole or not judged(run.trials).low]
        suspects = [i for x in going_on if (i := SERVINGS[x].suspect) is not None]
        shared = reading(suspects, twice[ours], samples[ours])
        for name in going_on:
            own = [i for i in suspects if i == SERVINGS[name].suspect]
            replies = reading(own, prompts[theirs], runs[name].replies[theirs])
            kept = [True] * len(guesses(0)) + [i in own for i in suspects]
            runs[name].trials.append(
                side_by_side(replies, replace(shared, log_ratios=shared.log_ratios[:, kept]))
            )
    return runs


def side_by_side(replies: Readings, samples: Readings) -> Trials:
    columns = zip(vars(replies).values(), vars(samples).values(), strict=True)
    return Trials(
        *(np.hstack([x[:, None], y.reshape(len(x), -1, *x.shape[1:])]) for x, y in columns)
    )


def judged(trials: Sequence[Trials]) -> Low:
    suspects = trials[0].log_ratios.shape[-1] - len(guesses(0)) if trials else 0
    low = Low(Judge(served.STOP + 1, suspects), Goal(0, DELTA, sys.maxsize, sys.maxsize))
    for some in trials:
        low.take(some)
    return low


def peers_test(checkout: Path) -> Callable[..., bool]:
    """Its Hamming kernel on characters, as it advises where the tokens are not known."""
    package = sys.modules["model_equality_testing"] = ModuleType("model_equality_testing")
    package.__path__ = [str(checkout / "model_equality_testing/src")]
    from model_equality_testing import algorithm, distribution

    def differ(*sides: tuple[list[int], list[Text]]) -> bool:
        width = max(len(x.text) for _, texts in sides for x in texts)
        first, second = (
            distribution.CompletionSample(
                torch.tensor(prompts),
                torch.tensor([[*map(ord, x.text), *[-1] * (width - len(x.text))] for x in texts]),
                len(served.PROMPTS),
            )
            for prompts, texts in sides
        )
        torch.manual_seed(0)
        p, _ = algorithm.run_two_sample_test(first, second, stat_type="mmd_hamming", b=PERMUTATIONS)
        return p <= DELTA

    return differ


def row(name: str, runs: Sequence[Run]) -> list[object]:
    distances = [x for run in runs for x in run.distances]
    histories = (judged(run.trials).history for run in runs)
    taken = [next((count for count, _, low, _ in x if low), np.inf) for x in histories]
    long = (runs[end - IN_A_ROW : end] for end in range(IN_A_ROW, len(runs) + 1, IN_A_ROW))
    lows = [judged([x for run in some for x in run.trials]).low for some in long]
    return [
        name,
        f"{np.mean(distances):.2f} ± {np.std(distances) / len(distances) ** 0.5:.2f}",
        ", ".join(f"{low:.2f}" for low in lows),
        f"{np.isfinite(taken).sum()} of {len(runs)}",
        f"{np.median(taken):.0f}",
        f"{sum(run.mmd_found for run in runs)} of {len(runs)}",
    ]


def networks() -> list[Any]:
    local = served.network()
    return [local, gpt2.in_4_bits(local), served.network(gpt2.TEACHER)]


def main(peer: Path, runs: int) -> None:
    models, mmd, whole = networks(), peers_test(peer), runs - runs % IN_A_ROW
    found = [one_run(models, mmd, seed, seed < whole) for seed in range(runs)]
    header = [
        "served",
        "distance",
        "`low` at 300",
        "found within 50",
        "median replies",
        "MMD at 50",
    ]
    print_table(header, [row(name, [run[name] for run in found]) for name in SERVINGS])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", type=Path, required=True)
    parser.add_argument("--runs", type=int, default=10)
    main(**vars(parser.parse_args()))
