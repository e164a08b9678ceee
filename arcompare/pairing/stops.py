"""The tokens at which the sides of a pair stop."""

from collections.abc import Iterable, Iterator

from arcompare.checkpoints.tokenizers.vocabulary import Alphabet
from arcompare.errors import InputError
from arcompare.oracles.renumbered import MISSING
from arcompare.pairing.plan import Plan
from arcompare.sides.protocol import Side


def stop_sets(plan: Plan, alphabet: Alphabet) -> list[frozenset[int]]:
    """Each side's symbols: the user's, or else those of stored samples, or else both sides' own.

    As used, each has its own alone.
    """
    own = _symbols(alphabet, own_stops(plan))
    tokens = plan.settings.stop_tokens
    chosen = None if tokens is None else frozenset(_symbol(x, alphabet) for x in tokens)
    if side := plan.fixing_stop:
        require_fixed(side, own[side.index], chosen)
    if chosen is not None:
        return [chosen] * 2
    if plan.settings.as_used:
        known = [side.own_stop is not None for side in plan.sides]
        return [own[i if known[i] or not known[1 - i] else 1 - i] for i in (0, 1)]
    return [own[side.index] if side else own[0] | own[1]] * 2


def own_stops(plan: Plan) -> list[frozenset[int]]:
    """As used, those at which `generate` ends. Otherwise the tokenizer's and configs' count too."""
    return [
        side.own_stop
        if plan.settings.as_used and side.own_stop is not None
        else side.checkpoint.stop
        for side in plan.sides
    ]


def require_fixed(side: Side, fixed: frozenset[int], chosen: frozenset[int] | None) -> None:
    if chosen is not None and chosen != fixed:
        raise side.contradiction("stop", sorted(chosen), sorted(fixed))


def unstopped_turn(stop: frozenset[int], alphabet: Alphabet, end: str | None) -> Iterator[str]:
    if end and alphabet.find(end) not in stop:
        yield f"the chat template ends a turn with {end}, which is no stop token; see `stop`"


def _symbols(alphabet: Alphabet, stops: Iterable[frozenset[int]]) -> list[frozenset[int]]:
    return [frozenset(alphabet.shared(i, ids)) - {MISSING} for i, ids in enumerate(stops)]


def _symbol(token: int | str, alphabet: Alphabet) -> int:
    symbol = alphabet.find(token) if isinstance(token, str) else alphabet.shared(0, [token])[0]
    if symbol is None or symbol == MISSING:
        raise InputError(f"stop: {token!r} is not one token of these models")
    return symbol
