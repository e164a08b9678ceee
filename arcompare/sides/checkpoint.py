"""A language model that is run here: a folder, a hub id, a GGUF file or a loaded object."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from arcompare.checkpoints.finding.sources import blaming
from arcompare.checkpoints.weights.placement import Held
from arcompare.errors import InputError
from arcompare.oracles.policy import Policy
from arcompare.oracles.protocols import Oracle
from arcompare.settings.checking import check_value
from arcompare.settings.schema import OF_FILES, POLICY, SAMPLING, Settings, SideSettings
from arcompare.sides.protocol import Models, Reading, Side, Terms, Tokenizers

if TYPE_CHECKING:
    from arcompare.checkpoints.description import Checkpoint


class CheckpointSide(Side):
    def __init__(self, own: SideSettings, index: int, tokenizers: Tokenizers):
        super().__init__(own, index, tokenizers)
        self.from_files = isinstance(own.path, str)
        if not self.from_files:
            own.refuse(OF_FILES, self.role, "applies only to a language model given by its path")

    @classmethod
    def claims(cls, own: SideSettings, role: str) -> bool:
        loaded = hasattr(own.path, "config") and hasattr(own.path, "get_input_embeddings")
        return loaded or isinstance(own.path, str)

    @cached_property
    def checkpoint(self) -> "Checkpoint":
        return self._described()

    @property
    def weights(self) -> "tuple[Checkpoint, SideSettings]":
        return self.checkpoint, self.own

    @cached_property
    def defaults(self) -> dict[str, Any]:
        from arcompare.checkpoints.generation import read_defaults  # slow to import

        return read_defaults(self.checkpoint.generation)

    @property
    def own_stop(self) -> frozenset[int]:
        from arcompare.checkpoints.description import token_ids

        return frozenset(token_ids([self.checkpoint.generation], "eos_token_id"))

    def as_used(self, settings: Settings, written: Collection[str]) -> Settings:
        """A temperature or a truncation of the user's switches sampling on."""
        from arcompare.checkpoints.generation import setting

        own, chosen = settings.sides[self.index], settings.chosen_sampling(self.index, written)
        values = {key: setting(self.defaults, key) for key in SAMPLING}
        if not (self.defaults.get("do_sample") or chosen.intersection(POLICY)):
            values |= vars(Policy(temperature=0.0))
        taken = {x: _checked(x, value, self.role) for x, value in values.items() if x not in chosen}
        # Workers cannot tell what was written, so the user's choices become the side's own too.
        taken |= {key: settings.of(own, key) for key in chosen}
        return settings.with_side(self.index, **taken)

    def processors(self, settings: Settings) -> dict[str, Any]:
        from arcompare.checkpoints.generation import can_be_measured

        own = self.defaults.items() if settings.as_used else ()
        measurable = {
            k: x for k, x in own if can_be_measured(k, x) and k not in (*SAMPLING, "do_sample")
        }
        return measurable | super().processors(settings)

    def files(self) -> Sequence[str]:
        with blaming(f"{self.role}.path"):
            return self.checkpoint.files

    def held(self, model: Oracle | None) -> Held:
        from arcompare.checkpoints.memory.fitting import plan

        if not (network := getattr(model, "network", None)):
            return plan(self.checkpoint, self.own, self.role)
        stored = (x.stored() if hasattr(x, "stored") else x for x in network.model.parameters())
        dtype = str(network.model.dtype).removeprefix("torch.")
        return Held(dtype, str(network.device), sum(weight.nbytes for weight in stored))

    def on_driver(self, settings: Settings) -> Self:
        """Where workers have the GPUs, the driver holds the same weights on its CPU."""
        if not (self.from_files and self._goes_to_gpu_workers(settings)):
            return self
        own = replace(_with_dtype(self.own, "stored"), device="cpu", device_map=None)
        return self._with(own=own)

    def on_workers(self, settings: Settings, model: Oracle) -> SideSettings:
        """They may have other devices, so they are told what dtype=auto meant for the driver."""
        own, network = settings.sides[self.index], getattr(model, "network", None)
        if not (self.from_files and network):
            return own
        on_cpu = network.device.type == "cpu" and not self._goes_to_gpu_workers(settings)
        return _with_dtype(own, "float32" if on_cpu else "stored")

    def reached(self, reading: Reading) -> Self:
        if "image" in self.checkpoint.takes and any(prompt.media for prompt in reading.prompts):
            return self._with(checkpoint=replace(self.checkpoint, gets_pictures=True))
        return self

    def width(self, models: Models) -> int:
        return models[self.index].alphabet_size

    def open(self, models: Models, terms: Terms, notices: list[str]) -> Oracle:
        return models[self.index]

    def _goes_to_gpu_workers(self, settings: Settings) -> bool:
        return settings.workers_have_gpus and settings.sides[self.index].device != "cpu"


def _checked(key: str, value: Any, role: str) -> Any:
    try:
        return check_value(key, value)
    except InputError as error:
        raise InputError(f"in the {role}'s generation config, {error}") from None


def _with_dtype(own: SideSettings, for_auto: str) -> SideSettings:
    return replace(own, dtype=for_auto) if own.dtype == "auto" else own
