"""`max_shift` has two ways to pass: by the shift's own interval, and by the distance's."""

from arcompare import Markov, compare
from benchmarks.calibrations import Check
from tests.support.cases import Claim

MAX_SHIFT, SHIFT = 0.1, 0.101


def what_a_pass_claims(seed: int) -> list[Claim]:
    """The shift is the whole distance. Sampled sides make both intervals as noisy as they get."""
    pair = (Markov([1 - heads, heads], [[0.5, 0.5]] * 2) for heads in (0.5, 0.5 + SHIFT))
    asked = {"behaviours": {"heads": "^1"}, "max_shift": MAX_SHIFT, "access": "samples"}
    result = compare(*pair, length=1, epsilon=0.1, seed=seed, **asked)
    (own,) = result.behaviours
    high = MAX_SHIFT if result.gate == "passed" else own["high"]
    return [(min(own["shift"], high), 0, high)]


CASES = {"a shift just past its gate": Check(what_a_pass_claims, lambda: [SHIFT], cost=10)}
