"""A copy of a model is used in its place only once it has been seen to be that model."""

from typing import Any, NamedTuple

import torch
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
            if network.base.config.is_encoder_decoder:
                given = _made_up_input(network, ids)
                logits = network.call(**given, decoder_input_ids=ids, use_cache=False).logits[0]
            else:
                logits = network.run(ids, ids.shape[1])[0][0]
        layers = {path for path, layer in model.named_modules() if id(vars(layer)) in ran}
        return cls(logits, layers, any(weight.dtype in HALF for weight in model.parameters()))

    def mismatch(self, other: "Trace", exact: bool = False) -> str | None:
        """`exact` is for the same operations, which round alike even in half precision."""
        return mismatch(other.logits, self.logits, self.half and not exact)


def _made_up_input(network: Network, ids: Tensor) -> dict[str, Tensor]:
    """Of a size that the encoder takes, by its config."""
    name, config = network.base.main_input_name, network.base.get_encoder().config
    shape: tuple[int, ...]
    if name == "input_ids":
        return {name: ids}
    if name == "pixel_values" and (size := getattr(config, "image_size", None)):
        shape = getattr(config, "num_channels", 3), *((size, size) if type(size) is int else size)
    elif config.model_type == "whisper":
        shape = config.num_mel_bins, 2 * config.max_source_positions
    elif name in ("input_values", "inputs"):
        shape = (8000,)
    else:
        raise InputError(
            f"a copy of a {type(network.base).__name__} cannot be checked against it; give the "
            "two sides as separately loaded models, each with its adapter applied"
        )
    waves = torch.arange(torch.Size(shape).numel(), device=network.device).sin()
    return {name: waves.view(1, *shape).to(network.base.dtype)}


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
