"""One loaded pair to a result: the distance, the behaviours, and what goes with them."""

import math
import time
from dataclasses import replace
from functools import partial
from typing import Any

from arcompare.errors import first_line
from arcompare.estimators import behaviours
from arcompare.estimators.choice import choose
from arcompare.estimators.protocols import Estimate, Goal
from arcompare.execution.audit import StaleDraws
from arcompare.execution.local import LocalRunner
from arcompare.execution.session import RunSession
from arcompare.old_formats.journals import as_begun
from arcompare.oracles.one_sided import UNKNOWN, OneSided
from arcompare.oracles.roles import SIDES
from arcompare.oracles.walk import Ints
from arcompare.pairing.description import describe, settings_record
from arcompare.pairing.zeros import explain_zero
from arcompare.results import gates, held_out
from arcompare.results.endpoints import endpoint_findings
from arcompare.results.findings import behaviour_figures, findings
from arcompare.results.parts import TokenFigures
from arcompare.results.previews import media_figures
from arcompare.results.rounding import in_half_precision, rounding_floor
from arcompare.runs.breakdown import Breakdown
from arcompare.runs.result import Result
from arcompare.runs.run import Run
from arcompare.settings.behaviours import make_behaviours
from arcompare.system.progress import step

LAYERS_EPSILON = 0.05


class Measurement:
    def __init__(self, run: Run, with_floor: bool = True):
        self.run, self.loaded, settings = run, run.loaded, run.settings
        self.choice = choose(settings.estimator, self.loaded.pair)
        limits = settings.max_sequences, settings.max_queries, settings.max_tv
        epsilon = settings.epsilon or (LAYERS_EPSILON if settings.by else self.choice.epsilon)
        self.goal = Goal(epsilon, settings.delta, *limits)
        self.breakdown = Breakdown(self.loaded, self.choice, self.goal)
        self.behaviours = make_behaviours(settings.behaviours)
        self.with_floor = with_floor
        self.interrupted = False  # even if the answer was complete by then
        self.terminated = False  # by SIGTERM

    def result(self) -> Result:
        session, began = self.run.session(self._asked(), self.goal), time.monotonic()
        try:
            with session.open():
                self.breakdown.announce()
                estimate, shifts = self._estimate(session)
                estimate = self.breakdown.finish(estimate, session)
                seconds = time.monotonic() - began
                on_text = session.attempt(partial(self._text_figures, session))
        except StaleDraws:
            self.run.leave_stale_draws()
            self.breakdown = Breakdown(self.loaded, self.choice, self.goal)
            return self.result()
        self.interrupted, self.terminated = session.stopped == "interrupted", session.terminated
        of_endpoint = endpoint_findings(estimate, self.loaded.symbols.spell)
        result = self._assemble(estimate, shifts, session, seconds)
        media = media_figures(result, self.loaded.plan.prompts)
        result = replace(result, text_figures=on_text, media=media, **of_endpoint)
        if self.loaded.texts and not on_text:
            return replace(result, converged=False, stopped=session.stopped or "failed")
        return result

    def _estimate(self, session: RunSession) -> tuple[Estimate, list[behaviours.Shift]]:
        pair, goal = self.loaded.pair, self.breakdown.watching
        choice = as_begun(self.choice, self.run.folder)
        if not self.behaviours:
            return choice.estimator(pair, goal, session), []
        epsilon = self.run.settings.behaviour_epsilon
        shifts = behaviours.Shifts(self._judge, len(self.behaviours), epsilon, goal.delta)
        estimate = choice.estimator(pair, replace(goal, on_outputs=shifts.observe), session)
        rough = self._shifts_ceiling(estimate) <= min(epsilon, self.run.settings.max_shift or -1)
        return shifts.finish(estimate, choice.outputs(pair), goal, session, rough), shifts.results()

    def _shifts_ceiling(self, estimate: Estimate) -> float:
        """`high`, where it bounds the very outputs that behaviours read and fails at most δ/2."""
        usable = self.choice.name in ("ratio", "sandwich", "exact") and not estimate.judged
        return estimate.trusted_high if usable else 1.0

    def _text_figures(self, session: RunSession) -> TokenFigures | None:
        if not (texts := self.loaded.texts):
            return None
        raw, progress = self.loaded.raw, partial(session.progress, note="held-out text")
        for side, oracle in enumerate(raw.oracles):
            if isinstance(oracle, OneSided) and texts.samples:
                samples = oracle.in_symbols(texts.samples)
                return held_out.one_recorded(
                    samples, side, raw.decoders[0], texts.windows, progress
                )
        return held_out.both_live(raw.decoders, texts.windows, progress)

    def _judge(self, tokens: Ints) -> list[float]:
        """Only tokens are journalled, so a behaviour that has changed meets no stale value."""
        if UNKNOWN in tokens:
            return [math.nan] * len(self.behaviours)
        text, stopped = self.loaded.read(tokens)
        return [behaviour(text, stopped) for behaviour in self.behaviours]

    def _assemble(
        self,
        estimate: Estimate,
        shifts: list[behaviours.Shift],
        session: RunSession,
        seconds: float,
    ) -> Result:
        loaded, settings = self.loaded, self.run.settings
        floor = self._rounding_floor() if self.with_floor and not session.stopped else None
        figures = behaviour_figures([behaviour.name for behaviour in self.behaviours], shifts)
        distance_gate = gates.distance_gate(estimate.low, estimate.trusted_high, settings.max_tv)
        of_groups = [group["gate"] for group in self.breakdown.fields.get("groups", ())]
        shift_gate = gates.shift_gate(figures, settings.max_shift, self._shifts_ceiling(estimate))
        gate = gates.worst([distance_gate, shift_gate, *of_groups])
        setup_queries = sum(model.setup_queries for model in dict.fromkeys(loaded.models))
        zero = explain_zero(loaded, estimate.tv, estimate.low) if estimate.sequences else None
        # A model can learn of a fault of its own only as it runs.
        late = (notice for model in loaded.models for notice in getattr(model, "notices", ()))
        notices = [zero, *self.run.notices, *late, *estimate.notices, session.failure]
        return Result(
            tv=float(estimate.tv),
            low=float(estimate.low),
            high=float(estimate.high),
            converged=bool(estimate.converged),
            length=loaded.pair.length,
            sequences=estimate.sequences,
            queries=estimate.queries + setup_queries,
            simulated_queries=estimate.simulated_queries,
            stopped="converged" if estimate.converged else session.stopped or estimate.limit,
            max_tv=settings.max_tv,
            gate=gate,
            seconds=seconds,
            rounding_floor=floor,
            notices=list(filter(None, dict.fromkeys(notices))),
            zero_because=zero,
            settings=settings_record(
                loaded.plan, self.run.folder.path if self.run.folder else None
            ),
            behaviours=figures,
            behaviour_epsilon=settings.behaviour_epsilon if figures else None,
            max_shift=settings.max_shift,
            **self._asked(),
            **findings(estimate, loaded.raw, loaded.plan.prompts, loaded.symbols.spell),
            **describe(loaded),
            **self.breakdown.fields,
        )

    def _asked(self) -> dict[str, Any]:
        goal = {"epsilon": self.goal.epsilon, "delta": self.goal.delta}
        return {"estimator": self.choice.name, **goal, "seed": self.run.settings.seed}

    def _rounding_floor(self) -> float | None:
        """The larger floor of the sides that are in half precision."""
        loaded, settings = self.loaded, self.run.settings
        runner = partial(LocalRunner, batch_size=settings.batch_size, memory_gb=settings.memory_gb)
        floors = []
        for side, model in in_half_precision(loaded.models):
            if (remote := settings.workers_have_gpus) or loaded.pairing.unit == "bytes":
                where = "where the driver has the GPU" if remote else "in tokens"
                self.run.notices.append(f"the rounding floor is measured only {where}")
                break
            try:
                as_run = partial(loaded.as_run, side)
                with step(f"measuring the {SIDES[side]}'s rounding floor"):
                    floor = rounding_floor(model, as_run, loaded.pair, side, settings.seed, runner)
                floors.append(floor)
            # Some quantised kernels take half precision only. The answer is in hand either way.
            except (Exception, KeyboardInterrupt) as error:
                self.interrupted |= isinstance(error, KeyboardInterrupt)
                cause = first_line(error)
                self.run.notices.append(
                    f"the {SIDES[side]}'s rounding floor could not be measured: {cause}"
                )
        return max(floors, default=None)
