"""The parts into which two models of one architecture are cut. Together they hold every weight."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from arcompare.errors import InputError
from arcompare.oracles.lm.patches import attached, is_foreign
from arcompare.oracles.protocols import digest

# Where PEFT keeps the layer that it has wrapped.
WRAPPED = ("base_layer", "original_module")
# compressed-tensors leaves each layer its class, and gives it a scheme and weights with these ends.
SCHEME = "quantization_scheme"
OF_SCHEME = ("_scale", "_zero_point", "_shape", "_g_idx")


class ModelPart(NamedTuple):
    name: str  # its path in both models
    nbytes: tuple[int, int]  # in each
    equal: bool
    matrices: list[str]  # the paths of those in it, by which quantisers name them
    quantisable: bool  # whether it holds more than vectors; stacked experts are no `matrices`


def cut_into_parts(reference: Any, candidate: Any, by: str) -> list[ModelPart]:
    """`by` is "block" or "module". What lies outside the blocks is cut by module either way."""
    require_same_shapes(reference, candidate)
    for what in ("dtype", "device"):
        require_one(what, getattr(reference, what), getattr(candidate, what))
    parts = []
    for path in _paths(reference, "", whole_blocks=by == "block"):
        ours, theirs = (model.get_submodule(path) for model in (reference, candidate))
        matrices = [name for name, layer in _layers(ours, path) if _is_matrix(layer)]
        sizes = _nbytes(ours), _nbytes(theirs)
        quantisable = any(weight.ndim > 1 for weight in ours.parameters())
        parts.append(ModelPart(path, sizes, _equal(ours, theirs), matrices, quantisable))
    return parts


def _paths(module: nn.Module, path: str, whole_blocks: bool) -> Iterator[str]:
    for name, child in module.named_children():
        if next(child.parameters(), None) is None:
            continue
        is_block = whole_blocks and isinstance(module, nn.ModuleList)
        if is_block or _unwrapped(child) is not child or _own_weights(child):
            yield path + name
        else:
            yield from _paths(child, f"{path}{name}.", whole_blocks)


def require_one(what: str, first: object, second: object) -> None:
    if first != second:
        raise InputError(
            f"layers mixes the two models' parts, so they need one {what}, not {first} and "
            f"{second}; set reference.{what} and candidate.{what}"
        )


def require_same_shapes(reference: nn.Module | None, candidate: nn.Module | None) -> None:
    """Reads no value, so each may be a `Checkpoint.skeleton()`. None is one not known yet."""
    if reference is None or candidate is None:
        return
    ours, theirs = _shapes(reference), _shapes(candidate)
    for name in [*ours, *theirs]:
        if name not in ours or name not in theirs:
            fault = f"only the {'reference' if name in ours else 'candidate'} has {name}"
        elif not _same_shape(ours[name], theirs[name]):
            fault = (
                f"{name} is {ours[name][0]} in the reference and {theirs[name][0]} in the candidate"
            )
        else:
            continue
        raise InputError(f"layers needs two models of one architecture, but {fault}")


def _shapes(model: nn.Module) -> dict[str, tuple[list[int], bool]]:
    """Of each weight as it was before any adapter or packing, and whether it is packed."""
    shapes: dict[str, tuple[list[int], bool]] = {}
    for path, layer in _layers(model, ""):
        has_scheme = hasattr(layer, SCHEME)
        packed = hasattr(layer, "in_features") and (has_scheme or type(layer) is not nn.Linear)
        own = {name: (list(weight.shape), False) for name, weight in _own_weights(layer).items()}
        if has_scheme:
            own = {name: shape for name, shape in own.items() if not name.endswith(OF_SCHEME)}
        if packed:  # its scales and zero points are part of the weight
            own = {name: shape for name, shape in own.items() if name == "bias"}
            own["weight"] = [layer.out_features, layer.in_features], True
        shapes |= {f"{path}.{name}": shape for name, shape in own.items()}
    return shapes


def _same_shape(first: tuple[list[int], bool], second: tuple[list[int], bool]) -> bool:
    """Packing transposes GPT-2's matrices."""
    return sorted(first[0]) == sorted(second[0]) if first[1] or second[1] else first == second


def _layers(module: nn.Module, path: str) -> Iterator[tuple[str, Any]]:
    """Under the paths that they have without an adapter."""
    yield path, (bare := _unwrapped(module))
    for name, child in bare.named_children():
        yield from _layers(child, f"{path}.{name}" if path else name)


def _unwrapped(module: Any) -> Any:
    inner = next((module._modules[name] for name in WRAPPED if name in module._modules), None)
    return module if inner is None else _unwrapped(inner)


def _own_weights(module: nn.Module) -> dict[str, Tensor]:
    return dict(module.named_parameters(recurse=False))


def _is_matrix(layer: Any) -> bool:
    return hasattr(layer, "in_features") or type(layer).__name__ == "Conv1D"


def _tensors(module: nn.Module) -> dict[str, Tensor]:
    return {**dict(module.named_parameters()), **dict(module.named_buffers())}


def _nbytes(module: nn.Module) -> int:
    """compressed-tensors unpacks its weights to run them here. They count as they are served."""
    held = (x.stored() if hasattr(x, "stored") else x for x in module.parameters())
    nbytes = sum(weight.nbytes for weight in held)
    for layer in module.modules():
        scheme = getattr(getattr(layer, SCHEME, None), "weights", None)
        if scheme and (weight := _own_weights(layer).get("weight")) is not None:
            nbytes -= weight.nbytes - weight.numel() * scheme.num_bits // 8
    return nbytes


def _equal(ours: nn.Module, theirs: nn.Module) -> bool:
    """Only where nothing but the weights could tell the two apart."""
    layers = list(ours.modules()), list(theirs.modules())
    kinds = [[(type(layer), _plain_values(layer)) for layer in own] for own in layers]
    # transformers 5.0 puts one and the same function of its own on every attention layer.
    code = [[x for layer in own for x in _code_on(layer)] for own in layers]
    if kinds[0] != kinds[1] or code[0] != code[1] or any(map(is_foreign, code[0])):
        return False
    first, second = _tensors(ours), _tensors(theirs)
    return first.keys() == second.keys() and all(_same(first[x], second[x]) for x in first)


def _code_on(layer: nn.Module) -> list[Any]:
    """compressed-tensors wraps even the layers that it leaves alone, only to move their inputs."""
    wrapped = vars(layer).get("_original_forward_func")
    if wrapped is not type(layer).forward:
        return [*attached([layer])]
    moving = getattr(vars(layer).get("forward"), "__func__", None)
    home = getattr(moving, "__globals__", {}).get("__name__", "")
    harmless = (wrapped, layer.forward) if home.startswith("compressed_tensors.offload") else ()
    return [x for x in attached([layer]) if x not in harmless]


def _plain_values(layer: nn.Module) -> dict[str, Any]:
    """Such as a norm's epsilon, or an adapter's scale."""
    plain = (bool, int, float, str, dict, list)
    own = {key: x for key, x in vars(layer).items() if isinstance(x, plain) and key[0] != "_"}
    switched = {key: vars(layer).get(key) for key in ("_disable_adapters", "_active_adapter")}
    idle = ("training", "is_staged")  # the second is compressed-tensors' note of where weights lie
    return {key: _as_computed(x) for key, x in (own | switched).items() if key not in idle}


def _as_computed(value: object) -> str:
    """A GGUF file holds an epsilon in float32, which is also how a norm uses it."""
    return repr(torch.tensor(value, dtype=torch.float32).item() if type(value) is float else value)


def _same(first: Tensor, second: Tensor) -> bool:
    if (
        first.is_meta
        or second.is_meta
        or (first.shape, first.dtype) != (second.shape, second.dtype)
    ):
        return False
    scales = [getattr(x, "quant_state", None) for x in (first, second)]
    if any(scales):
        return all(scales) and bool(scales[0] == scales[1]) and digest([first]) == digest([second])
    return torch.equal(first, second)
