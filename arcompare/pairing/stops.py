"""The tokens at which both sides of a pair stop."""

from collections.abc import Iterable, Iterator, Sequence

from arcompare.checkpoints.description import Checkpoint
from arcompare.checkpoints.tokenizers.vocabulary import Vocabulary
from arcompare.errors import InputError
from arcompare.oracles.renumbered import MISSING
from arcompare.pairing.recorded import Played, contradiction


def stop_set(
    chosen: Sequence[int | str] | None,
    checkpoints: Sequence[Checkpoint],
    vocabulary: Vocabulary,
    played: Played | None,
) -> frozenset[int]:
    """The user's, or else a recording's, or else the union of the two sides' own."""
    own = _symbols(vocabulary, (checkpoint.stop for checkpoint in checkpoints))
    default = own[played.side] if played else own[0] | own[1]
    if chosen is None:
        return default
    symbols = frozenset(_symbol(token, vocabulary) for token in chosen)
    if played and symbols != default:
        raise contradiction("stop", sorted(symbols), sorted(default))
    return symbols


def stop_notices(
    stop: frozenset[int],
    checkpoints: Sequence[Checkpoint],
    vocabulary: Vocabulary,
    end_of_turn: str | None,
    played: Played | None,
) -> Iterator[str]:
    """What a stop set that the user did not choose may hide."""
    if end_of_turn and vocabulary.find(end_of_turn) not in stop:
        yield (
            f"the chat template ends a turn with {end_of_turn}, which is no stop token; see `stop`"
        )
    first, second = _symbols(vocabulary, (c.generation_stop for c in checkpoints))
    if played or (first == second and all(c.tokenizer for c in checkpoints)):
        first, second = _symbols(vocabulary, (c.stop for c in checkpoints))
    known = sum(c.config is not None for c in checkpoints) + bool(played and stop)
    if first != second and known == 2:
        yield (
            f"the sides' stop ids differ: the reference has {sorted(first)} and the candidate "
            f"{sorted(second)}; here both stop at {'those recorded' if played else 'any of them'}, "
            "so the distance does not show that one would run on; see `stop`"
        )


def _symbols(vocabulary: Vocabulary, stops: Iterable[frozenset[int]]) -> list[frozenset[int]]:
    return [frozenset(vocabulary.shared(i, ids)) - {MISSING} for i, ids in enumerate(stops)]


def _symbol(token: int | str, vocabulary: Vocabulary) -> int:
    symbol = vocabulary.find(token) if isinstance(token, str) else vocabulary.shared(0, [token])[0]
    if symbol is None or symbol == MISSING:
        raise InputError(f"stop: {token!r} is not one token of these models")
    return symbol
