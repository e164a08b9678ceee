"""When to look at a model in training, and what follows from a look."""

import logging
import math
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

from transformers import TrainerCallback

from arcompare.errors import InputError, first_line
from arcompare.runs.result import Result
from arcompare.settings.checking import make_settings
from arcompare.settings.schema import SideSettings
from arcompare.system.memory import return_freed_memory
from arcompare.system.randomness import keeping_random_state
from arcompare.training import looks, trainers
from arcompare.training.looks import Look
from arcompare.training.monitor import Monitor
from arcompare.training.reference import Known, find_reference

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger("arcompare")

EPSILON = 0.05
LOOKS_WITHOUT_EVALUATION = 10
NOT_FOR_TRAINING = ("candidate", "output", "workers", "ray_address", "gpus_per_worker")


class DriftCallback(TrainerCallback):
    """Logs how far a model has moved from a reference, as transformers' Trainer trains it.

    The reference is the model as training begins, or a side as `compare` takes it. It is recorded
    once, in `sequences` samples, unless it is a recording already. The callback looks at each
    evaluation or `every` so many steps, and at the last step. Further keywords are `compare`'s.

    The distances of all the looks lie in their intervals with probability at least 1 − delta.
    Training stops at the first look whose interval lies above `max_tv`. Up to then it gives the
    same weights, bit for bit, as it would without the callback.
    """

    def __init__(
        self,
        reference: Any = None,
        *,
        prompts: Any = None,
        length: int | None = None,
        every: int | None = None,
        epsilon: float | None = None,
        delta: float = 0.05,
        max_tv: float | None = None,
        sequences: int | None = None,
        tokenizer: Any = None,
        name: str = "drift",
        **settings: Any,
    ):
        _check(every, name, settings)
        self.every, self.name = every, name
        self.history: list[Look] = []
        self.result: Result | None = None  # of the latest look, on the first process
        self.recording: Path | None = None
        self.seconds = 0.0  # that the callback has taken since training began or resumed

        values = {
            "prompts": prompts,
            "length": length,
            "epsilon": EPSILON if epsilon is None else epsilon,
            "delta": delta,
        }
        values |= {"max_tv": max_tv, "sequences": sequences, "progress": False}
        # The model is not known until training begins, so a name stands in for it.
        live = {"path": "the model", "tokenizer": tokenizer}
        self._from_start = reference is None
        values |= {"reference": live if self._from_start else reference, "candidate": live}
        self._settings = make_settings(values | settings, written=settings)
        self._monitor: Monitor | None = None
        self._saved: dict[str, Any] = {}
        self._trainer: Any = None  # while it trains

    def table(self) -> str:
        """A row for each look."""
        return looks.table(self._looks(), self._settings.delta)

    def plot(self) -> "Figure":
        """The distance, the half-life and KL against the step."""
        return looks.plot(self._looks(), self._settings.max_tv)

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self.seconds, self.result, self._trainer = 0.0, None, None
        with self._leaving_no_mark(trainer := trainers.calling_trainer(state)):
            trainers.require_whole_model(trainer)
            self._require_own_name(trainer)
            # The Trainer writes this into each checkpoint, and reads it back when it resumes.
            fresh: dict[str, Any] = {"reference": None, "looked_at": -1, "looks": []}
            saved = state.stateful_callbacks.setdefault(f"arcompare/{self.name}", fresh)
            begin = partial(self._begin, trainer, saved["reference"])
            self.recording, saved["reference"] = trainers.on_first_process(trainer, begin)
            self._free_the_reference()
        self._saved, self.history, self._trainer = saved, saved["looks"], trainer

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        every = self.every
        if every is None and args.eval_strategy == "no":
            every = math.ceil(state.max_steps / LOOKS_WITHOUT_EVALUATION)
        if (every and state.global_step % every == 0) or state.global_step >= state.max_steps:
            self._look(state, control)

    def on_evaluate(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self.every is None:
            self._look(state, control)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        """After an early stop this is the last chance, as the best model may be loaded next."""
        if control.should_training_stop:
            self._look(state, control)

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        trainer, self._trainer, self._monitor = self._trainer, None, None
        if trainer and self.history and state.is_world_process_zero:
            with self._leaving_no_mark(trainer):
                with _reporting(f"print the {self.name}"):
                    looks.show(self.table())
                with _reporting(f"write to {args.output_dir}"):
                    looks.save(self.history, self._settings.max_tv, _output(args), self.name)

    def _begin(self, trainer: Any, known: Known | None) -> tuple[Path, Known]:
        settings = self._settings
        tokenizer = settings.candidate.tokenizer or trainers.tokenizer_of(trainer)
        live = SideSettings(path=trainer.model, tokenizer=tokenizer)
        reference = live if self._from_start else settings.reference
        settings = replace(settings, reference=reference, candidate=live)
        output, step = _output(trainer.args), trainer.state.global_step
        recording, known = find_reference(settings, output, known, step)
        self._monitor = Monitor(settings, recording.path)
        return recording.path, known

    def _free_the_reference(self) -> None:
        """Another model must be gone before the first step needs its memory."""
        if not isinstance(self._settings.reference.path, str):
            recorded = SideSettings(path=str(self.recording))
            self._settings = replace(self._settings, reference=recorded, sequences=None)
        if not self._from_start:
            return_freed_memory()

    def _look(self, state: Any, control: Any) -> None:
        if not (trainer := self._trainer) or trainer.state is not state:
            return  # outside training, the weights need not be those of any step
        step, previous = state.global_step, self._saved["looked_at"]
        if step <= previous:  # several data sets may be evaluated at one step
            return
        self._saved["looked_at"] = step
        delta = self._settings.delta * looks.share_of_delta(step, previous, state.max_steps)
        with self._leaving_no_mark(trainer):
            look, stop = trainers.on_first_process(trainer, partial(self._measure, step, delta))
            if look:
                self.history.append(look)
                with _reporting(f"log the {self.name} at step {step}"):
                    trainers.log_figures(trainer, looks.to_log(look, self.name))
        control.should_training_stop |= stop

    def _measure(self, step: int, delta: float) -> tuple[Look | None, bool]:
        """The look, if it could be made, and whether training must stop."""
        assert self._monitor
        began = time.monotonic()
        try:
            if not (result := self._monitor.compare(delta)):
                return None, False
        except Exception as error:  # of whatever kind, it must not cost the user their training
            limits = self._settings
            gated = bool(limits.max_tv or limits.max_shift or limits.max_group_tv)
            outcome = "stops, since the gate cannot be checked" if gated else "goes on"
            log.warning(f"no {self.name} at step {step}: {first_line(error)}; training {outcome}")
            return None, gated
        self.result = result
        if stop := result.gate == "failed":
            where = f"where the {self.name} is past its gate"
            log.warning(f"training stops at step {step}, {where}. {result.gate_because}")
        return looks.look_at(step, result, time.monotonic() - began), stop

    @contextmanager
    def _leaving_no_mark(self, trainer: Any) -> Iterator[None]:
        """Keeps the training's random state, and counts the time as the callback's."""
        began = time.monotonic()
        with keeping_random_state(weight.device for weight in trainer.model.parameters()):
            yield
        self.seconds += time.monotonic() - began

    def _require_own_name(self, trainer: Any) -> None:
        callbacks = trainer.callback_handler.callbacks
        if sum(isinstance(x, DriftCallback) and x.name == self.name for x in callbacks) > 1:
            raise InputError(f"two DriftCallbacks are named {self.name!r}; give one another `name`")

    def _looks(self) -> list[Look]:
        if not self.history:
            raise InputError("the callback has not looked at a model yet; train first")
        return self.history


@contextmanager
def _reporting(action: str) -> Iterator[None]:
    """No report can end training, whose caller has yet to save the model."""
    try:
        yield
    except Exception as error:
        log.warning(f"cannot {action}: {getattr(error, 'strerror', None) or first_line(error)}")


def _output(args: Any) -> Path:
    return Path(args.output_dir).absolute()


def _check(every: Any, name: object, settings: dict[str, Any]) -> None:
    whole = isinstance(every, Integral) and not isinstance(every, bool)
    if every is not None and not (whole and every > 0):
        raise InputError(f"every must be a whole number of steps above 0, not {every!r}")
    if not isinstance(name, str) or not re.fullmatch(r"[\w-]+", name):
        raise InputError(f"name must be letters, digits, - and _, not {name!r}")
    for key in NOT_FOR_TRAINING:
        if key in settings:
            raise InputError(
                f"{key} does not apply to DriftCallback, which measures the Trainer's model where "
                "it is and writes to its output_dir"
            )
