"""The sequences that a behaviour's shift takes, against sampling each model separately.

    python -m benchmarks.behaviours

Both stop at ±0.1 by the same confidence sequence. Sampled separately, the probabilities go unused,
and each sequence counts only for the model that drew it.
"""

from statistics import median

from benchmarks.common import print_table
from tests.support.shift_cost import CANDIDATES, pair_with, sequences

SEEDS = 5


def main() -> None:
    rows = []
    for name, candidate in CANDIDATES.items():
        loaded = pair_with(candidate)
        ours, apart = (median(sequences(loaded, x, s) for s in range(SEEDS)) for x in (True, False))
        rows.append([name, ours, apart, apart / ours])
    print_table(["pair", "sequences", "sampled separately", "times fewer"], rows)


if __name__ == "__main__":
    main()
