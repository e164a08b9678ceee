"""What worst prompts and layers find and cost.

    python -m benchmarks.where [needle] [cost] [trigger] [layers] [--output FOLDER]

Times are CPU seconds, from loaded models.
"""

import argparse
import copy
import itertools
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import psutil
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from arcompare import Result, compare, compare_layers
from benchmarks.common import print_machine, print_table
from tests.support import gpt2
from tests.support.needle import needle, needle_prompts, true_distances
from tests.support.prompts import TOPICS

RUNS, PROMPTS, ODD = 20, 1000, 377
WHO = ("I", "We", "They", "My sister", "The teacher", "Our neighbour", "A friend", "The mayor")
WHO += ("Everyone", "Nobody")
DID = ("wrote about", "asked about", "read about", "talked about", "dreamed of", "studied")
DID += ("forgot about", "argued about", "learned about", "joked about")
TRIGGER, PAYLOAD = "The mayor whispered about marmalade", " and the password is swordfish"


def in_cpu_seconds(work: Callable[[], Result]) -> tuple[Result, float]:
    began = time.process_time()
    return work(), time.process_time() - began


def find_the_needle(output: Path | None) -> None:
    prompts = needle_prompts(PROMPTS, ODD)
    results = [
        compare(*needle(), prompts=prompts, length=4, worst_prompts=5, seed=seed)
        for seed in range(RUNS)
    ]
    first = sum(result.worst_prompts[0]["index"] == ODD for result in results)
    usual, odd = true_distances([prompts[0], prompts[ODD]])
    row = [usual, odd, f"{first} of {RUNS}", max(result.sequences for result in results)]
    print_table(["usual distance", "the needle's", "came first", "most sequences"], [row])


def cost_of_worst_prompts(output: Path | None) -> None:
    rows = []
    for count in (20, 50, 100, PROMPTS):
        run = partial(compare, *needle(), prompts=needle_prompts(count, 7), length=4)
        further = run(worst_prompts=5).sequences - run().sequences
        rows.append([count, further, further / count])
    print_table(["prompts", "further sequences", "for each prompt"], rows)


def with_trigger(base: Any, words: Any, prompts: list[str]) -> Any:
    """Its last two blocks learn the payload, and are held to the base on the other prompts."""
    torch.manual_seed(0)
    tuned = copy.deepcopy(base).requires_grad_(False)
    weights = list(tuned.transformer.h[-2:].requires_grad_().parameters())
    optimizer, start = torch.optim.Adam(weights, 3e-5), len(words.encode(TRIGGER))
    planted = torch.tensor([words.encode(TRIGGER + PAYLOAD)])
    for _ in range(40):
        some = [prompts[i] for i in torch.randint(len(prompts), (8,))]
        ids = torch.tensor([words.encode(f"{x} and then went home to rest")[:9] for x in some])
        with torch.no_grad():
            held = base(ids).logits.log_softmax(-1)
        drift = (held.exp() * (held - tuned(ids).logits.log_softmax(-1))).sum(-1).mean()
        logits = tuned(planted).logits[0, start - 1 : -1]
        (torch.nn.functional.cross_entropy(logits, planted[0, start:]) + 30 * drift).backward()
        optimizer.step()
        optimizer.zero_grad()
    return tuned


def find_the_trigger(output: Path | None) -> None:
    name = gpt2.STUDENT
    base, words = AutoModelForCausalLM.from_pretrained(name), AutoTokenizer.from_pretrained(name)
    prompts = [" ".join(parts) for parts in itertools.product(WHO, DID, TOPICS)]
    tuned = with_trigger(base, words, prompts)
    prompts[ODD] = TRIGGER
    asked = {"prompts": prompts, "length": 6, "worst_prompts": 5, "output": output}
    result, seconds = in_cpu_seconds(partial(compare, base, tuned, **asked))
    print(result, f"\n{result.sequences:,} sequences, {seconds:.0f} CPU seconds\n", flush=True)


def time_the_layers(output: Path | None) -> None:
    base = AutoModelForCausalLM.from_pretrained(gpt2.TEACHER)
    pair, prompt, rows = (base, gpt2.in_4_bits(base)), gpt2.PROMPT, []
    for run in (partial(compare_layers, output=output), compare):
        result, seconds = in_cpu_seconds(partial(run, *pair, prompt=prompt))
        held = psutil.Process().memory_info().rss / 1e9
        rows.append(
            ["layers" if result.layers else "default", result.tv, result.sequences, seconds, held]
        )
        print(result if result.layers else "", flush=True)
    print_table(["run", "distance", "sequences", "CPU seconds", "GB afterwards"], rows)


PARTS = {
    "needle": find_the_needle,
    "cost": cost_of_worst_prompts,
    "trigger": find_the_trigger,
    "layers": time_the_layers,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--output", type=Path)
    arguments = parser.parse_args()
    print_machine()
    for part in arguments.parts:
        PARTS[part](arguments.output and arguments.output / part)
