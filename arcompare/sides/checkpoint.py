"""A language model that is run here: a folder, a hub id, a GGUF file or a loaded object."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

from arcompare.oracles.protocols import Oracle
from arcompare.settings.schema import OF_FILES, Settings, SideSettings
from arcompare.sides.protocol import Models, Side, Terms, Tokenizers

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

    def width(self, models: Models) -> int:
        return models[self.index].alphabet_size

    def open(self, models: Models, terms: Terms, notices: list[str]) -> Oracle:
        return models[self.index]

    def _goes_to_gpu_workers(self, settings: Settings) -> bool:
        return settings.workers_have_gpus and settings.sides[self.index].device != "cpu"


def _with_dtype(own: SideSettings, for_auto: str) -> SideSettings:
    return replace(own, dtype=for_auto) if own.dtype == "auto" else own
