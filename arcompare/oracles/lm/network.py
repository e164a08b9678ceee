"""One call of a model's own forward pass, whatever its architecture or transformers release."""

import copy
import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from arcompare.errors import InputError
from arcompare.oracles.lm import copies, onednn, patches
from arcompare.oracles.precision import HALF, full_precision, refusing_autocast

# Out of train mode, a 4-bit layer of bitsandbytes rewrites its weight in a form that cannot train.
REPACKS_IN_EVAL = "support_avx512bf16_for_cpu"
ATTENTION = "_attn_implementation_internal"  # in a config; its public name would set others too


class Network:
    def __init__(self, model: Any):
        self.model = model
        self.base = model.get_base_model() if hasattr(model, "get_base_model") else model
        self.config = self.base.config.get_text_config()
        self.accepts = set(inspect.signature(type(self.base).forward).parameters)
        names = ("cache", "past_key_values", "cache_params")
        self.cache_name = next((name for name in names if name in self.accepts), None)
        self.device = _input_device(model)
        self.half = any(weight.dtype in HALF for weight in model.parameters())
        self.modules: list[nn.Module] = list(model.modules())
        configs: list[Any] = [vars(module).get("config") for module in self.modules]
        self.configs = {id(x): x for x in configs if hasattr(x, ATTENTION)}
        self.matmuls = onednn.Matmuls()
        self.most_tokens: int | None = None  # in an uncached pass, if batches are split

        self.foreign = patches.has_foreign_code(self.modules)
        self.patched = self.foreign or any(True for _ in patches.attached(self.modules))
        self.originals = copies.with_originals(self.modules) if self.patched else []
        # A trainer's mixed precision is a wrapper of `forward`, which others may wrap in turn.
        self.refuses_autocast = any(map(patches.has_wrapped_forward, self.modules))
        # Flash attention takes half precision only, which such a model had from autocast.
        in_float32 = getattr(self.base, "dtype", None) == torch.float32
        flash = [x for x in self.configs.values() if _has_flash_attention(x)]
        self.lacking_flash = flash if in_float32 else []

    def without_shortcuts(self, all_logits: bool = True) -> "Network":
        """As its owner would call it."""
        plain = copy.copy(self)
        plain.matmuls = onednn.Matmuls()
        plain.accepts = self.accepts - {"logits_to_keep"} if all_logits else self.accepts
        return plain

    def __call__(self, ids: Tensor, cache: Any = None, **extra: Any) -> tuple[Tensor, Any]:
        """The logits after the last token, [rows, width], and the cache if `use_cache` is set."""
        logits, cache = self.run(ids, 1, cache, **extra)
        return logits[:, 0], cache

    def run(self, ids: Tensor, last: int, cache: Any = None, **extra: Any) -> tuple[Tensor, Any]:
        """The same after each of the last tokens, [rows, last, width]."""
        optional = {"logits_to_keep": last, "position_ids": extra.pop("position_ids", None)}
        extra |= {k: v for k, v in optional.items() if k in self.accepts and v is not None}
        extra.setdefault("use_cache", cache is not None)
        if cache is not None:
            extra[self.cache_name or "cache"] = cache
        if "attention_mask" in self.accepts and cache is None:
            extra.setdefault("attention_mask", torch.ones_like(ids))
        output = self.call(input_ids=ids, **extra)
        return output.logits[:, -last:], output.get(self.cache_name)

    def call(self, **arguments: Any) -> Any:
        with self._measuring():
            output = self._forward()(**arguments, return_dict=True)
        if not hasattr(output, "logits"):
            raise InputError(
                f"a {type(self.base).__name__} gives no logits; load it as a causal LM"
            )
        return output

    def _forward(self) -> Callable[..., Any]:
        """PEFT's wrappers for text tasks hand on `input_ids`, even to a model that takes none.

        The wrapper for no task does all else that they do, but for adding a learnt prompt.
        """
        if self.model is self.base or "input_ids" in self.accepts:
            return self.model
        for_text = "input_ids" in inspect.signature(type(self.model).forward).parameters
        if not for_text or any(x.is_prompt_learning for x in self.model.peft_config.values()):
            return self.model
        import peft

        return partial(peft.PeftModel.forward, self.model)

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=torch.long, device=self.device)

    def weights(self) -> Iterator[Tensor]:
        """What a checkpoint would hold. `state_dict()` runs hooks, and some alter the model."""
        yield from self.model.parameters()
        for module in self.modules:
            for name, buffer in module.named_buffers(recurse=False):
                if name not in module._non_persistent_buffers_set:
                    yield buffer

    def offloaded_weights(self) -> Iterator[Tensor]:
        for module in self.modules:
            for hook in patches.offloading_hooks(module):
                for name, weight in module.named_parameters(recurse=hook.place_submodules):
                    if weight.is_meta:
                        yield hook.weights_map[name].to(weight.dtype)

    @contextmanager
    def _measuring(self) -> Iterator[None]:
        """No dropout and no gradients. Between calls the model is just as its owner left it."""
        training = [x for x in self.modules if x.training and not hasattr(x, REPACKS_IN_EVAL)]
        try:
            for module in training:
                module.training = False
            # Not inference mode: a buffer that the model rebuilt under it could never be trained.
            with (
                self.matmuls.in_use(),
                torch.no_grad(),
                full_precision({"cpu", "cuda", self.device.type}),
                self._as_saved(),
            ):
                yield
        finally:
            for module in training:
                module.training = True

    @contextmanager
    def _as_saved(self) -> Iterator[None]:
        """Whatever a trainer has left on the model, or on the one that this is a copy of."""
        with ExitStack() as undo:
            if self.originals:
                undo.enter_context(copies.in_place_of_originals(self.originals))
            if self.refuses_autocast:
                undo.enter_context(refusing_autocast())
            if flash := [*filter(_has_flash_attention, self.lacking_flash)]:
                undo.enter_context(patches.overriding(ATTENTION, [(x, "eager") for x in flash]))
            yield


def _has_flash_attention(config: Any) -> bool:
    return "flash" in (getattr(config, ATTENTION) or "")


def _input_device(model: Any) -> torch.device:
    """That of the first weight, or where accelerate brings it if it is offloaded."""
    device: torch.device = model.device
    if device.type != "meta":
        return device
    for module in model.modules():
        for hook in patches.offloading_hooks(module):
            return torch.device(hook.execution_device)
    raise InputError("the model's weights are on the meta device; load them first")
