"""Why a distance is 0. Most often the user has compared a model with itself, and not meant to."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from arcompare.oracles.protocols import Oracle
from arcompare.pairing.differences import in_settings
from arcompare.pairing.loaded import LoadedPair
from arcompare.pairing.plan import Plan

ROUNDING = 1e-5  # of a distance
SAME_SCORES = 0.02  # in a signature's units
ALIKE = "the sides have the same weights, and here the same ids and policy"
BY_CONSTRUCTION = "so the distance is 0 by construction"


def explain_zero(plan: Plan, loaded: LoadedPair, tv: float, low: float) -> str | None:
    """Scores are compared first, since a digest of the weights takes long."""
    if low > 0 or not _run_alike(plan, loaded):
        return None
    sides, (first, second) = plan.sides, loaded.models
    own = [side.own for side in sides]
    if own[0].path is own[1].path and not isinstance(own[0].path, str) and first is second:
        cause = f"both sides are the same object, {BY_CONSTRUCTION}"
        if not sides[0].has_weights:
            return cause
        return (
            f"{cause}; training, merge_and_unload() and load_adapter() change a model in place, so "
            "give the base by its path"
        )
    (ours, our_digest), (theirs, their_digest) = (
        _marks(plan, *one) for one in enumerate(loaded.models)
    )
    if len(ours) != len(theirs) or not np.allclose(ours, theirs, 0, SAME_SCORES):
        return None
    if first is not second and any(map(_is_offloaded, loaded.models)):  # those are in no digest
        return "the sides gave the same scores" if tv < ROUNDING else None
    if first is second or ((digest := our_digest()) and digest == their_digest()):
        # Hooks and patches are in no digest, and may act only where no probe reaches.
        patched = first is not second and any(map(_is_patched, loaded.models))
        if patched and tv < ROUNDING:
            return f"{ALIKE}, and gave the same scores"
        if not (patched or any(one.measured for one in in_settings(plan))):
            return f"{ALIKE}, {BY_CONSTRUCTION}"
    elif ours and tv < ROUNDING:
        return (
            "the sides' weights differ but give the same scores, as with an adapter that is "
            "untrained or switched off, or a change to weights that text does not reach"
        )
    return None


def _marks(plan: Plan, side: int, model: Oracle) -> tuple[Sequence[float], Callable[[], Any]]:
    """The signature of the model behind a side, and a way to its fingerprint."""
    if plan.recording and plan.recording.index == side:
        stored = plan.recording.stored
        return stored.get("signature", ()), lambda: stored.get("fingerprint")
    return model.signature, model.fingerprint


def _is_patched(model: Any) -> bool:
    return hasattr(model, "network") and bool(model.network.foreign)


def _is_offloaded(model: Any) -> bool:
    return hasattr(model, "network") and any(x.is_meta for x in model.network.weights())


def _run_alike(plan: Plan, loaded: LoadedPair) -> bool:
    ours, theirs = loaded.raw.prompts[0]
    first, second = ((x.policy(plan.settings), x.processors(plan.settings)) for x in plan.sides)
    return (
        not any(side.is_server for side in plan.sides)
        and first == second
        and ours == theirs
        and not any(one.measured for one in plan.differences)
    )
