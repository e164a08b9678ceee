"""The models in memory: each distinct checkpoint is loaded once, and only if all will fit."""

from collections.abc import Hashable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from torch import nn

from arcompare.checkpoints.adapters.loading import with_adapters
from arcompare.checkpoints.adapters.peft_models import (
    base_under,
    innermost,
    is_wrapper,
    leftover_notices,
)
from arcompare.checkpoints.description import Checkpoint
from arcompare.checkpoints.finding.sources import Source, blaming
from arcompare.checkpoints.library_warnings import noting_changes
from arcompare.checkpoints.memory.fitting import (
    PlannedModel,
    Wanted,
    Workers,
    base_key,
    compacted,
    plan_models,
    refusal,
    shortage,
)
from arcompare.checkpoints.pretrained import built_by_other_code, load_pretrained, repeatably
from arcompare.checkpoints.weights.placement import Placement
from arcompare.errors import InputError
from arcompare.oracles.lm.model import CausalLM, LanguageModel
from arcompare.oracles.lm.onednn import PackedWeights
from arcompare.oracles.lm.traits import drops_soft_cap
from arcompare.settings.schema import Settings, SideSettings
from arcompare.system.memory import return_freed_memory
from arcompare.system.notices import collecting
from arcompare.system.progress import step


class LoadedBase(NamedTuple):
    model: Any
    placement: Placement
    notices: list[str]  # from its loading, for every comparison that it takes part in


class ModelCache:
    """The models in memory. Both sides draw on it, and so do the jobs of a sweep."""

    def __init__(self, pack: bool = True):
        """`pack` allows a second, faster copy of the weights on a CPU."""
        self.pack = pack
        self.bases: dict[Hashable, LoadedBase] = {}
        self.oracles: dict[tuple[Hashable, tuple[Source, ...]], LanguageModel] = {}
        self.packed: PackedWeights = WeakValueDictionary()

    def take(
        self, wanted: Wanted, settings: Settings, suggest_recording: bool
    ) -> list[LanguageModel]:
        """These models, and no others from now on."""
        wanted = {name: (_unadapted(name, wanted), side) for name, (_, side) in wanted.items()}
        self._keep_only(wanted)
        with step("working out the memory needed"):
            models = self._fitted(wanted, settings, suggest_recording)
        return [self._oracle(*wanted[model.name], model) for model in models]

    def _keep_only(self, wanted: Wanted) -> None:
        bases = {base_key(*one) for one in wanted.values()}
        oracles = {(base_key(*one), one[0].adapters) for one in wanted.values()}
        dropped = self.oracles.keys() - oracles
        self.bases = {key: base for key, base in self.bases.items() if key in bases}
        self.oracles = {key: oracle for key, oracle in self.oracles.items() if key in oracles}
        if dropped:
            return_freed_memory()

    def _fitted(
        self, wanted: Wanted, settings: Settings, suggest_recording: bool
    ) -> list[PlannedModel]:
        from_scratch = plan_models(wanted)

        def planned() -> list[PlannedModel]:
            return compacted([*map(self._as_held, from_scratch)], workers)

        workers = Workers.of(settings)
        models = planned()
        if not (settings.check_memory and shortage(models, workers)):
            return models
        # Earlier runs may have left garbage, or a model in a wider form than it could take.
        return_freed_memory()
        if shortage(planned(), workers):
            self._keep_only({})
        if short := shortage(models := planned(), workers):
            raise refusal(models, workers, short, suggest_recording)
        return models

    def _as_held(self, model: PlannedModel) -> PlannedModel:
        if not (base := self.bases.get(model.base)):
            return model
        adapter_held = (model.base, model.adapters) in self.oracles
        return replace(model, placement=base.placement, base_held=True, adapter_held=adapter_held)

    def _oracle(
        self, checkpoint: Checkpoint, side: SideSettings, model: PlannedModel
    ) -> LanguageModel:
        if (key := (model.base, model.adapters)) in self.oracles:
            return self.oracles[key]
        if model.base not in self.bases:
            with step(f"loading the {model.name}"):
                self.bases[model.base] = _load_base(checkpoint, side, model.name, model.placement)
        with step(f"checking the {model.name}"), ExitStack() as checks:
            for (base, _), earlier in self.oracles.items():
                if base == model.base:
                    checks.enter_context(earlier.staying_unchanged())
            oracle = self._on_base(self.bases[model.base], checkpoint, model.name)
        self.oracles[key] = oracle
        return oracle

    def _on_base(self, base: LoadedBase, checkpoint: Checkpoint, name: str) -> LanguageModel:
        model, notices = base.model, list[str]()
        if checkpoint.adapters:
            key = f"{name}.adapter"
            with collecting() as notices, blaming(key), noting_changes(key):
                model = with_adapters(model, checkpoint.adapters, name, checkpoint.grown_to)
        with blaming(f"{name}.path"):  # a causal LM's first passes run here
            if checkpoint.has_encoder:
                oracle = LanguageModel(model, f"the {name}")
            else:
                oracle = CausalLM(model, f"the {name}", self.packed, self.pack)
        oracle.spread_here = bool(base.placement.strategy)
        oracle.notices += [*base.notices, *notices]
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


def _load_base(
    checkpoint: Checkpoint, side: SideSettings, name: str, placement: Placement
) -> LoadedBase:
    source, config, key = checkpoint.weights, checkpoint.config, f"{name}.path"
    if not isinstance(source, Source):
        return LoadedBase(source, placement, leftover_notices(source, name))
    load = partial(load_pretrained, source, config, side, name, placement, checkpoint.gets_pictures)
    with collecting() as notices, blaming(key), noting_changes(f"the {name}"):
        model = repeatably(load, key, built_by_other_code)
    if "t5" in config.model_type:  # its config says tied, whatever the file said
        notices = [notice for notice in notices if "NOT tie" not in notice]
    if drops_soft_cap(model):
        model.set_attn_implementation("eager")
    return LoadedBase(model, placement, notices)
