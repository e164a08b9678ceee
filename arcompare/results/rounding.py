"""How much distance half-precision arithmetic gives all by itself."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from arcompare.estimators.ratio import two_sided
from arcompare.execution.local import LocalRunner, Stage
from arcompare.oracles.pair import Pair
from arcompare.oracles.protocols import Oracle

if TYPE_CHECKING:
    from arcompare.oracles.lm.model import LanguageModel

SEQUENCES = 32


def in_half_precision(models: Sequence[Any]) -> list[tuple[int, "LanguageModel"]]:
    """Each such language model, with its side."""
    return [(i, x) for i, x in enumerate(models) if hasattr(x, "network") and x.half]


def rounding_floor(
    model: "LanguageModel",
    as_run: Callable[[Oracle], Oracle],
    pair: Pair,
    side: int,
    seed: int,
    runner: Callable[[Pair], LocalRunner],
) -> float:
    """The distance of a half-precision side from its own weights run in float32.

    A plain mean over a few sequences, on the pair's prompts and length. `as_run` gives a model the
    alphabet and the policy that it has in the pair.
    """
    from arcompare.oracles.lm.copies import in_float32  # transformers takes seconds to import

    wide = model.with_model(in_float32(model.network.model))
    chosen = np.random.default_rng(seed).integers(len(pair.prompts), size=SEQUENCES)
    prompts = [(pair.prompts[i][side],) * 2 for i in chosen]
    twins = replace(pair, reference=as_run(model), candidate=as_run(wide), prompts=prompts)
    task = replace(two_sided.task(twins, retire_at=1), stage="rounding")
    return float(runner(twins).run(Stage(task, seed), range(SEQUENCES)).lower[:, 0].mean())
