"""What an interval rests on. Whatever makes one must say so, and a verdict heeds it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Caveats:
    assumed: tuple[str, ...]  # a pass states them; each follows "if"
    unfinished: tuple[str, ...]  # they withhold a pass; each follows "but"

    def __add__(self, other: "Caveats") -> "Caveats":
        assumed, unfinished = self.assumed + other.assumed, self.unfinished + other.unfinished
        return Caveats(tuple(dict.fromkeys(assumed)), tuple(dict.fromkeys(unfinished)))


PROVED = Caveats((), ())  # the interval's proof asks for nothing that the run did not see to


def assuming(*assumptions: str) -> Caveats:
    return Caveats(assumptions, ())


def lacking(*reasons: str) -> Caveats:
    return Caveats((), reasons)


NOT_PICKED = assuming("no row was picked or dropped by its output")
AS_TEXT = assuming(
    "special tokens, broken characters, an empty think block and outer white space do not matter"
)
NO_UPPER_BOUND = lacking("text alone gives no upper bound")
NOTHING_DRAWN = lacking("nothing was measured")
