"""The tokens at which both sides of a pair stop."""

from collections.abc import Iterable, Iterator

from arcompare.checkpoints.tokenizers.vocabulary import Alphabet
from arcompare.errors import InputError
from arcompare.oracles.renumbered import MISSING
from arcompare.pairing.plan import Plan
from arcompare.sides.protocol import Side


def stop_set(plan: Plan, alphabet: Alphabet) -> frozenset[int]:
    """The user's, or else that of stored samples, or else the union of the two sides' own."""
    own = _symbols(alphabet, (side.checkpoint.stop for side in plan.sides))
    tokens = plan.settings.stop_tokens
    chosen = None if tokens is None else frozenset(_symbol(x, alphabet) for x in tokens)
    if side := plan.fixing_stop:
        require_fixed(side, own[side.index], chosen)
        return own[side.index]
    return own[0] | own[1] if chosen is None else chosen


def require_fixed(side: Side, fixed: frozenset[int], chosen: frozenset[int] | None) -> None:
    if chosen is not None and chosen != fixed:
        raise side.contradiction("stop", sorted(chosen), sorted(fixed))


def stop_notices(
    plan: Plan, stop: frozenset[int], alphabet: Alphabet, end_of_turn: str | None
) -> Iterator[str]:
    """What a stop set that the user did not choose may hide."""
    if end_of_turn and alphabet.find(end_of_turn) not in stop:
        yield (
            f"the chat template ends a turn with {end_of_turn}, which is no stop token; see `stop`"
        )
    checkpoints, fixed = [side.checkpoint for side in plan.sides], plan.fixing_stop
    first, second = _symbols(alphabet, (c.generation_stop for c in checkpoints))
    if fixed or (first == second and all(c.tokenizer for c in checkpoints)):
        first, second = _symbols(alphabet, (c.stop for c in checkpoints))
    known = sum(c.config is not None for c in checkpoints) + bool(fixed and stop)
    if first != second and known == 2:
        yield (
            f"the sides' stop ids differ: the reference has {sorted(first)} and the candidate "
            f"{sorted(second)}; here both stop at {'those recorded' if fixed else 'any of them'}, "
            "so the distance does not show that one would run on; see `stop`"
        )


def _symbols(alphabet: Alphabet, stops: Iterable[frozenset[int]]) -> list[frozenset[int]]:
    return [frozenset(alphabet.shared(i, ids)) - {MISSING} for i, ids in enumerate(stops)]


def _symbol(token: int | str, alphabet: Alphabet) -> int:
    symbol = alphabet.find(token) if isinstance(token, str) else alphabet.shared(0, [token])[0]
    if symbol is None or symbol == MISSING:
        raise InputError(f"stop: {token!r} is not one token of these models")
    return symbol
