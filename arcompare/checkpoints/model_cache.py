"""The models in memory: each distinct checkpoint is loaded once, and only if all will fit."""

from collections.abc import Hashable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from torch import nn

from arcompare.checkpoints.adapters.in_objects import (
    base_under,
    innermost,
    is_wrapper,
    leftover_notices,
)
from arcompare.checkpoints.adapters.loading import with_adapters
from arcompare.checkpoints.description import Checkpoint
from arcompare.checkpoints.finding.sources import Source, blaming
from arcompare.checkpoints.library_warnings import noting_changes
from arcompare.checkpoints.memory.fitting import Model, Workers, compacted, shortage
from arcompare.checkpoints.memory.footprints import Adapter, Weights, weigh, weigh_adapter
from arcompare.checkpoints.memory.plans import placement_for
from arcompare.checkpoints.memory.remedies import refusal
from arcompare.checkpoints.pretrained import load_pretrained
from arcompare.checkpoints.repeatable import built_by_other_code, repeatably
from arcompare.checkpoints.weights.placement import Placement
from arcompare.checkpoints.weights.spread import Spread, SpreadLM
from arcompare.errors import InputError
from arcompare.oracles.lm.causal import CausalLM
from arcompare.oracles.lm.model import LanguageModel
from arcompare.oracles.lm.onednn import PackedWeights
from arcompare.oracles.lm.traits import drops_soft_cap
from arcompare.settings.schema import Settings, SideSettings
from arcompare.system.memory import return_freed_memory
from arcompare.system.progress import step

Wanted = Mapping[str, tuple[Checkpoint, SideSettings]]
"""By the side's name."""


class Base(NamedTuple):
    model: Any
    placement: Placement
    notices: list[str]  # from its loading, for every comparison that it takes part in


class ModelCache:
    """The models in memory. Both sides draw on it, and so do the jobs of a sweep."""

    def __init__(self, pack: bool = True):
        """`pack` allows a second, faster copy of the weights on a CPU."""
        self.pack = pack
        self.bases: dict[Hashable, Base] = {}
        self.oracles: dict[tuple[Hashable, tuple[Source, ...]], LanguageModel] = {}
        self.packed: PackedWeights = WeakValueDictionary()

    def take(self, wanted: Wanted, settings: Settings, recordable: bool) -> list[LanguageModel]:
        """These models, and no others from now on. `recordable` allows a recording as advice."""
        wanted = {name: (_unadapted(name, wanted), side) for name, (_, side) in wanted.items()}
        self._keep_only(wanted)
        with step("working out the memory needed"):
            models = self._fitted(wanted, settings, recordable)
        return [self._oracle(*wanted[model.name], model) for model in models]

    def _keep_only(self, wanted: Wanted) -> None:
        bases = {_base_key(*one) for one in wanted.values()}
        oracles = {(_base_key(*one), one[0].adapters) for one in wanted.values()}
        dropped = self.oracles.keys() - oracles
        self.bases = {key: base for key, base in self.bases.items() if key in bases}
        self.oracles = {key: oracle for key, oracle in self.oracles.items() if key in oracles}
        if dropped:
            return_freed_memory()

    def _fitted(self, wanted: Wanted, settings: Settings, recordable: bool) -> list[Model]:
        with noting_changes("", []):  # whatever the libraries say here, they say again on loading
            distinct = {_base_key(*one): one for one in wanted.values()}
            weights = {key: weigh(*one) for key, one in distinct.items()}
            sizes = {
                x: (weights[_base_key(*one)], weigh_adapter(one[0])) for x, one in wanted.items()
            }

        def planned() -> list[Model]:
            return compacted([self._model(x, *wanted[x], *sizes[x]) for x in wanted], workers)

        workers = Workers.of(settings)
        models = planned()
        if not (settings.check_memory and shortage(models, workers)):
            return models
        # Earlier runs may have left garbage, or a model in a wider form than it could take.
        return_freed_memory()
        if shortage(planned(), workers):
            self._keep_only({})
        if short := shortage(models := planned(), workers):
            raise refusal(models, workers, short, recordable)
        return models

    def _model(
        self,
        name: str,
        checkpoint: Checkpoint,
        side: SideSettings,
        weights: Weights,
        adapter: Adapter,
    ) -> Model:
        key, from_files = _base_key(checkpoint, side), isinstance(checkpoint.weights, Source)
        held = self.bases.get(key)
        placement = held.placement if held else placement_for(checkpoint, side, name)
        return Model(
            name,
            key,
            weights,
            placement,
            checkpoint.adapters,
            adapter,
            from_files,
            base_held=key in self.bases or not from_files,
            adapter_held=(key, checkpoint.adapters) in self.oracles,
        )

    def _oracle(self, checkpoint: Checkpoint, side: SideSettings, model: Model) -> LanguageModel:
        if (key := (model.base, checkpoint.adapters)) in self.oracles:
            return self.oracles[key]
        if model.base not in self.bases:
            with step(f"loading the {model.name}"):
                self.bases[model.base] = _load_base(checkpoint, side, model.name, model.placement)
        with step(f"checking the {model.name}"):
            earlier = [x for (base, _), x in self.oracles.items() if base == model.base]
            with ExitStack() as checks:
                for other in earlier:
                    checks.enter_context(other.staying_unchanged())
                oracle = _adapted_oracle(self.bases[model.base], checkpoint, model.name, self)
        self.oracles[key] = oracle
        return oracle


def _unadapted(name: str, wanted: Wanted) -> Checkpoint:
    """Loading an adapter alters its base, so a base beside its own PeftModel would match it."""
    own = wanted[name][0]
    other = next((x.weights for key, (x, _) in wanted.items() if key != name), None)
    if not isinstance(own.weights, nn.Module) or own.weights is other or not is_wrapper(other):
        return own
    assert other is not None
    inside = set(other.modules())
    if not is_wrapper(own.weights) and own.weights in inside:
        with blaming(f"{name}.path"):
            return replace(own, weights=base_under(other, own.weights, name))
    if is_wrapper(own.weights) and innermost(own.weights) in inside:
        raise InputError(
            "both PeftModels were loaded into one base, so they are the same model now; "
            'give each side as {"path": a fresh base, "adapter": its folder}'
        )
    return own


def _base_key(checkpoint: Checkpoint, side: SideSettings) -> Hashable:
    weights = checkpoint.weights
    which = weights if isinstance(weights, Source) else id(weights)
    return which, side.dtype, side.device, side.device_map, checkpoint.gets_pictures


def _load_base(checkpoint: Checkpoint, side: SideSettings, name: str, placement: Placement) -> Base:
    model = checkpoint.weights
    notices: list[str] = []

    def load(notices: list[str]) -> Any:
        source, config, pictures = checkpoint.weights, checkpoint.config, checkpoint.gets_pictures
        return load_pretrained(source, config, side, name, notices, placement, pictures)

    if isinstance(model, Source):
        with blaming(f"{name}.path"), noting_changes(f"the {name}", notices):
            model = repeatably(load, f"{name}.path", notices, built_by_other_code)
        if "t5" in checkpoint.config.model_type:  # its config says tied, whatever the file said
            notices[:] = [notice for notice in notices if "NOT tie" not in notice]
        if drops_soft_cap(model):
            model.set_attn_implementation("eager")
    else:
        notices += leftover_notices(model, name)
    return Base(model, placement, notices)


def _adapted_oracle(
    base: Base, checkpoint: Checkpoint, name: str, cache: ModelCache
) -> LanguageModel:
    model, notices = base.model, [*base.notices]
    if checkpoint.adapters:
        with blaming(f"{name}.adapter"), noting_changes(f"{name}.adapter", notices):
            model = with_adapters(model, checkpoint.adapters, name, notices, checkpoint.grown_to)
    spread = base.placement.strategy
    with blaming(f"{name}.path"):  # a causal LM's first passes run here
        if checkpoint.has_encoder:
            oracle = (Spread if spread else LanguageModel)(model, f"the {name}")
        else:
            oracle = (SpreadLM if spread else CausalLM)(
                model, f"the {name}", cache.packed, cache.pack
            )
    oracle.notices += notices
    return oracle
