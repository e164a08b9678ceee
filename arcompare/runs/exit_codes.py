"""How a run ended, as the command tells its caller."""

from collections.abc import Iterable

from arcompare.results.answer import Answer

DONE, FAILED, BAD_INPUT, GATE_FAILED, GATE_UNDECIDED, INTERRUPTED = 0, 1, 2, 3, 4, 130
WORST_FIRST = (INTERRUPTED, BAD_INPUT, FAILED, GATE_FAILED, GATE_UNDECIDED, DONE)
BY_ENDING = {"interrupted": INTERRUPTED, "failed": FAILED}
BY_GATE = {"failed": GATE_FAILED, "undecided": GATE_UNDECIDED}


def exit_code(result: Answer) -> int:
    return BY_ENDING.get(result.stopped) or BY_GATE.get(result.gate or "", DONE)


def worst(codes: Iterable[int]) -> int:
    return min(codes, key=WORST_FIRST.index)
