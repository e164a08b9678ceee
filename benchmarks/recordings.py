"""A recording of SmolLM2 in place of the model: its size, and the cost of ±0.02 either way.

python -m benchmarks.recordings [int8] [lora]
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.commands import command, comparison, interval
from benchmarks.common import print_machine, print_table
from tests.support import smollm
from tests.support.prompts import PROMPT

WORK = [f"prompt={PROMPT}", "chat=true", "length=32", "stop=none"]
SEQUENCES = 1000
CANDIDATES = {"int8": smollm.int8, "lora": smollm.lora}


def main(names: list[str]) -> None:
    print_machine()
    with TemporaryDirectory() as folder:
        places = f"reference.path={smollm.base()}", f"output={folder}"
        cost = command(["record", *places, f"sequences={SEQUENCES}", *WORK])
        size = sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())
        row = [SEQUENCES, size / 1e6, cost.seconds, cost.peak_gb]
        print_table(["recorded", "MB", "seconds", "peak GB"], [row])
        rows = []
        for name in names or CANDIDATES:
            for way, reference in (("live", smollm.base()), ("recorded", folder)):
                result, cost = comparison(reference, CANDIDATES[name](), *WORK)
                spent = result.sequences, result.seconds, cost.peak_gb
                rows.append([name, way, interval(result), *spent])
    print_table(["candidate", "reference", "distance", "sequences", "seconds", "peak GB"], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
