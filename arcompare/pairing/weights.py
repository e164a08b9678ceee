"""Reading the weights of a plan's local sides."""

from typing import Any

from arcompare.checkpoints.library_warnings import quietly
from arcompare.checkpoints.model_cache import ModelCache
from arcompare.oracles.lm.conditioned.oracle import Conditioned
from arcompare.oracles.protocols import Oracle
from arcompare.pairing.inputs import ModelInputs
from arcompare.pairing.plan import Plan
from arcompare.pairing.precision import overflow
from arcompare.system.notices import notify
from arcompare.system.progress import step


def load_models(plan: Plan, inputs: ModelInputs, cache: ModelCache | None) -> list[Oracle | None]:
    """For each side that has weights. Both load together, to share and to be sure of room."""
    local = [side for side in plan.sides if side.has_weights]
    wanted = {side.role: (side.checkpoint, plan.placed(side)) for side in local}
    with quietly():
        loaded = (cache or ModelCache()).take(wanted, plan.settings, inputs.in_tokens)
    conditioned: dict[Any, Conditioned] = {}
    models: list[Oracle | None] = [None, None]
    for side, model in zip(local, loaded, strict=True):
        if found := overflow(plan, side, model.network.model):
            plan.seen_in_loading[side.index] = found
            notify(*filter(None, [found.notice]))
        if tried := inputs.to_try(side.index):
            if (key := (model, *tried)) not in conditioned:
                with step(f"checking {model.name} on its inputs"):
                    conditioned[key] = Conditioned(model, tried, plan.length)
            model = conditioned[key]
        models[side.index] = model
        notify(*model.notices)
    return models
