"""The one place that picks a side's kind from its settings."""

from dataclasses import replace

from arcompare.checkpoints.weights.wrappers import unwrapped
from arcompare.errors import InputError
from arcompare.oracles.roles import SIDES
from arcompare.settings.schema import Settings, SideSettings
from arcompare.sides.checkpoint import CheckpointSide
from arcompare.sides.endpoint import EndpointSide
from arcompare.sides.file import FileSide
from arcompare.sides.oracle import OracleSide
from arcompare.sides.protocol import Side, Tokenizers
from arcompare.sides.recording import RecordingSide
from arcompare.sides.server import ServerSide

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
    return [make_side(own, i, tokenizers) for i, own in enumerate(settings.sides)]


def make_side(own: SideSettings, index: int, tokenizers: Tokenizers) -> Side:
    return _kind(own, SIDES[index])(own, index, tokenizers)


def without_wrappers(settings: Settings) -> Settings:
    first, second = unwrapped(side.path for side in settings.sides)
    return replace(
        settings,
        reference=replace(settings.reference, path=first),
        candidate=replace(settings.candidate, path=second),
    )


def _kind(own: SideSettings, role: str) -> type[Side]:
    for kind in KINDS:
        if kind.claims(own, role):
            return kind
    raise InputError(
        f"the {role} must be a path, a causal LM, a MADE or an oracle, not a "
        f"{type(own.path).__name__}; wrap a function with from_sampler"
    )
