"""Borrowing a model in the middle of its training, and giving everything back as it was."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import nn

from arcompare.oracles.lm.network import REPACKS_IN_EVAL

SMALL_BUFFER = 2**16  # elements; larger buffers are tables or quantised weights, and only read


@contextmanager
def borrowed(model: Any) -> Iterator[None]:
    """Meanwhile the model is out of train mode. Anything but a module is left alone.

    A forward pass can leave marks, as where dynamic RoPE rebuilds its frequencies for the longest
    sequence that it has met. So each layer gets back all its attributes and buffers.
    """
    with ExitStack() as undo:
        for module in model.modules() if isinstance(model, nn.Module) else ():
            undo.callback(_refill, vars(module), {**vars(module)})
            undo.callback(_refill, module._buffers, {**module._buffers})
            _lend_copies_of_buffers(module)
            module.training = False  # `eval()` may be overridden, to merge weights for instance
            if hasattr(module, REPACKS_IN_EVAL):
                vars(module)[REPACKS_IN_EVAL] = False
        yield


def _refill(attributes: dict[str, Any], before: dict[str, Any]) -> None:
    attributes.clear()
    attributes.update(before)


def _lend_copies_of_buffers(module: nn.Module) -> None:
    """Counters and the observers of quantisation write into theirs, even out of train mode."""
    for name, buffer in module._buffers.items():
        if buffer is not None and buffer.numel() <= SMALL_BUFFER:
            module._buffers[name] = buffer.detach().clone()
