"""Arithmetic as a model's dtype says, whatever shortcuts the caller has switched on."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

HALF = (torch.float16, torch.bfloat16)

# PyTorch's switches for float32, by library and operation. One that is not set inherits.
SWITCHES = [("generic", "all")] + [
    (library, operation)
    for library in ("cuda", "mkldnn")
    for operation in ("all", "matmul", "conv", "rnn")
]


@contextmanager
def full_precision(device_types: Iterable[str] = ("cpu",)) -> Iterator[None]:
    """No autocast, no TF32 or bfloat16 inside float32 products, and no half-precision sums."""
    with ExitStack() as undo:
        for kind in device_types:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                undo.enter_context(torch.autocast(kind, enabled=False))
        if torch.get_default_dtype() in HALF:
            undo.callback(torch.set_default_dtype, torch.get_default_dtype())
            torch.set_default_dtype(torch.float32)
        if hasattr(torch.backends, "fp32_precision"):
            _whole_float32(undo)
        else:
            _whole_float32_before_2_9(undo)
        _wide_sums(undo)
        yield


@contextmanager
def refusing_autocast() -> Iterator[None]:
    """Code that this thread runs meanwhile cannot switch autocast on, however deep it lies."""
    switch: Any = torch.set_autocast_enabled
    thread = threading.get_ident()

    def only_off(*given: Any) -> None:
        *device, enabled = given
        switch(*device, enabled and threading.get_ident() != thread)

    torch.set_autocast_enabled = only_off  # type: ignore[assignment]
    try:
        yield
    finally:
        torch.set_autocast_enabled = switch


def _whole_float32(undo: ExitStack) -> None:
    # The public properties do not reach every switch: oneDNN's writes the generic one.
    read, write = torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter
    for switch in SWITCHES:  # from the top down, so that what was inherited still is afterwards
        if (before := read(*switch)) not in ("none", "ieee"):
            undo.callback(write, *switch, before)
            write(*switch, "ieee")
    # Some kernels refuse to run if the older switch disagrees. Setting it writes over two others.
    if (older := torch.get_float32_matmul_precision()) != "highest":
        for library in ("cuda", "mkldnn"):
            undo.callback(write, library, "matmul", read(library, "matmul"))
        undo.callback(torch.set_float32_matmul_precision, older)
        torch.set_float32_matmul_precision("highest")


def _whole_float32_before_2_9(undo: ExitStack) -> None:
    _switch_off(undo, torch.backends.cudnn, "allow_tf32")
    if (before := torch.get_float32_matmul_precision()) != "highest":
        undo.callback(torch.set_float32_matmul_precision, before)
        torch.set_float32_matmul_precision("highest")


def _wide_sums(undo: ExitStack) -> None:
    cuda = torch.backends.cuda
    _switch_off(undo, cuda.matmul, "allow_fp16_accumulation")
    if cuda.fp16_bf16_reduction_math_sdp_allowed():
        undo.callback(cuda.allow_fp16_bf16_reduction_math_sdp, True)
        cuda.allow_fp16_bf16_reduction_math_sdp(False)


def _switch_off(undo: ExitStack, owner: Any, name: str) -> None:
    if getattr(owner, name, False):
        undo.callback(setattr, owner, name, True)
        setattr(owner, name, False)
