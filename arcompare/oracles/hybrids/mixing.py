"""One model with some parts taken from the other. Neither is altered, nor any weight copied."""

from collections.abc import Collection
from typing import Any

from arcompare.oracles.lm.causal import CausalLM
from arcompare.oracles.lm.twins import sharing_weights
from arcompare.oracles.protocols import Decoder, Oracle, Transformed


def language_model(oracle: Oracle) -> CausalLM | None:
    """The one under a side's policy, if nothing else lies between."""
    inner = oracle.inner if type(oracle) is Transformed else oracle
    return inner if isinstance(inner, CausalLM) else None


def hybrid(home: Oracle, donor: Oracle, parts: Collection[str]) -> Decoder:
    """It has the policy of `home`."""
    ours, theirs = language_model(home), language_model(donor)
    assert ours
    assert theirs
    model = sharing_weights(ours.network.model)
    base = model.get_base_model() if hasattr(model, "get_base_model") else model
    for path in parts:
        part = sharing_weights(theirs.network.base.get_submodule(path))
        _attend_as(part, ours.network.config)
        parent, _, name = path.rpartition(".")
        setattr(base.get_submodule(parent), name, part)
    mixed = CausalLM(model, "a model of mixed parts", pack=False)
    return Transformed(mixed, home.transform) if isinstance(home, Transformed) else mixed


def _attend_as(part: Any, config: Any) -> None:
    """A block is handed the mask that its new model's kind of attention takes."""
    for module in part.modules():
        if hasattr(own := vars(module).get("config"), "_attn_implementation_internal"):
            vars(own)["_attn_implementation_internal"] = config._attn_implementation
