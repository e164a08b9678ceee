"""What torch.compile and data parallelism put around a model, and into its weights' names."""

import copy
from collections.abc import Iterable
from typing import Any

from torch import nn

from arcompare.oracles.lm.copies import register_copy

WRAPPER_NAMES = frozenset(
    {"_orig_mod", "module", "_fsdp_wrapped_module", "_checkpoint_wrapped_module"}
)


def unwrapped(models: Iterable[Any]) -> list[Any]:
    """The models without wrappers at any depth. What they shared, they still share.

    The originals are left alone: a module with a wrapper inside it is copied, without its weights.
    """
    done: dict[nn.Module, nn.Module] = {}

    def bare(module: Any) -> Any:
        if not isinstance(module, nn.Module):
            return module
        if module not in done:
            if (inner := _wrapped_by(module)) is not None:
                done[module] = bare(inner)
            else:
                children = {name: bare(child) for name, child in module._modules.items()}
                done[module] = _rebuilt(module, children)
        return done[module]

    return [bare(model) for model in models]


def wrapper_names(model: nn.Module) -> frozenset[str]:
    """The parts of a weight's name that must be a wrapper's, since the model has no such layer."""
    return WRAPPER_NAMES - {path.rpartition(".")[2] for path, _ in model.named_modules()}


def without(parts: frozenset[str], key: str) -> str:
    return ".".join(part for part in key.split(".") if part not in parts)


def _wrapped_by(module: nn.Module) -> nn.Module | None:
    if isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return module._modules["module"]
    return module._modules.get("_orig_mod")


def _rebuilt(module: nn.Module, children: dict[str, Any]) -> nn.Module:
    """The module over these children, and not compiled in place. Itself, if it is so already."""
    compiled_forward = _is_compiled_method(vars(module).get("forward"), module)
    compiled = compiled_forward or module._compiled_call_impl is not None
    if not compiled and children == module._modules:
        return module
    replica = copy.copy(module)  # which drops the work of `module.compile()`
    if compiled_forward:
        del replica.forward
    replica._modules = children
    register_copy(replica, module)
    return replica


def _is_compiled_method(forward: Any, module: nn.Module) -> bool:
    """Whether `forward` came from `module.forward = torch.compile(module.forward)`."""
    compiled = getattr(forward, "_torchdynamo_orig_callable", None)
    wrapped = getattr(forward, "__wrapped__", None)
    # A wrapper around the compiled method has copied its attributes.
    return compiled is wrapped and bool(compiled == type(module).forward.__get__(module))
