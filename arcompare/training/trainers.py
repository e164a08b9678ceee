"""What the callback needs of a Trainer: its log, its processes, and a whole model in each."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from accelerate.utils import broadcast_object_list
from transformers import Trainer
from transformers.integrations.deepspeed import is_deepspeed_zero3_enabled

from arcompare.checkpoints.inputs.processors import split_processor
from arcompare.errors import InputError, RunError, first_line

T = TypeVar("T")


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
