"""All that a pair's two distributions depend on, so that no run goes on with another pair."""

import hashlib
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from arcompare.execution.folder import MEDIA
from arcompare.oracles.roles import SIDES
from arcompare.pairing.loaded import LoadedPair
from arcompare.pairing.plan import Plan
from arcompare.settings.schema import POLICY
from arcompare.sides.protocol import Side
from arcompare.system.progress import step

IDENTIFYING_STEPS, IDENTIFYING_DRAWS, IDENTIFYING_PROMPTS = 128, 256, 64


@step("taking the weights' digest")
def identity_of(plan: Plan, loaded: LoadedPair, objects: bool = True) -> dict[str, Any]:
    """`objects` includes the models that were given in memory."""
    pair, settings = loaded.raw, loaded.settings
    text = repr([prompt.content for prompt in plan.prompts])
    identity: dict[str, Any] = {"length": pair.length, "stop": sorted(pair.stop)}
    identity["prompts"] = _digest([text, *loaded.symbols.identity(pair)])
    identity["unit"] = plan.unit
    if plan.reads_text:
        identity["encoded prompts"] = _digest(_encoded_prompts(plan, loaded))
        # Settings such as a window's size change only positions that no short probe reaches.
        identity |= {f"{side.role} config": x for side in plan.sides if (x := _text_config(side))}
        if any(side.checkpoint.takes != {"text"} for side in plan.sides):
            digests = [[media.digest for media in x.media] for x in plan.prompts]
            identity[MEDIA] = _digest([repr(digests)])
    for i, (name, own) in enumerate(zip(SIDES, settings.sides, strict=True)):
        if objects or isinstance(own.path, str):
            identity[f"{name} weights"] = loaded.fingerprints[i] or _seeded_draws(loaded, i)
            identity[f"{name} scores"] = list(loaded.models[i].signature)
        for key in (*POLICY, "system", "access"):
            identity[f"{name}.{key}"] = settings.of(own, key)
        identity |= {f"{name}.{key}": x for key, x in _where_set(loaded, i).items() if x}
    return identity


def _text_config(side: Side) -> dict[str, Any] | None:
    config = side.checkpoint.config
    return config and json.loads(config.get_text_config().to_json_string(use_diff=False))


def _where_set(loaded: LoadedPair, side: int) -> dict[str, Any]:
    """What most runs do without, and so do not store."""
    settings, own = loaded.settings, loaded.sides[side]
    stop = sorted(loaded.spaces[side].stop) if loaded.symbols.stops_alone(side) else None
    return {
        "as_used": settings.as_used,
        "processors": own.processors(settings),
        "stop": stop,
        "extra_body": own.own.extra_body,
    }


def _encoded_prompts(plan: Plan, loaded: LoadedPair) -> list[str]:
    """All that reaches the template beside the text, and what some prompts come to."""
    prompts = plan.prompts
    inputs = [loaded.settings.chat_template_kwargs, *(p.template_inputs for p in prompts)]
    some = range(0, len(prompts), -(-len(prompts) // IDENTIFYING_PROMPTS))
    return [repr(inputs), *(repr(loaded.raw.prompts[i]) for i in some)]


def _seeded_draws(loaded: LoadedPair, side: int) -> str:
    """A digest of draws along one sequence."""
    pair, model, rng, seen = loaded.raw, loaded.models[side], np.random.default_rng(0), []
    prefix = pair.prompts[0][side]
    for _ in range(min(pair.length, IDENTIFYING_STEPS)):
        seen.append(drawn := model.draw(prefix, IDENTIFYING_DRAWS, rng))
        loaded.setup_queries += IDENTIFYING_DRAWS
        prefix += (int(drawn[0]),)
        if prefix[-1] in pair.stop:
            break
    return hashlib.sha256(np.array(seen, "<i8").tobytes()).hexdigest()


def _digest(parts: Sequence[str]) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()
