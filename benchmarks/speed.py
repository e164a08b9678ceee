"""Time to ±0.02 at 32 tokens after one prompt, beside a release and a peer, on the same work.

    python -m benchmarks.speed --peer CHECKOUT --release CHECKOUT [pair ...]

The peer is XunZhiyang/llm-tv-estimation. Every side gets loaded models and draws all 32 tokens,
since the peer does not stop at an end token. Our time is the whole of `compare`, set-up included;
the peer has no set-up. It is timed on a few batches and scaled up to the count at which 1.96 of its
standard errors are 0.02. That interval has no guarantee.
"""

import argparse
import math
import runpy
from collections.abc import Callable
from pathlib import Path
from statistics import NormalDist, fmean
from typing import Any

import numpy as np
import torch
from torch import nn
from transformers import AutoModelForCausalLM, AutoTokenizer
from transformers.pytorch_utils import Conv1D

from arcompare.oracles.lm import onednn
from benchmarks.baseline import BATCH, DELTA, chat_texts
from benchmarks.common import print_machine, print_table, timed
from benchmarks.trees import HERE, Tree
from tests.support import gpt2, smollm
from tests.support.prompts import PROMPT

LENGTH, EPSILON = 32, 0.02
Models = tuple[Path | str, Path | str]
PAIRS: dict[str, Callable[[], Models]] = {
    "distilgpt2": lambda: (gpt2.TEACHER, gpt2.STUDENT),
    "gpt2-int8": lambda: (gpt2.TEACHER, gpt2.int8()),
    "smollm2-int8": lambda: (smollm.base(), smollm.int8()),
}
ROWS, ROUNDS = 192, 5  # of the bare products


def bare_seconds_a_token(model: nn.Module) -> float:
    """A dense model's packed products with nothing between them, at their best in a few rounds."""
    layers = [x for x in model.modules() if isinstance(x, nn.Linear | Conv1D)]
    packed = [onednn.pack(x.weight.T if isinstance(x, Conv1D) else x.weight) for x in layers]
    inputs = [torch.randn(ROWS, weight.shape[1]) for weight in packed]

    def multiply() -> None:
        for weight, rows in zip(packed, inputs, strict=True):
            onednn.linear(weight, None, rows)

    return min(timed(multiply)[1] for _ in range(ROUNDS)) / ROWS


def normal_count(values: list[float]) -> tuple[float, float]:
    """The draws that a normal interval takes for ±ε, and the standard error of that count."""
    z = NormalDist().inv_cdf(1 - DELTA / 2)
    squares = (z / EPSILON * (values - np.mean(values))) ** 2
    return squares.sum() / (len(values) - 1), squares.std() / math.sqrt(len(values))


def measure(pair: Models, peer: Any, release: Path, seeds: int, batches: int) -> dict[str, object]:
    models = [AutoModelForCausalLM.from_pretrained(name) for name in pair]
    tokenizer, _ = (AutoTokenizer.from_pretrained(name) for name in pair)  # for the jobs too
    chat = bool(tokenizer.chat_template)
    prompt = PROMPT if chat else gpt2.PROMPT
    asked = {"prompt": prompt, "chat": chat, "length": LENGTH, "epsilon": EPSILON}
    trees = [Tree(root.resolve(), pair) for root in (HERE.parent, release)]
    by_seed = [[tree.job(**asked, seed=seed) for tree in trees] for seed in range(seeds)]
    ours, released = zip(*by_seed, strict=True)
    seconds, released_seconds = (fmean(x.seconds for x in costs) for costs in (ours, released))

    bare = sum(map(bare_seconds_a_token, models))
    text = chat_texts(tokenizer, [prompt])[0] if chat else prompt
    torch.manual_seed(0)
    found, took = timed(lambda: peer(*models, tokenizer, text, batches * BATCH, LENGTH))
    count, doubt = normal_count(found["samples"])
    peer_seconds = took / found["N"] * count
    return {
        "distance": fmean(x.distance for x in ours),
        "distance by the peer": found["tv"],
        "sequences": round(fmean(x.sequences for x in ours)),
        "seconds": seconds,
        "of which set-up": fmean(x.setup for x in ours),
        "bare products over that": bare * fmean(x.tokens for x in ours) / seconds,
        "peer's sequences": f"{count:.0f} ± {doubt:.0f}",
        "peer's seconds": round(peer_seconds),
        "times faster than the peer": peer_seconds / seconds,
        "release's sequences": round(fmean(x.sequences for x in released)),
        "release's seconds": released_seconds,
        "bare products over those": bare * fmean(x.tokens for x in released) / released_seconds,
        "release's times faster than the peer": peer_seconds / released_seconds,
        "times faster than the release": released_seconds / seconds,
    }


def main(pairs: list[str], peer: Path, **how: Any) -> None:
    print_machine()
    estimate = runpy.run_path(str(peer / "experiments/tv_estimate.py"))["estimate_tv_v2"]
    for name in pairs or PAIRS:
        print_table(["", name], list(measure(PAIRS[name](), estimate, **how).items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pairs", nargs="*", metavar="pair", help=f"of {', '.join(PAIRS)}")
    parser.add_argument("--peer", type=Path, required=True)
    parser.add_argument("--release", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--batches", type=int, default=4, help="of the peer")
    arguments = parser.parse_args()
    if unknown := set(arguments.pairs) - set(PAIRS):
        parser.error(f"no such pair: {', '.join(unknown)}")
    main(**vars(arguments))
