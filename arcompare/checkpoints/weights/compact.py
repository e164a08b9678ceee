"""Half-precision weights that stay as stored, in a model that computes in float32.

Widening changes no value. So a model that is built in float32, and whose weights are widened each
time that they are used, is the model of a float32 load at half its memory.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils._pytree import tree_leaves, tree_map_only

from arcompare.oracles.lm import onednn
from arcompare.oracles.precision import HALF

SMALLEST = 2**16  # weights; a smaller tensor is simply widened
BLOCK = 2**21  # weights widened at a time for a product, so that they are still in cache for it

aten = torch.ops.aten
# These only move values about, so they can come before the widening.
PICKING = (aten.embedding.default, aten.index.Tensor, aten.index_select.default)
REARRANGING = (aten.cat.default, aten.stack.default, aten.clone.default)


def can_stay(dtype: torch.dtype, shape: torch.Size) -> bool:
    return dtype in HALF and len(shape) > 1 and shape.numel() >= SMALLEST


def as_stored(weight: Tensor) -> Tensor:
    """What to give a float32 model in place of this weight."""
    return Compact.of(weight) if can_stay(weight.dtype, weight.shape) else weight


@dataclass
class _Values:
    """Shared by a tensor and its views. They are widened for good before anything is written."""

    flat: Tensor


class Compact(Tensor):
    """A float32 tensor to every caller, whose values are held in half precision."""

    held: _Values

    @staticmethod
    def __new__(cls, held: _Values, like: Tensor) -> "Compact":
        """`like` is a view of the values."""
        offset = like.storage_offset() - held.flat.storage_offset()
        tensor = Tensor._make_wrapper_subclass(
            cls, like.shape, like.stride(), offset, dtype=torch.float32, device=like.device
        )
        tensor.held = held
        return tensor

    @classmethod
    def of(cls, stored: Tensor) -> "Compact":
        stored = stored.detach().contiguous()
        return cls(_Values(stored.view(-1)), stored)

    def stored(self) -> Tensor:
        flat = self.held.flat
        offset = flat.storage_offset() + self.storage_offset()
        return flat.as_strided(self.shape, self.stride(), offset)

    def widened(self) -> Tensor:
        """A dimension that only repeats its values is not written out."""
        stored = self.stored()
        once = tuple(slice(None if stride else 1) for stride in stored.stride())
        return stored[once].float().expand(stored.shape)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            if func is functional.linear and not torch.is_grad_enabled():
                return _linear(*args, **kwargs or {})
            if func == _SET_DATA and isinstance(args[0], cls):
                return args[0]._become(args[1])
            return func(*args, **kwargs or {})

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func._schema.is_mutable:
            return _writing(func, args, kwargs)
        if func.is_view and func is not aten.view.dtype:
            views = func(args[0].stored(), *args[1:], **kwargs)
            return tree_map_only(Tensor, lambda view: cls(args[0].held, view), views)
        if func in PICKING:
            return func(args[0].stored(), *args[1:], **kwargs).float()
        if func in REARRANGING and all(isinstance(x, cls) for x in tree_leaves(args[0])):
            return cls.of(func(*tree_map_only(cls, cls.stored, args), **kwargs))
        args, kwargs = tree_map_only(cls, cls.widened, (args, kwargs))
        return func(*args, **kwargs)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        """Half-precision values are never written, so a copy can share them."""
        stored = self.stored()
        replica: Tensor = Compact.of(stored) if stored.dtype in HALF else stored.clone()
        return (
            nn.Parameter(replica, self.requires_grad) if isinstance(self, nn.Parameter) else replica
        )

    def _become(self, other: Tensor) -> None:
        other = other if isinstance(other, Compact) else Compact.of(other.float())
        _SET_DATA(self, other)
        self.held = other.held


_SET_DATA = Tensor.data.__set__  # type: ignore[attr-defined]


def _writing(func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """An operation in place, as when an adapter or a model itself rescales a weight."""
    if torch.Tag.inplace_view in func.tags:
        raise NotImplementedError(f"{func} cannot reshape a weight that is kept as stored")
    names = [argument.name for argument in func._schema.arguments]
    given = dict(zip(names, args, strict=False)) | kwargs
    written = [given.get(argument.name) for argument in func._schema.arguments if argument.is_write]
    for tensor in tree_leaves(written):
        if isinstance(tensor, Compact):
            tensor.held.flat = tensor.held.flat.float()
    args, kwargs = tree_map_only(Compact, Compact.widened, (args, kwargs))
    result = func(*args, **kwargs)
    return written[0] if isinstance(result, Tensor) else result


def _linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """A block of output columns at a time, so that no whole weight is ever widened."""
    if not isinstance(weight, Compact) or weight.ndim != 2 or isinstance(input, Compact):
        return functional.linear(input, weight, bias)
    rows = input.reshape(-1, input.shape[-1]).contiguous()
    output = rows.new_empty(len(rows), len(weight))
    size = max(BLOCK // weight.shape[1] // 64, 1) * 64
    fast = torch.backends.mkldnn.is_available()
    for block, columns in zip(weight.stored().split(size), output.split(size, 1), strict=True):
        wide = block.float()
        columns.copy_(onednn.linear(wide, None, rows) if fast else functional.linear(rows, wide))
    if bias is not None:
        output += bias
    return output.view(*input.shape[:-1], len(weight))
