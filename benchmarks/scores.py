"""The time and memory that `compare_scores` takes at the size of an RL step.

python -m benchmarks.scores [ROWS STEPS]
"""

import math
import resource
import sys
import time

import torch

from arcompare import compare_scores
from benchmarks.common import print_machine, print_table

SPREAD = 0.02  # of each token's log-ratio


def main(rows: int = 8192, steps: int = 4096) -> None:
    torch.manual_seed(0)
    drawn = torch.empty(rows, steps).exponential_().neg_().sub_(0.2)
    other = torch.empty(rows, steps).normal_(-(SPREAD**2) / 2, SPREAD).add_(drawn)
    mask = torch.ones(rows, steps, dtype=torch.int64)
    began = time.process_time()
    result = compare_scores(drawn, other, mask)
    seconds = time.process_time() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    given = sum(x.nbytes for x in (drawn, other, mask))
    truth = math.erf(SPREAD * math.sqrt(steps / 8))
    print_machine()
    print_table(
        ["rows", "steps", "CPU seconds", "peak GB", "inputs' GB", "truth", "low", "high"],
        [[rows, steps, seconds, peak / 1e9, given / 1e9, truth, result.low, result.high]],
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
