"""Second copies of a model's structure, most of which hold no second copy of its weights.

A hook or a patched `forward` can refer to the original's layers in ways that no copy could follow:
through a closure, a global or a trainer. So while a copy runs, each original layer is given its
copy's attributes. Whichever way the code comes to a layer, it then finds the copy's.
"""

import copy
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary, ref

from torch import Tensor, nn
from torch.nn.utils import parametrize

from arcompare.oracles.lm.patches import attached, offloading_hooks
from arcompare.oracles.precision import HALF

Pairs = Sequence[tuple[nn.Module, nn.Module]]
"""Layers, each with its copy."""

_originals: WeakKeyDictionary[nn.Module, list[ref[nn.Module]]] = WeakKeyDictionary()


def copy_sharing_weights(model: nn.Module) -> Any:
    """Layers of the copy can be replaced, frozen or switched off without touching the model."""
    memo: dict[int, Any] = {id(buffer): buffer for buffer in model.buffers()}
    for weight in model.parameters():
        plain = type(weight) is nn.Parameter
        memo[id(weight)] = nn.Parameter(weight.data, requires_grad=False) if plain else weight
    for hook in (hook for module in model.modules() for hook in offloading_hooks(module)):
        memo[id(hook.weights_map)] = hook.weights_map
        memo[id(hook.tied_params_map)] = hook.tied_params_map
    return _copied(model, memo)


def copy_with_weights(model: nn.Module) -> Any:
    return _copied(model, {})


def register_copy(replica: nn.Module, original: nn.Module) -> None:
    """From now on this layer stands for that one, and for all that it stood for."""
    _originals[replica] = [ref(original), *_originals.get(original, ())]


def with_originals(replicas: Iterable[nn.Module]) -> Pairs:
    found = ((link(), replica) for replica in replicas for link in _originals.get(replica, ()))
    return [(original, replica) for original, replica in found if original is not None]


@contextmanager
def in_place_of_originals(pairs: Pairs) -> Iterator[None]:
    before = [(original, type(original), vars(original)) for original, _ in pairs]
    try:
        for original, replica in pairs:
            _become(original, type(replica), vars(replica))
        yield
    finally:
        for state in before:
            _become(*state)


def _become(layer: nn.Module, kind: type, attributes: dict[str, Any]) -> None:
    object.__setattr__(layer, "__class__", kind)
    object.__setattr__(layer, "__dict__", attributes)


def _copied(model: nn.Module, memo: dict[int, Any]) -> Any:
    """Attached code is never copied, nor what it has noted on a layer, such as an activation."""
    modules = list(model.modules())
    noted = [x for module in modules for x in vars(module).values() if type(x) is Tensor]
    memo |= {id(x): x for x in [*attached(modules), *noted]}
    replica = copy.deepcopy(model, memo)
    for module in modules:
        register_copy(memo[id(module)], module)
    return replica


def in_float32(model: nn.Module) -> Any:
    """The same weights, each widened only while it is used."""
    replica = copy_sharing_weights(model)
    for module in list(replica.modules()):
        for hook in offloading_hooks(module):  # these would hand over a tied weight as it is stored
            hook.tied_params_map, hook.tied_params_names = None, set()
        own = [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
        for name, tensor in own:
            if tensor.dtype not in HALF:
                continue
            if tensor.is_meta:  # accelerate casts what it fetches to the dtype of this placeholder
                wide = tensor.float()
                is_weight = isinstance(tensor, nn.Parameter)
                setattr(module, name, nn.Parameter(wide, False) if is_weight else wide)
            else:
                parametrize.register_parametrization(module, name, _Widen(), unsafe=True)
    return replica


class _Widen(nn.Module):
    def forward(self, weight: Tensor) -> Tensor:
        return weight.float()
