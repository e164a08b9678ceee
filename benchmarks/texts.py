"""The distance in bytes between real models: two tokenizers, and a close pair beside tokens.

python -m benchmarks.texts
"""

from benchmarks.commands import comparison, interval
from benchmarks.common import print_machine, print_table
from tests.support import gemma, smollm

SETTINGS = ["prompt=The sky is blue because", "epsilon=0.05"]
CONSTANTS = ("own_passes", "other_passes", "misses")


def main() -> None:
    print_machine()
    jobs = [
        ("Gemma 3 270M", gemma.base(), 64, "bytes"),
        ("int8", smollm.int8(), 64, "bytes"),
        ("int8", smollm.int8(), 14, "tokens"),  # about as much text
    ]
    rows = []
    for name, candidate, length, unit in jobs:
        asked = f"length={length}", f"unit={unit}"
        result, cost = comparison(smollm.base(), candidate, *SETTINGS, *asked)
        life = result.half_life
        life = f"{life['value']:.1f} (from {life['low']:.1f})" if life["value"] else f"> {length}"
        spent = result.sequences, result.seconds, cost.peak_gb
        beams = (result.constants.get(key, "") for key in CONSTANTS)
        rows.append([name, f"{length} {unit}", interval(result), life, *spent, *beams])
    header = ["against", "length", "distance", "half-life", "sequences", "seconds", "peak GB"]
    print_table([*header, *(key.replace("_", " ") for key in CONSTANTS)], rows)


if __name__ == "__main__":
    main()
