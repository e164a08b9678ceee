"""A language model that is run here: a folder, a hub id, a GGUF file or a loaded object."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from arcompare.checkpoints.finding.sources import Source, blaming
from arcompare.errors import InputError
from arcompare.oracles.policy import Policy
from arcompare.oracles.protocols import Oracle
from arcompare.settings.checking import check_value
from arcompare.settings.schema import OF_FILES, POLICY, SAMPLING, Settings, SideSettings
from arcompare.sides.access import Access
from arcompare.sides.protocol import Prompting, Side, Tokenizers, TokenSpace

if TYPE_CHECKING:
    from arcompare.checkpoints.description import Checkpoint


class CheckpointSide(Side):
    access = Access.WEIGHTS

    def __init__(self, given: Settings, index: int, tokenizers: Tokenizers):
        super().__init__(given, index, tokenizers)
        if not isinstance(self.own.path, str):
            advice = "applies only to a language model given by its path"
            self.own.refuse(OF_FILES, self.role, advice)

    @classmethod
    def claims(cls, own: SideSettings, role: str) -> bool:
        loaded = hasattr(own.path, "config") and hasattr(own.path, "get_input_embeddings")
        return loaded or isinstance(own.path, str)

    @cached_property
    def checkpoint(self) -> "Checkpoint":
        return self._described()

    @cached_property
    def defaults(self) -> dict[str, Any]:
        from arcompare.checkpoints.generation import read_defaults  # slow to import

        defaults = read_defaults(self.checkpoint.generation)
        overwritten = ("do_sample", "temperature") if self._is_whisper else ()
        return {key: value for key, value in defaults.items() if key not in overwritten}

    @cached_property
    def config(self) -> dict[str, Any]:
        return json.loads(self.checkpoint.config.to_json_string(use_diff=False))

    @cached_property
    def stored_dtype(self) -> str:
        """A loaded model's config may be out of date, and a GGUF file's is of our making."""
        from arcompare.checkpoints.library_warnings import silently
        from arcompare.checkpoints.memory.footprints import weigh

        weights = self.checkpoint.weights
        stated = isinstance(weights, Source) and not weights.gguf_file and self.config.get("dtype")
        with silently():
            return str(stated or weigh(self.checkpoint, self.own).own_dtype).removeprefix("torch.")

    @cached_property
    def quantisation(self) -> str | None:
        from arcompare.checkpoints.quantisation import quantisation_of, scheme_of

        return quantisation_of(self.checkpoint.weights, scheme_of(self.config))

    @property
    def _is_whisper(self) -> bool:
        """Its `generate` samples only if it is called with a temperature."""
        return self.checkpoint.has_encoder and self.checkpoint.config.model_type == "whisper"

    @property
    def own_stop(self) -> frozenset[int]:
        from arcompare.checkpoints.description import token_ids

        return frozenset(token_ids([self.checkpoint.generation], "eos_token_id"))

    @property
    def files(self) -> Sequence[str]:
        with blaming(f"{self.role}.path"):
            return self.checkpoint.files

    def processors(self, settings: Settings) -> dict[str, Any]:
        from arcompare.checkpoints.generation import can_be_measured

        own = self.defaults.items() if settings.as_used else ()
        measurable = {
            k: x for k, x in own if can_be_measured(k, x) and k not in (*SAMPLING, "do_sample")
        }
        return measurable | super().processors(settings)

    def resolve(self, settings: Settings) -> Settings:
        """Under `as_used`, its generation defaults go wherever the user chose nothing."""
        if not settings.as_used:
            return settings

        from arcompare.checkpoints.generation import setting

        own, chosen = settings.sides[self.index], settings.chosen_sampling(self.index)
        values = {key: setting(self.defaults, key) for key in SAMPLING}
        # A temperature or a truncation of the user's switches sampling on.
        switches = ("temperature",) if self._is_whisper else POLICY
        if not (self.defaults.get("do_sample") or chosen.intersection(switches)):
            values |= vars(Policy(temperature=0.0))
        taken = {x: _checked(x, value, self.role) for x, value in values.items() if x not in chosen}
        # Workers are not told what was written, so the user's choices become the side's own too.
        taken |= {key: settings.of(own, key) for key in chosen}
        return settings.with_side(self.index, **taken)

    def prepared(self, prompting: Prompting) -> Self:
        if "image" in self.checkpoint.takes and any(prompt.media for prompt in prompting.prompts):
            return self._with(checkpoint=replace(self.checkpoint, gets_pictures=True))
        return self

    def width(self, loaded: Oracle | None) -> int | None:
        return loaded.alphabet_size if loaded else None

    def open(self, loaded: Oracle | None, space: TokenSpace) -> Oracle:
        assert loaded
        return loaded


def _checked(key: str, value: Any, role: str) -> Any:
    try:
        return check_value(key, value)
    except InputError as error:
        raise InputError(f"in the {role}'s generation config, {error}") from None
