"""Large float32 layers on a CPU, through oneDNN: up to twice as fast as `F.linear`."""

from collections.abc import Iterable, MutableMapping
from typing import Any

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from arcompare.oracles.lm.patches import is_foreign
from arcompare.system.memory import spare_on_host

PackedWeights = MutableMapping[int, Tensor]
"""By the address of the plain weight, so that two sides with one base pack it once."""

Products = dict[nn.Linear, Tensor]
"""The layers that run through oneDNN, each with its own weight or a packed copy of it."""

SMALLEST = 2**16  # weights; smaller products gain nothing
PACK_ROWS = 128  # the batch size that oneDNN lays the weights out for


def suitable(modules: Iterable[nn.Module]) -> Products:
    """Those whose product is the libraries' own, since nothing else would be run."""
    if nn.functional.linear is not torch._C._nn.linear or not torch.backends.mkldnn.is_available():
        return {}
    kinds = [kind for kind in (nn.Linear, Conv1D) if not is_foreign(kind.forward)]
    layers: list[Any] = [x for x in modules if type(x) in kinds and "forward" not in vars(x)]
    return {
        layer: _by_output(layer)
        for layer in layers
        if type(layer.weight) is nn.Parameter
        and (layer.weight.device.type, layer.weight.dtype) == ("cpu", torch.float32)
        and layer.weight.numel() >= SMALLEST
    }


def _by_output(layer: Any) -> Tensor:
    """[outputs, inputs]. GPT-2's layers hold their weights the other way round."""
    return layer.weight.detach().T if type(layer) is Conv1D else layer.weight


def can_afford_packing(layers: Products) -> bool:
    """The batch may yet take half of what is spare, and the other side will ask too."""
    copy_bytes = sum(layer.weight.nbytes for layer in layers)
    return 0 < copy_bytes < spare_on_host() / 8


def pack(layers: Products, shared: PackedWeights) -> Products:
    """A second copy of the weights, in the order in which oneDNN reads them."""
    packed = {}
    for layer, plain in layers.items():
        address = layer.weight.data_ptr()
        if (weight := shared.get(address)) is None:
            weight = torch.ops.mkldnn._reorder_linear_weight(plain.detach().contiguous(), PACK_ROWS)
        packed[layer] = shared[address] = weight
    return packed


def linear(weight: Tensor, bias: Tensor | None, x: Tensor) -> Tensor:
    if not (weight.is_mkldnn or weight.is_contiguous()):  # oneDNN would first copy it
        return nn.functional.linear(x, weight, bias)
    product: Tensor = torch.ops.mkldnn._linear_pointwise(x, weight, bias, "none", [], "")
    return product
