"""The decoding engine on SmolLM2-135M: what each lever is worth, and peak memory.

python -m benchmarks.engine [speed] [memory]
"""

import multiprocessing
import resource
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import psutil

from arcompare.estimators.protocols import Task
from arcompare.estimators.ratio import two_sided
from arcompare.execution.local import LocalRunner, Stage
from arcompare.oracles.lm.engine import PACK_FROM
from arcompare.oracles.lm.onednn import Matmuls
from arcompare.pairing.loaded import LoadedPair
from arcompare.runs.planning import make_plan
from arcompare.settings.checking import make_settings
from benchmarks.common import print_machine, print_table, timed
from tests.support import smollm
from tests.support.prompts import PROMPT, PROMPTS

ROWS = 128
DRAW = partial(two_sided.draw_in_step, retire_at=1 - two_sided.RETIRE_WITHIN * 0.02)
STAGE = Stage(Task("ratio", two_sided.Stepped, DRAW), 0)


def load_pair(name: str, length: int = 32, prompts: Sequence[str] = (PROMPT,)) -> LoadedPair:
    candidate = {"int8": smollm.int8, "LoRA": smollm.lora}[name]()
    work = {"prompts": list(prompts), "chat": True, "length": length, "stop": "none"}
    settings = make_settings({"reference": smollm.base(), "candidate": candidate, **work})
    return make_plan(settings).load()


def speeds(name: str, prompts: list[str]) -> list[object]:
    loaded = load_pair(name, prompts=prompts)
    models: Any = loaded.models
    runner = LocalRunner(loaded.pair, ROWS, None)
    for model in models:
        model.engine.expect(PACK_FROM)
    packed = [model.network.matmuls for model in models]

    def decode(path: str = "shared", onednn: bool = True) -> float:
        for model, own in zip(models, packed, strict=True):
            model.engine.fastest, model.network.matmuls = path, own if onednn else Matmuls()
        return timed(lambda: runner.run(STAGE, range(ROWS)))[1]

    # The first batch also pays for prompts and kernels, so the best of two rounds counts.
    rounds = [[decode(), decode(path="cached"), decode(onednn=False)] for _ in range(2)]
    tuned, *without = np.min(rounds, axis=0)
    work = f"{name}, {len(prompts)} prompt{'s' * (len(prompts) > 1)}"
    return [work, *(f"{seconds / tuned:.2f}×" for seconds in without)]


def memory(length: int, budget: float | None) -> list[object]:
    loaded = load_pair("int8", length)
    for model in loaded.models:
        model.engine.expect(PACK_FROM)
    idle, runner = psutil.Process().memory_info().rss, LocalRunner(loaded.pair, None, budget)
    runner.run(STAGE, range(runner.capacity))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return [length, budget or "default", runner.capacity, peak / 1e9, (peak - idle) / 1e9]


def main(parts: list[str]) -> None:
    print_machine()
    fresh = {"mp_context": multiprocessing.get_context("spawn"), "max_tasks_per_child": 1}
    with ProcessPoolExecutor(1, **fresh) as pool:
        if "speed" in parts:
            header = ["pair", "time with the stock cache", "time without oneDNN"]
            work = ["int8", "LoRA", "int8"], [[PROMPT], [PROMPT], PROMPTS]
            print_table(header, list(pool.map(speeds, *work)))
        if "memory" in parts:
            header = ["length", "`memory_gb`", "rows", "peak GB", "GB above the loaded models"]
            print_table(header, list(pool.map(memory, [32, 320], [None, 0.5])))


if __name__ == "__main__":
    main(sys.argv[1:] or ["speed", "memory"])
