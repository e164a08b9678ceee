"""The one place that picks a side's kind from its settings."""

from dataclasses import replace

from arcompare.checkpoints.weights.wrappers import unwrapped
from arcompare.errors import InputError
from arcompare.oracles.roles import CANDIDATE, REFERENCE, SIDES
from arcompare.settings.schema import Settings
from arcompare.sides.checkpoint import CheckpointSide
from arcompare.sides.file import FileSide
from arcompare.sides.oracle import OracleSide
from arcompare.sides.protocol import Side, Tokenizers
from arcompare.sides.recording import RecordingSide
from arcompare.sides.server import EndpointSide, ServerSide

# The first that claims a side gets it.
KINDS: tuple[type[Side], ...] = (
    EndpointSide,
    ServerSide,
    FileSide,
    RecordingSide,
    OracleSide,
    CheckpointSide,
)


def make_sides(settings: Settings) -> list[Side]:
    tokenizers: Tokenizers = {}
    return [make_side(settings, index, tokenizers) for index in (REFERENCE, CANDIDATE)]


def make_side(settings: Settings, index: int, tokenizers: Tokenizers) -> Side:
    own, role = settings.sides[index], SIDES[index]
    for kind in KINDS:
        if kind.claims(own, role):
            return kind(settings, index, tokenizers)
    raise InputError(
        f"the {role} must be a path, a causal LM, a MADE or an oracle, not a "
        f"{type(own.path).__name__}; wrap a function with from_sampler"
    )


def without_wrappers(settings: Settings) -> Settings:
    first, second = unwrapped(side.path for side in settings.sides)
    return replace(
        settings,
        reference=replace(settings.reference, path=first),
        candidate=replace(settings.candidate, path=second),
    )
