"""The products with a model's weights that some work takes, as PyTorch is asked for them."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from transformers.pytorch_utils import Conv1D

from arcompare.oracles.lm import onednn
from arcompare.oracles.lm.causal import CausalLM
from arcompare.oracles.lm.paths import PACK_FROM
from benchmarks.common import timed

OWN = {"mm", "addmm", "bmm", "baddbmm", "mv", "_grouped_mm"}
ROWS, ROUNDS = 192, 5


class Counted(TorchDispatchMode):
    """Multiplications through oneDNN, and through PyTorch's own products with these weights."""

    def __init__(self, weights: Iterable[Tensor]):
        super().__init__()
        self.storages = {weight.untyped_storage().data_ptr() for weight in weights}
        self.fast = self.own = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        product, name = func(*args, **kwargs or {}), func.overloadpacket.__name__
        if name == "_linear_pointwise":
            self.fast += product.numel() * args[0].shape[-1]
        elif name in OWN:
            factors = args[1:3] if "add" in name else args[:2]
            if any(x.untyped_storage().data_ptr() in self.storages for x in factors):
                self.own += product.numel() * factors[0].shape[-1]
        return product


def fast_share(oracle: CausalLM) -> float:
    """Of the multiplications by weights in a few steps of a long job."""
    oracle.paths.expect(PACK_FROM)
    tokens = torch.arange(12).view(4, 3).numpy() % oracle.alphabet_size
    with Counted(oracle.network.model.parameters()) as counted:
        oracle.score([(0, 3), (0, 4)] * 2, tokens)
    return counted.fast / (counted.fast + counted.own)


def bare_seconds_a_token(model: nn.Module) -> float:
    """A dense model's packed products with nothing between them, at their best in a few rounds."""
    layers = [x for x in model.modules() if isinstance(x, nn.Linear | Conv1D)]
    packed = [onednn.pack(x.weight.T if isinstance(x, Conv1D) else x.weight) for x in layers]
    inputs = [torch.randn(ROWS, weight.shape[1]) for weight in packed]

    def multiply() -> None:
        for weight, rows in zip(packed, inputs, strict=True):
            onednn.linear(weight, None, rows)

    return min(timed(multiply)[1] for _ in range(ROUNDS)) / ROWS
