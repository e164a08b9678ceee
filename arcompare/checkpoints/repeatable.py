"""Loading one path twice gives the same model, or the user is told."""

from collections.abc import Callable
from typing import Any

import torch

from arcompare.checkpoints.weights.accounting import is_computed_buffer
from arcompare.checkpoints.weights.placement import gpus
from arcompare.oracles.lm.patches import is_foreign
from arcompare.oracles.lm.stand_ins import Trace
from arcompare.system.memory import return_freed_memory
from arcompare.system.randomness import seeded

Load = Callable[[list[str]], Any]
"""Makes a model, and adds to these notices."""

Doubt = Callable[[Any, bool], bool]
"""Whether a model may hold more than its files did, given whether random numbers were drawn."""


def repeatably(load: Load, key: str, notices: list[str], doubt: Doubt) -> Any:
    """A load that is in doubt is made again from another seed, and the two models are compared.

    The seeds are fixed, so workers and a resumed run have the same model even if those differ.
    """
    devices = gpus() if torch.cuda.is_initialized() else []
    with seeded(0, devices) as has_drawn:
        model = load(notices)
        if not doubt(model, has_drawn()):
            return model
    first = Trace.of(model)
    del model
    return_freed_memory()
    with seeded(1, devices):
        model = load([])
    if fault := first.mismatch(Trace.of(model), exact=True):
        notices.append(
            f"{key} is another model each time that it is loaded, as some of it is left to "
            f"chance: {fault}. The one that is measured need not be the one that was trained; "
            "save that one whole, with any adapter merged"
        )
    return model


def built_by_other_code(model: Any, has_drawn: bool) -> bool:
    """transformers' own models draw only for weights, which their files then write over."""
    modules = list(model.modules())
    if not any(is_foreign(kind.__init__) for kind in {type(module) for module in modules}):
        return False
    unsaved = [name for x in modules for name in x._non_persistent_buffers_set]
    unsaved += [name for x in modules for name, value in vars(x).items() if torch.is_tensor(value)]
    return has_drawn or not all(map(is_computed_buffer, unsaved))
