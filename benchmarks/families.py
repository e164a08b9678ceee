"""Every family of the installed transformers, shrunk, against plain uncached passes.

python -m benchmarks.families [family ...]    # exits 1 if one is wrong or crashes

One that takes inputs is named as text:t5, audio:whisper or image:llava, and "inputs" is all those.
"""

import math
import multiprocessing
import resource
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from logging import getLogger
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np
import torch
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES
from transformers.utils import logging

from arcompare import InputError, compare
from arcompare.errors import first_line
from arcompare.oracles.lm import onednn
from arcompare.oracles.lm.model import CausalLM
from benchmarks.common import print_machine, print_table
from tests import tiny
from tests.support import input_families
from tests.support.products import fast_share
from tests.support.shrinking import PROMPTS, WIDTH, plain, shrunk_pair

LENGTH, STEPS = 2, 6
TOLERANCE = 1e-3  # in a log-probability; a tenth of that in the distance
CPU_SECONDS, WALL_SECONDS, MOST_BYTES = 60, 600, 4 * 2**30  # for one family
CUT_SHORT = "it ran out of time or memory"
PRELOADED = [
    "tests.support.input_families",
    "arcompare.runs.comparison",
    "arcompare.pairing.in_tokens",
]


class Verdict(NamedTuple):
    word: str
    detail: str
    fast_share: float | None = None  # of a causal LM's products, through oneDNN


def plain_distance(models: tuple[Any, Any], prompt: tuple[int, ...]) -> float:
    p, q = (
        torch.stack([plain(model, (*prompt, x)) + plain(model, prompt)[x] for x in range(WIDTH)])
        for model in models
    )
    return (p.exp() - q.exp()).abs().sum().item() / 2


def errors(models: tuple[Any, Any], oracle: CausalLM) -> Iterator[tuple[str, float]]:
    """Each way of using the engine, with its error as a share of what is allowed."""
    prompts = [list(prompt) for prompt in PROMPTS]
    work = {"prompts": prompts, "length": LENGTH, "stop": "none", "estimator": "exact"}
    distance = compare(*map(tiny.side, models), **work).tv
    expected = np.mean([plain_distance(models, prompt) for prompt in PROMPTS])
    yield "the exact distance", abs(distance - expected) / (TOLERANCE / 10)

    # Two rows a prompt, which fork after a token. Some of them stop early.
    starts = PROMPTS * 2
    tokens = np.random.default_rng(0).integers(WIDTH, size=(len(starts), STEPS))
    tokens[len(PROMPTS) :, 0] = tokens[: len(PROMPTS), 0]
    tokens[::3, 3:] = -1
    wanted = np.zeros(tokens.shape)
    for row, t in np.argwhere(tokens >= 0):
        wanted[row, t] = plain(models[0], (*starts[row], *tokens[row, :t].tolist()))[tokens[row, t]]
    yield "cached decoding", np.abs(oracle.score(starts, tokens) - wanted).max() / TOLERANCE

    whole = np.zeros(tokens.shape)
    for rows, steps, log_probs in oracle.teacher_forced(starts, tokens):
        whole[rows, steps] = log_probs.numpy()[range(len(rows)), tokens[rows, steps]]
    yield "whole sequences", np.abs(whole - wanted).max() / TOLERANCE


def judge(models: Any, family: str) -> Verdict:
    oracle: Any
    try:
        if isinstance(models, input_families.Case):
            oracle = input_families.oracle_of(models, family)
            found = ((use, x / TOLERANCE) for use, x in input_families.errors(models, oracle))
        else:
            found = errors(models, oracle := CausalLM(models[0], family))
        for use, error in found:
            if not error <= 1:
                return Verdict(
                    "wrong", f"{use}, by {error:.3g} times the tolerance ({oracle.path})"
                )
        share = fast_share(oracle) if isinstance(oracle, CausalLM) else None
    except InputError as refusal:
        return Verdict("refused", str(refusal))
    except Exception as failure:
        return Verdict("crashed", first_line(failure))
    return Verdict(f"right, {oracle.path}", "; ".join(oracle.notices), share)


def try_family(family: str, verdicts: Connection) -> None:
    """Each verdict that is sent stands if the process gets no further."""
    resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS, CPU_SECONDS))
    if sys.platform == "linux":
        resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    torch.set_num_threads(1)
    onednn.SMALLEST = 1  # so that shrunk layers run as large ones do
    logging.set_verbosity(logging.CRITICAL)
    warnings.simplefilter("ignore")
    getLogger("arcompare").disabled = True
    verdicts.send(("would not shrink", CUT_SHORT))
    try:
        with_inputs = ":" in family
        models = (
            input_families.shrunk_case(family) if with_inputs else shrunk_pair(family, PROMPTS[-1])
        )
    except InputError as refusal:
        verdicts.send(("refused", str(refusal)))
        return
    except Exception as failure:
        verdicts.send(("would not shrink", first_line(failure)))
        return
    verdicts.send(("crashed", CUT_SHORT))
    verdicts.send(judge(models, family))


def within_limits(family: str) -> Verdict:
    """In a process of its own, since a config that has not shrunk may fill the machine."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    reading, writing = context.Pipe(duplex=False)
    process = context.Process(target=try_family, args=(family, writing))
    process.start()
    writing.close()
    process.join(WALL_SECONDS)
    process.kill()
    verdict = Verdict("crashed", "its process did not start")
    with suppress(EOFError):
        while True:
            verdict = Verdict(*reading.recv())
    return verdict


def main(families: list[str]) -> int:
    print_machine()
    by_verdict, by_share = defaultdict(list), defaultdict(list)
    for family in families:
        verdict, detail, share = within_limits(family)
        by_verdict[verdict].append(family)
        if share is not None:
            by_share[f"{math.floor(100 * share):3}%"].append(family)
        print(f"{family}: {verdict}. {detail}", file=sys.stderr, flush=True)
    for heading, groups in (("verdict", by_verdict), ("products through oneDNN", by_share)):
        rows = [[group, len(names), ", ".join(names)] for group, names in groups.items()]
        print_table([heading, "count", "families"], sorted(rows))
    return int("wrong" in by_verdict or "crashed" in by_verdict)


if __name__ == "__main__":
    named = sys.argv[1:] or [*MODEL_FOR_CAUSAL_LM_MAPPING_NAMES, "inputs"]
    sys.exit(
        main(
            [x for name in named for x in (input_families.FAMILIES if name == "inputs" else [name])]
        )
    )
