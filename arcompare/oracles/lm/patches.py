"""Code that trainers and users have put on a model: hooks, patched methods, layers of their own."""

import inspect
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import nn

# Their code treats every position alike, or says otherwise in a config. Any other's may not.
LIBRARIES = frozenset(
    {"builtins", "contextlib", "functools", "typing", "collections", "math", "copy"}
    | {"torch", "transformers", "kernels", "peft", "accelerate", "bitsandbytes", "trl", "arcompare"}
)


def attached(modules: Sequence[nn.Module]) -> Iterator[Any]:
    """The hooks and functions that lie on these very objects. They may refer to any of them."""
    for module in modules:
        yield from module._forward_pre_hooks.values()
        yield from module._forward_hooks.values()
        yield from (x for x in vars(module).values() if _is_code(x))


def has_foreign_code(modules: Sequence[nn.Module]) -> bool:
    """Whether a pass may run code that is not the libraries' own."""
    everywhere = nn.modules.module
    code = [*everywhere._global_forward_pre_hooks.values(), *attached(modules)]
    code += everywhere._global_forward_hooks.values()
    for kind in {type(module) for module in modules}:
        code += [kind, kind.forward, *_functions_named_in(kind.forward)]
    return any(map(is_foreign, code))


def has_wrapped_forward(module: nn.Module) -> bool:
    """By anything but accelerate's hook, which only moves tensors between devices."""
    own = vars(module)
    only_moves = "_hf_hook" in own and isinstance(own.get("forward"), partial)
    return "_original_forward" in own or ("forward" in own and not only_moves)


def is_foreign(code: Any) -> bool:
    """By where it and all that it wraps were written. `functools.wraps` can copy any name."""
    if inspect.ismethod(code):
        return is_foreign(code.__func__)
    if isinstance(code, partial):
        home, inner = "functools", [code.func]
    elif inspect.isfunction(code):
        home, inner = code.__globals__.get("__name__", ""), []
    else:
        home, inner = (code if isinstance(code, type) else type(code)).__module__, []
    inner += filter(None, [getattr(code, "__wrapped__", None)])
    return home.partition(".")[0] not in LIBRARIES or any(map(is_foreign, inner))


def _is_code(value: Any) -> bool:
    return callable(value) and not isinstance(value, type | nn.Module)


def _functions_named_in(method: Any) -> list[Any]:
    """Such as `apply_rotary_pos_emb`, which is patched by replacing it in its file."""
    function = inspect.unwrap(method)
    if not inspect.isfunction(function):
        return []
    named = map(function.__globals__.get, function.__code__.co_names)
    return list(filter(inspect.isfunction, named))


def offloading_hooks(module: nn.Module) -> list[Any]:
    """The hooks by which accelerate fetches this module's weights for each call."""
    hook = getattr(module, "_hf_hook", None)
    return [one for one in getattr(hook, "hooks", [hook]) if getattr(one, "offload", False)]


@contextmanager
def overriding(name: str, values: Iterable[tuple[Any, Any]]) -> Iterator[None]:
    """Meanwhile each of these objects has its value as the attribute `name`."""
    changes = [(vars(holder), value) for holder, value in values]
    before = [(own, own[name]) for own, _ in changes if name in own]
    try:
        for own, value in changes:
            own[name] = value
        yield
    finally:
        for own, _ in changes:
            own.pop(name, None)
        for own, value in before:
            own[name] = value
