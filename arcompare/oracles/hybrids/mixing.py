"""One model with some parts taken from the other. Neither is altered, nor any weight copied."""

from collections.abc import Collection
from typing import Any

from torch import nn

from arcompare.oracles.hybrids.resuming import Activations, Resuming
from arcompare.oracles.lm.causal import CausalLM
from arcompare.oracles.lm.paths import PACK_FROM
from arcompare.oracles.lm.twins import sharing_weights
from arcompare.oracles.protocols import Decoder, Oracle, Transformed


def language_model(oracle: Oracle) -> CausalLM | None:
    """The one under a side's policy, if nothing else lies between."""
    inner = oracle.inner if type(oracle) is Transformed else oracle
    return inner if isinstance(inner, CausalLM) else None


def hybrid(
    home: Oracle, donor: Oracle, parts: Collection[str], activations: Activations | None = None
) -> Decoder:
    """It has the policy of `home`. Hybrids of one home and one part may share `activations`."""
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
    # Its weights are packed only if all of them already are.
    packed = ours.network.products.shared if theirs.network.products.packed else None
    below = _blocks_below(base, *parts) if activations and len(parts) == 1 else []
    mixed = Resuming(model, "a model of mixed parts", packed, below, activations or Activations())
    mixed.paths.expect(PACK_FROM if activations else 0)
    return Transformed(mixed, home.transform) if isinstance(home, Transformed) else mixed


def _blocks_below(model: nn.Module, part: str) -> list[nn.Module]:
    """None unless the part lies in the model's one list of blocks."""
    lists = [name for name, x in model.named_modules() if isinstance(x, nn.ModuleList)]
    outer = [name for name in lists if not name.startswith(tuple(f"{x}." for x in lists))]
    if len(outer) != 1 or not part.startswith(f"{outer[0]}."):
        return []
    index = int(part.removeprefix(f"{outer[0]}.").partition(".")[0])
    return list(model.get_submodule(outer[0]).children())[:index]


def _attend_as(part: Any, config: Any) -> None:
    """A block is handed the mask that its new model's kind of attention takes."""
    for module in part.modules():
        if hasattr(own := vars(module).get("config"), "_attn_implementation_internal"):
            vars(own)["_attn_implementation_internal"] = config._attn_implementation
