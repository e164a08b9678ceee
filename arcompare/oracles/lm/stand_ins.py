"""A copy of a model is used in its place only once it has been seen to be that model."""

from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.modules.module import register_module_forward_pre_hook

from arcompare.errors import InputError
from arcompare.oracles.lm.network import Network
from arcompare.oracles.lm.probe import mismatch
from arcompare.oracles.lm.twins import sharing_weights, with_own_weights
from arcompare.oracles.precision import HALF


class Trace(NamedTuple):
    """One short pass. It does not keep its model alive."""

    logits: Tensor
    layers: set[str]  # that ran
    half: bool

    @classmethod
    def of(cls, model: Any) -> "Trace":
        network = Network(model)
        width = getattr(network.config, "vocab_size", None) or 2
        ids = network.tensor([[width * i // 7 for i in (3, 5, 2, 6)]])
        # By their attributes, which a layer shares with the original that it stands for.
        ran: set[int] = set()
        with register_module_forward_pre_hook(lambda layer, _: ran.add(id(vars(layer)))):
            logits = network.run(ids, ids.shape[1])[0][0]
        layers = {path for path, layer in model.named_modules() if id(vars(layer)) in ran}
        return cls(logits, layers, any(weight.dtype in HALF for weight in model.parameters()))

    def mismatch(self, other: "Trace", exact: bool = False) -> str | None:
        """`exact` is for the same operations, which round alike even in half precision."""
        return mismatch(other.logits, self.logits, self.half and not exact)


def checked_twin(model: Any, name: str, shares: bool = True) -> Any:
    """A copy that runs the same layers, each its own, and gives the same logits."""
    copied = sharing_weights if shares else with_own_weights
    if not Network(model).patched:  # nothing but the libraries' own classes, which copy exactly
        return copied(model)
    original = Trace.of(model)
    own = Trace.of(twin := copied(model))
    idle = min(original.layers - own.layers, default=None)
    if fault := f"its own {idle} does not run" if idle else original.mismatch(own, exact=True):
        raise InputError(
            f"{name} has hooks or patches that do not work on a copy of it, where {fault}; "
            "give the two sides as separately loaded models, each with its adapter applied"
        )
    return twin
