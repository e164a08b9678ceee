"""Large float32 layers on a CPU, through oneDNN: up to twice as fast as PyTorch's own products.

A layer runs its own code. Only its calls that multiply by one of its weights are redirected, so it
may hold them transposed or not, or as a stack of experts.
"""

import math
from collections.abc import Callable, Hashable, Iterable, MutableMapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from transformers.activations import GELUTanh, NewGELUActivation

from arcompare.oracles.lm.patches import is_foreign, overriding
from arcompare.oracles.memory import new_table
from arcompare.system.memory import spare_on_host

PackedWeights = MutableMapping[Hashable, Tensor]
"""By where the plain matrix lies, so that two sides with one base pack it once."""

SMALLEST = 2**16  # weights; smaller products gain nothing
PACK_ROWS = 128  # the batch size that oneDNN lays the weights out for
WIDEST, PIECE = 2**15, 2**11  # outputs: of one product, and of each piece of a wider one
NOT_PRODUCTS = (nn.Embedding, nn.Conv1d, nn.ConvTranspose1d)

TANH_GELUS = (NewGELUActivation, GELUTanh)
SLOPE = 2 * math.sqrt(2 / math.pi)
CUBIC = 0.044715


class Matmuls(TorchFunctionMode):
    """With `shared`, a matrix is packed on first use: copied in the order that oneDNN reads."""

    def __init__(self, layers: Sequence[nn.Module] = (), shared: PackedWeights | None = None):
        self.layers, self.shared = layers, shared
        self.weights = {id(x): x for layer in layers for x in _large_weights(layer)}
        self.packed: dict[Hashable, Tensor] = {}

    def __bool__(self) -> bool:
        return bool(self.layers)

    def in_use(self) -> AbstractContextManager[None]:
        def forward(layer: nn.Module) -> Callable[..., Any]:
            return partial(tanh_gelu if isinstance(layer, TANH_GELUS) else self._run, layer)

        return overriding("forward", [(layer, forward(layer)) for layer in self.layers])

    def can_afford_packing(self) -> bool:
        """The batch may yet take half of what is spare, and the other side will ask too."""
        return 0 < sum(weight.nbytes for weight in self.weights.values()) < spare_on_host() / 8

    def _run(self, layer: nn.Module, *args: Any, **kwargs: Any) -> Any:
        with self:
            return type(layer).forward(layer, *args, **kwargs)

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        given = {name: value for name, value in (kwargs or {}).items() if value is not None}
        product = self._redirect(_NAMES[func], args, given) if func in _NAMES else None
        return func(*args, **kwargs or {}) if product is None else product

    def _redirect(self, name: str, args: Sequence[Any], given: dict[str, Any]) -> Tensor | None:
        """None for any form of call but these."""
        match name, args, list(given):
            case "linear", [x, weight, *bias], [] if self._takes(x, weight, 2):
                return self._times(x, weight, *bias)
            case "addmm", [bias, x, weight], [] if self._takes(x, weight, 2):
                return self._times(x, weight.T, bias) if bias.shape == weight.shape[1:] else None
            case "matmul", [x, weight], [] if self._takes(x, weight, 2):
                return self._times(x, weight.T)
            case "bmm", [x, experts], [] if self._takes(x, experts, 3):
                return self._by_expert(x, experts).unflatten(0, x.shape[:2])
            case "grouped", [x, experts], ["offs"] if self._takes(x, experts, 3) and x.ndim == 2:
                *rows, unrouted = x.tensor_split(given["offs"].tolist())
                return None if len(unrouted) else self._by_expert(rows, experts)
        return None

    def _takes(self, x: Tensor, weight: Tensor, axes: int) -> bool:
        """Unpacked, oneDNN gains nothing on an expert's few rows, and copies a transpose."""
        ours = id(weight) in self.weights or id(weight._base) in self.weights
        plain = type(x) is Tensor and x.dtype == torch.float32 and x.ndim > 1 and x.numel() > 0
        return ours and plain and weight.ndim == axes and (axes == 2 or self.shared is not None)

    def _by_expert(self, rows: Iterable[Tensor], experts: Tensor) -> Tensor:
        routed = zip(rows, experts, strict=True)
        return torch.cat([self._times(x, weight.T) for x, weight in routed if len(x)])

    def _times(self, x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        """`weight` is [outputs, inputs]."""
        if self.shared is None:
            return linear(weight, bias, x)
        if len(weight) > WIDEST:
            return self._in_pieces(x, weight, bias)
        place = weight.data_ptr(), weight.shape, weight.stride()
        if (packed := self.shared.get(place)) is None:
            packed = self.shared[place] = pack(weight)
        self.packed[place] = packed  # `shared` may not keep it alive
        return linear(packed, bias, x)

    def _in_pieces(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        """oneDNN would take fresh pages for a whole vocabulary's logits at every step."""
        product = new_table(x, (*x.shape[:-1], len(weight)))
        for some in (slice(first, first + PIECE) for first in range(0, len(weight), PIECE)):
            product[..., some] = self._times(x, weight[some], None if bias is None else bias[some])
        return product


_NAMES: dict[Any, str] = {
    torch._C._nn.linear: "linear",
    torch.addmm: "addmm",
    torch.bmm: "bmm",
    getattr(torch, "_grouped_mm", None): "grouped",
    **dict.fromkeys([torch.matmul, Tensor.matmul, Tensor.__matmul__], "matmul"),
}


def suitable(modules: Iterable[nn.Module]) -> Matmuls:
    """Those whose code is the libraries' own, since other code may write to a weight."""
    if nn.functional.linear is not torch._C._nn.linear or not torch.backends.mkldnn.is_available():
        return Matmuls()
    plain = [x for x in modules if "forward" not in vars(x) and not is_foreign(type(x).forward)]
    large = [layer for layer in plain if _large_weights(layer)]
    return Matmuls(large and large + [x for x in plain if type(x) in TANH_GELUS])


def _large_weights(layer: nn.Module) -> list[Tensor]:
    own = () if isinstance(layer, NOT_PRODUCTS) else layer.parameters(recurse=False)
    return [
        weight
        for weight in own
        if type(weight) is nn.Parameter
        and (weight.device.type, weight.dtype) == ("cpu", torch.float32)
        and weight.ndim in (2, 3)
        and weight.numel() >= SMALLEST
    ]


def pack(weight: Tensor) -> Tensor:
    packed: Tensor = torch.ops.mkldnn._reorder_linear_weight(
        weight.detach().contiguous(), PACK_ROWS
    )
    return packed


def linear(weight: Tensor, bias: Tensor | None, x: Tensor) -> Tensor:
    if not (weight.is_mkldnn or weight.is_contiguous()):
        return nn.functional.linear(x, weight, bias)
    product: Tensor = torch.ops.mkldnn._linear_pointwise(x, weight, bias, "none", [], "")
    return product


def tanh_gelu(layer: Any, x: Tensor) -> Tensor:
    """GPT-2's and Gemma's, 3 to 6 times as fast on a CPU: (1 + tanh z)/2 is the sigmoid of 2z."""
    if not (x.is_cpu and x.dtype == torch.float32):
        return type(layer).forward(layer, x)
    return (x * x).mul_(SLOPE * CUBIC).add_(SLOPE).mul_(x).sigmoid_().mul_(x)
