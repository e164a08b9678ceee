"""Large float32 layers on a CPU, through oneDNN: up to twice as fast as `F.linear`."""

from collections.abc import Iterable, MutableMapping

import torch
from torch import Tensor, nn

from arcompare.oracles.lm.patches import is_foreign
from arcompare.system.memory import spare_on_host

PackedWeights = MutableMapping[int, Tensor]
"""By the address of the plain weight, so that two sides with one base pack it once."""

Products = dict[nn.Linear, Tensor]
"""The layers that run through oneDNN, each with its own weight or a packed copy of it."""

SMALLEST = 2**16  # weights; smaller products gain nothing
PACK_ROWS = 128  # the batch size that oneDNN lays the weights out for


def suitable(modules: Iterable[nn.Module]) -> Products:
    """Those whose product is PyTorch's own, since nothing else would be run."""
    patched = is_foreign(nn.Linear.forward) or nn.functional.linear is not torch._C._nn.linear
    if patched or not torch.backends.mkldnn.is_available():
        return {}
    return {
        layer: layer.weight
        for layer in modules
        if type(layer) is nn.Linear
        and type(layer.weight) is nn.Parameter
        and "forward" not in vars(layer)
        and (layer.weight.device.type, layer.weight.dtype) == ("cpu", torch.float32)
        and layer.weight.numel() >= SMALLEST
    }


def can_afford_packing(layers: Products) -> bool:
    """The batch may yet take half of what is spare, and the other side will ask too."""
    copy_bytes = sum(layer.weight.nbytes for layer in layers)
    return 0 < copy_bytes < spare_on_host() / 8


def pack(layers: Products, shared: PackedWeights) -> Products:
    """A second copy of the weights, in the order in which oneDNN reads them."""
    packed = {}
    for layer in layers:
        address = layer.weight.data_ptr()
        if (weight := shared.get(address)) is None:
            weight = torch.ops.mkldnn._reorder_linear_weight(layer.weight.detach(), PACK_ROWS)
        packed[layer] = shared[address] = weight
    return packed


def linear(weight: Tensor, bias: Tensor | None, x: Tensor) -> Tensor:
    product: Tensor = torch.ops.mkldnn._linear_pointwise(x, weight, bias, "none", [], "")
    return product
