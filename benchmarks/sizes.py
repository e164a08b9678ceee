"""Time and memory at real sizes, alone or beside a release, each job in a fresh process.

    python -m benchmarks.sizes [--release CHECKOUT] [row ...]

The pair is SmolLM2-135M against its int8 copy, and every sequence runs to its full length.
"""

import argparse
import itertools
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from transformers import AutoModelForCausalLM, AutoTokenizer

from benchmarks import baseline
from benchmarks.common import print_machine, print_table, timed
from benchmarks.trees import HERE, Cost, Tree
from tests.support import gemma, smollm
from tests.support.prompts import PROMPT, PROMPTS

OPEN_END = " Here is a story. Once upon a time, there"
BUNDLED, TEN_WORDS = ("bundled:base", "bundled:tuned"), "my love is the king of a fair and noble"
SMALL_JOB = {"sequences": 32, "length": 8, "prompt": 100, "prompts": 3}

Figures = Iterator[tuple[str, float]]


class Sized(Tree):
    def fixed_job(self, prompts: list[list[int]], sequences: int, length: int) -> Cost:
        """The precision is out of reach, so that just so many sequences are drawn."""
        return self.job(prompts=prompts, length=length, max_sequences=sequences, epsilon=0.002)

    def prompt(self, tokens: int, seed: int = 0) -> list[int]:
        """Shuffled sentences. All end alike, so that their rows fork about as often."""
        text = " ".join(np.random.default_rng(seed).choice(PROMPTS, tokens)) + OPEN_END
        return self.encode(text)[-tokens:]

    def encode(self, text: str) -> list[int]:
        return _tokenizer(self.pair[0]).encode(text, add_special_tokens=False, verbose=False)


def long_prompt(tree: Sized) -> Figures:
    short, long = (tree.fixed_job([tree.prompt(tokens)], 128, 16) for tokens in (30, 1500))
    yield "128 sequences of 16 tokens after 30 tokens, seconds", short.drawing
    yield "after 1,500 tokens, seconds", long.drawing
    yield "the second over the first", long.drawing / short.drawing
    yield "peak GB of the second", long.peak


def common_start(tree: Sized) -> Figures:
    start = tree.prompt(1500)
    cost = tree.fixed_job([start + tree.encode(f" {text}") for text in PROMPTS], 128, 16)
    yield "128 sequences after 50 prompts with 1,500 tokens in common, seconds", cost.drawing
    yield "its peak GB", cost.peak


def precision(tree: Sized) -> Figures:
    cost = tree.job(prompts=[PROMPT], chat=True, length=32, epsilon=0.02)
    yield "from loaded models to the first draw, seconds", cost.setup
    yield "from loaded models to ±0.02 at 32 tokens, seconds", cost.seconds
    yield "its sequences", cost.sequences


def from_folders(tree: Sized) -> Figures:
    cost = tree.job(loaded=False, prompts=[PROMPT], chat=True, length=24, epsilon=0.05)
    yield "from folders to ±0.05 at 24 tokens, seconds", cost.seconds
    yield "times faster than generate-then-score", _baseline_seconds(tree.pair) / cost.seconds


def gemma_setup(tree: Sized) -> Figures:
    cost = tree.job([gemma.base()] * 2, draws=False, prompts=[PROMPT])
    yield "from two loaded copies of Gemma 3 270M to the first draw, seconds", cost.setup


def gguf_setup(tree: Sized) -> Figures:
    cost = tree.job([smollm.gguf()] * 2, loaded=False, draws=False, prompts=[PROMPT])
    yield "from a GGUF file to the first draw, seconds", cost.setup


def growth(tree: Sized) -> Figures:
    def cost(sequences: int, length: int, prompt: int, prompts: int) -> Cost:
        return tree.fixed_job([tree.prompt(prompt, i) for i in range(prompts)], sequences, length)

    small = cost(**SMALL_JOB)
    job = "{sequences} sequences of {length} tokens after {prompts} prompts of {prompt}"
    yield f"{job.format(**SMALL_JOB)}, seconds", small.drawing
    yield "its peak GB", small.peak
    for size, name in (("length", "length"), ("prompt", "prompts' length"), ("prompts", "prompts")):
        large = cost(**SMALL_JOB | {size: 10 * SMALL_JOB[size]})
        yield f"ten times the {name}: times the time", large.drawing / small.drawing
        yield f"ten times the {name}: peak GB", large.peak


def many_prompts(tree: Sized) -> Figures:
    """On the bundled models, which are so small that the sums between draws show."""
    texts = [" ".join(words) for words in itertools.product(TEN_WORDS.split(), repeat=3)]

    def a_sequence(prompts: list[str], seed: int) -> float:
        cost = tree.job(BUNDLED, loaded=False, prompts=prompts, length=128, seed=seed)
        return cost.drawing / cost.sequences

    one, many = np.mean([[a_sequence(x, seed) for x in (texts[:1], texts)] for seed in range(4)], 0)
    yield "128 tokens of the bundled models after one prompt, seconds a sequence", one
    yield "after 1,000 prompts, times that", many / one


ROWS: dict[str, Callable[[Sized], Figures]] = {
    "prompt": long_prompt,
    "precision": precision,
    "folders": from_folders,
    "gemma": gemma_setup,
    "gguf": gguf_setup,
    "common": common_start,
    "growth": growth,
    "prompts": many_prompts,
}


@cache
def _tokenizer(folder: Path) -> Any:
    return AutoTokenizer.from_pretrained(folder)


@cache
def _baseline_seconds(pair: tuple[Path, Path]) -> float:
    """Loading, and one batch scaled up to Hoeffding's count."""
    AutoModelForCausalLM.from_pretrained(pair[0])  # for the imports, which no job counts either
    (p, q), loading = timed(lambda: [AutoModelForCausalLM.from_pretrained(x) for x in pair])
    tokenizer = _tokenizer(pair[0])
    texts = baseline.chat_texts(tokenizer, [PROMPT]) * baseline.BATCH
    seconds = timed(lambda: baseline.values(p, q, tokenizer, texts, 24))[1]
    return loading + seconds / baseline.BATCH * baseline.hoeffding(0.05)


def measure(row: str, tree: Sized) -> dict[str, float]:
    """A job that fails, as for want of memory, leaves its cells empty."""
    figures: dict[str, float] = {}
    try:
        figures.update(ROWS[row](tree))
    except ChildProcessError as failure:
        print(f"{row} failed in {tree.root}, with {failure}", file=sys.stderr)
    return figures


def main(rows: list[str], release: Path | None, pair: list[Path] | None) -> int:
    print_machine()
    first, second = pair or (smollm.base(), smollm.int8())
    roots = {"the release": release, "this tree": HERE.parent}
    trees = {name: Sized(root.resolve(), (first, second)) for name, root in roots.items() if root}
    complete = True
    for row in rows or ROWS:
        columns = [measure(row, tree) for tree in trees.values()]
        names = max(columns, key=len)
        print_table([row, *trees], [[x, *(own.get(x, "") for own in columns)] for x in names])
        complete &= bool(names) and all(len(own) == len(names) for own in columns)
    return int(not complete)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="row", help=f"of {', '.join(ROWS)}; or all")
    parser.add_argument("--release", type=Path)
    parser.add_argument("--pair", type=Path, nargs=2, help="two folders of chat models")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(ROWS):
        parser.error(f"no such row: {', '.join(unknown)}")
    sys.exit(main(**vars(arguments)))
