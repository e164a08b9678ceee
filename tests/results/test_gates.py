"""The one function that gives verdicts."""

import itertools

import pytest

from arcompare.estimators.caveats import PROVED, assuming, lacking
from arcompare.results.gates import Bounds, together, verdict


def one(low, high, caveats=PROVED, name=None, converged=True):
    return Bounds(low, high, caveats, converged, name)


@pytest.mark.parametrize(
    ("bounds", "said"),
    [
        (one(0, 0.1), "passed. The distance is at most 0.1."),
        (one(0, 0.03121), "passed. The distance is at most 0.0313."),
        (one(0, 0, assuming("a", "b")), "passed. The distance is at most 0, if a, and if b."),
        (one(0, 0.05, lacking("c")), "undecided. The interval is under the threshold, but c."),
        (one(0.1, 1, lacking("c")), "undecided. The interval holds the threshold, and c."),
        (one(0, 0.2, converged=False), "undecided. The interval holds the threshold."),
        (
            one(0, 0.2),
            "undecided. The interval holds the threshold; a smaller epsilon may decide.",
        ),
        (one(0.1239, 1, lacking("c")), "failed. The distance is at least 0.123."),
    ],
)
def test_a_verdict_and_its_reason(bounds, said):
    found = verdict("max_tv", 0.1, [bounds])
    assert (found.gate, found.because) == (said.split(".")[0], f"Gate max_tv=0.1: {said}")


def test_one_interval_that_does_not_pass_keeps_all_from_passing():
    kinds = {"passed": one(0, 0.1), "undecided": one(0, 0, lacking("c")), "failed": one(0.2, 1)}
    for some in itertools.product(kinds, repeat=3):
        found = verdict("max_group_tv", 0.1, [kinds[x] for x in some])
        worst = "failed" if "failed" in some else "undecided" if "undecided" in some else "passed"
        assert (found.gate, found.each) == (worst, list(some))


def test_a_bound_that_is_no_number_does_not_pass():
    assert verdict("max_tv", 0.1, [one(0, float("nan"))]).gate == "undecided"


def test_each_gate_has_its_line():
    groups = [one(0, 0.1, name="a"), one(0.3, 1, name="b\n"), one(0.4, 1, name="c")]
    verdicts = [
        verdict("max_tv", 0.1, [one(0, 0.1)]),
        verdict("max_shift", None, [one(1, 1)]),
        verdict("max_group_tv", 0.2, groups),
    ]
    assert together(verdicts) == {
        "gate": "failed",
        "gate_because": "Gate max_tv=0.1: passed. The distance is at most 0.1.\n"
        "Gate max_group_tv=0.2: failed, in 'b\\n', 'c'. The largest distance is at least 0.4.",
    }
    assert together([None]) == {}
