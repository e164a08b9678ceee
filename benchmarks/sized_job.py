"""One job of `benchmarks.trees`, in a fresh process, on whichever tree is first on the path.

It uses only what the release has too. Imports come before the clock starts.
"""

import json
import resource
import sys
import time
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from transformers import AutoModelForCausalLM, LlamaForCausalLM  # noqa: F401

import arcompare
from arcompare.execution.local import Stage

import_module("arcompare.runs.comparison" if find_spec("arcompare.runs") else "arcompare.run")


class FirstDraw(BaseException):
    """Ends a job that measures set-up alone."""


def peak_bytes() -> int:
    """On Linux, `getrusage` would count the peak of the process that started this one."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def run(models: list[Any], loaded: bool, draws: bool, settings: dict[str, Any]) -> dict[str, Any]:
    if loaded:
        models = [AutoModelForCausalLM.from_pretrained(path) for path in models]
        for weight in (weight for model in models for weight in model.parameters()):
            weight.sum()  # mapped weights are read on first use
    batches, make = [], Stage.run

    def noted(*given: Any) -> Any:
        batches.append(time.perf_counter())
        if not draws:
            raise FirstDraw
        return make(*given)

    Stage.run = noted
    began, found = time.perf_counter(), (0, 0, 0.0)
    with suppress(FirstDraw):
        result = arcompare.compare(*models, **settings)
        found = result.sequences, result.queries, result.tv
    ended = time.perf_counter()
    return {
        "tree": arcompare.__path__[0],
        "setup": batches[0] - began,
        "drawing": ended - batches[0],
        "peak": peak_bytes() / 1e9,
        **dict(zip(("sequences", "tokens", "distance"), found, strict=True)),
    }


if __name__ == "__main__":
    print(json.dumps(run(**json.load(sys.stdin))))
