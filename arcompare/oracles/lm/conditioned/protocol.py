"""What the engine asks of each kind of model that takes inputs."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from arcompare.oracles.inputs import Input, input_of
from arcompare.oracles.lm.network import Network
from arcompare.oracles.lm.probe import Start
from arcompare.oracles.walk import Ids


class Kind(Protocol):
    """Every prefix here begins with an `Input`."""

    def plain(self, prefix: Ids, last: int) -> Tensor:
        """The logits after each of the last tokens, [last, width], from one uncached pass."""

    def paths(self) -> Mapping[str, Start]:
        """The faster ways to decode that may suit this model, the fastest first."""

    def bytes_of(self, given: Input) -> tuple[int, int]:
        """What an input takes while rows follow it, and what each of their tokens takes."""

    def unreadable(self) -> set[int]:
        """Tokens that a plain pass refuses in an output."""


def given_in(prefix: Ids) -> Input:
    given = input_of(prefix)
    assert given is not None
    return given


def distinct_inputs(prefixes: Sequence[Ids]) -> dict[Input, int]:
    """Each with its number, in order of appearance."""
    return {x: i for i, x in enumerate(dict.fromkeys(map(given_in, prefixes)))}


def features_for(network: Network, given: Input) -> dict[str, Any]:
    """On the model's device, and in its dtype."""

    def moved(value: Any) -> Any:
        if not torch.is_tensor(value):
            return value
        dtype = network.base.dtype if value.is_floating_point() else None
        return value.to(network.device, dtype)

    return {name: moved(value) for name, value in given.read().items()}
