"""How much distance half-precision arithmetic gives all by itself."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from arcompare.errors import first_line
from arcompare.estimators.ratio import two_sided
from arcompare.execution.local import LocalRunner, Stage
from arcompare.measures.protocol import Run
from arcompare.oracles.roles import SIDES
from arcompare.system.notices import notify
from arcompare.system.progress import step

SEQUENCES = 32


def rounding_floor(run: Run) -> float | None:
    """The larger floor of the sides that are in half precision."""
    models: Sequence[Any] = run.loaded.models
    halves = [(i, x) for i, x in enumerate(models) if hasattr(x, "network") and x.half]
    if halves and ((remote := run.plan.settings.workers_have_gpus) or run.plan.unit == "bytes"):
        where = "where the driver has the GPU" if remote else "in tokens"
        notify(f"the rounding floor is measured only {where}")
        return None
    floors = []
    for side, model in halves:
        try:
            with step(f"measuring the {SIDES[side]}'s rounding floor"):
                floors.append(_from_float32(run, side, model))
        # Some quantised kernels take half precision only. The answer is in hand either way.
        except (Exception, KeyboardInterrupt) as error:
            notify(f"the {SIDES[side]}'s rounding floor could not be measured: {first_line(error)}")
            if isinstance(error, KeyboardInterrupt):
                run.session.stopped = "interrupted"
                break
    return max(floors, default=None)


def _from_float32(run: Run, side: int, model: Any) -> float:
    """The distance from its own weights run in float32, as a plain mean over a few sequences."""
    from arcompare.oracles.lm.copies import in_float32  # transformers takes seconds to import

    wide = model.with_model(in_float32(model.network.model))
    loaded, pair, settings = run.loaded, run.loaded.pair, run.plan.settings
    chosen = np.random.default_rng(settings.seed).integers(len(pair.prompts), size=SEQUENCES)
    prompts = [(pair.prompts[i][side],) * 2 for i in chosen]
    twins = replace(
        pair,
        reference=loaded.as_run(side, model),
        candidate=loaded.as_run(side, wide),
        prompts=prompts,
    )
    task = replace(two_sided.task(twins, retire_at=1), stage="rounding")
    runner = LocalRunner(twins, settings.batch_size, settings.memory_gb)
    return float(runner.run(Stage(task, settings.seed), range(SEQUENCES)).lower[:, 0].mean())
