"""The products with a model's weights that some work takes, as PyTorch is asked for them."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from arcompare.oracles.lm.engine import PACK_FROM
from arcompare.oracles.lm.model import CausalLM

OWN = {"mm", "addmm", "bmm", "baddbmm", "mv", "_grouped_mm"}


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
    oracle.engine.expect(PACK_FROM)
    tokens = torch.arange(12).view(4, 3).numpy() % oracle.alphabet_size
    with Counted(oracle.network.model.parameters()) as counted:
        oracle.score([(0, 3), (0, 4)] * 2, tokens)
    return counted.fast / (counted.fast + counted.own)
