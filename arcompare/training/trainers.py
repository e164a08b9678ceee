"""What the callback needs of a Trainer: its log, its processes, and its whole model on loan."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from accelerate.utils import broadcast_object_list
from torch import nn
from transformers import Trainer
from transformers.integrations.deepspeed import is_deepspeed_zero3_enabled

from arcompare.checkpoints.inputs.processors import split_processor
from arcompare.errors import InputError, RunError, first_line
from arcompare.oracles.lm.network import REPACKS_IN_EVAL

T = TypeVar("T")

SMALL_BUFFER = 2**16  # elements; larger buffers are tables or quantised weights, and only read


def calling_trainer(state: Any) -> Any:
    """A Trainer hands its callbacks its state but not itself, so it is found among the callers."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if "self" in frame.f_code.co_varnames:
            caller: Any = frame.f_locals.get("self")
            if isinstance(caller, Trainer) and caller.state is state:
                return caller
    raise InputError("DriftCallback must be called by transformers' Trainer, or by a subclass")


def tokenizer_of(trainer: Any) -> Any:
    """Or its processor, which may hold one."""
    given = trainer.processing_class
    known = hasattr(given, "get_vocab") or split_processor(given)[1] is not None
    return given if known else getattr(given, "tokenizer", None)


def require_whole_model(trainer: Any) -> None:
    """One process runs the model alone, and a pass that needs the others would wait for ever."""
    weights = list(trainer.model.parameters())
    mesh = getattr(trainer.accelerator, "parallelism_config", None)
    splits = {
        "FSDP": trainer.is_fsdp_enabled or trainer.is_fsdp_xla_enabled,
        "DeepSpeed ZeRO-3": is_deepspeed_zero3_enabled()
        or any(hasattr(weight, "ds_id") for weight in weights),
        "FSDP or tensor parallelism": any(hasattr(weight, "device_mesh") for weight in weights),
        "tensor or sequence parallelism": mesh and mesh.non_data_parallel_size > 1,
    }
    for name, in_use in splits.items():
        if in_use:
            raise InputError(
                f"DriftCallback needs the whole model in one process, but {name} splits it; "
                "use `arcompare record` on the starting model, and compare the saved checkpoints"
            )


def on_first_process(trainer: Any, work: Callable[[], T]) -> T:
    """Every process gets the outcome, or else raises, so that none is left waiting."""
    if not trainer.is_world_process_zero():
        outcome, failure = broadcast_object_list([None, None])
        if failure:
            raise failure
        return outcome
    try:
        outcome = work()
    except Exception as error:
        kind = InputError if isinstance(error, InputError) else RunError
        broadcast_object_list([None, kind(f"on the first process: {first_line(error)}")])
        raise
    broadcast_object_list([outcome, None])
    return outcome


def log_figures(trainer: Any, figures: Mapping[str, float]) -> None:
    """Past any subclass's `log`: TRL's would flush its own running means into this entry."""
    due = trainer.control.should_log  # any entry clears this, and the step's loss would be lost
    try:
        Trainer.log(trainer, dict(figures))
    finally:
        trainer.control.should_log = due


@contextmanager
def borrowed(model: Any) -> Iterator[None]:
    """Meanwhile the model is out of train mode; then all is as it was. Only a module is touched.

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
