"""The dtype and quantisation in which each side is stored, and how much of them is measured."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch

from arcompare.checkpoints.finding.sources import Source
from arcompare.checkpoints.library_warnings import silently
from arcompare.checkpoints.quantisation import left_out, scheme_of
from arcompare.checkpoints.weights.placement import placement_of
from arcompare.oracles.lm.probe import ShortPass
from arcompare.pairing.plan import UNKNOWN, Difference, Plan
from arcompare.sides.protocol import Side

REMEDY = "dtype=stored measures that"
LARGEST_FLOAT16 = torch.finfo(torch.float16).max


class Dtypes(NamedTuple):
    stored: str  # in which plain `from_pretrained` would run it
    run: str  # in which it is measured
    chosen: bool = False  # by the user

    @property
    def widened(self) -> bool:
        """Whether half precision's arithmetic is, or may be, left out unasked."""
        return (
            self.stored in ("float16", "bfloat16") and self.run != self.stored and not self.chosen
        )


def in_dtypes(plan: Plan) -> Iterator[Difference]:
    """A server's or a file's own arithmetic is in its draws, and so is measured."""
    if not plan.has_two_models:
        return
    first, second = both = [_dtypes(plan, side) for side in plan.sides]
    stored, run = [x.stored for x in both], [x.run for x in both]
    widened = first.widened or second.widened
    if first.stored != second.stored and (widened or UNKNOWN not in stored):
        # bfloat16 has float32's range, and fine-tunes are saved in either as a matter of course.
        notice = (
            "the candidate is stored in float16, which can overflow, but is run in a wider "
            f"dtype here; {REMEDY}"
            if second.widened and second.stored == "float16"
            else None
        )
        yield Difference("stored dtype", stored, stored == run, notice, widened, REMEDY)
    if first.run != second.run and run != stored and UNKNOWN not in run:
        yield Difference("dtype", run, True)


def in_quantisation(plan: Plan) -> Iterator[Difference]:
    """Rounded weights are measured. Rounding that only another engine or device does is not."""
    if not plan.has_two_models:
        return
    configs = [side.config for side in plan.sides]
    schemes = [scheme_of(config or {}) for config in configs]
    if all(side.has_weights for side in plan.sides):
        names = [side.quantisation or "none" for side in plan.sides]
        if names[0] != names[1]:
            applied = not any("quant_method" in left_out(scheme) for scheme in schemes)
            yield Difference("quantisation", names, applied, bears=False)
    if schemes[0] == schemes[1]:
        return
    unapplied = {key for scheme in schemes for key in left_out(scheme)}
    for key in sorted(schemes[0].keys() | schemes[1].keys()):
        values = [scheme.get(key) for scheme in schemes]
        if values[0] != values[1] and (key in unapplied or all(schemes)):
            yield Difference.of(f"quantisation: {key}", values, key not in unapplied)


def overflow(plan: Plan, side: Side, model: Any) -> Difference | None:
    """If a short pass of a loaded model that is stored in float16 leaves that dtype's range."""
    own = _dtypes(plan, side)
    if not (own.widened and own.stored == "float16"):
        return None
    with silently():
        if (largest := _largest_activation(model)) <= LARGEST_FLOAT16:
            return None
    shown = [f"reaches {largest:.3g}" if x is side else "" for x in plan.sides]
    notice = (
        f"the {side.role} is stored in float16, whose range its activations leave: they reach "
        f"{largest:.3g} in {own.run}, in which it is measured here; {REMEDY}"
    )
    return Difference("overflow of float16", shown, False, notice, remedy=REMEDY)


def _largest_activation(model: Any) -> float:
    """Of what goes into and out of the layers that have weights."""
    sizes = [0.0]

    def note(_: Any, inputs: tuple[Any, ...], output: Any) -> None:
        values = (x for x in (*inputs[:1], output) if torch.is_tensor(x) and x.is_floating_point())
        sizes.extend(float(x.abs().max()) for x in values if x.numel())

    layers = (x for x in model.modules() if [*x.parameters(recurse=False)])
    hooks = [layer.register_forward_hook(note) for layer in layers]
    try:
        ShortPass.of(model)
    finally:
        for hook in hooks:
            hook.remove()
    return max(sizes)


def _dtypes(plan: Plan, side: Side) -> Dtypes:
    stored = side.stored_dtype or UNKNOWN
    if plan.recording and not side.has_weights:
        return _recorded(stored, plan.recording.made_with.get("dtype", "auto"))
    from_files = isinstance(side.checkpoint.weights, Source)
    run = placement_of(plan.placed(side), side.role).dtype if from_files else "auto"
    return Dtypes(stored, stored if run == "auto" else run, side.own.dtype != "auto")


def _recorded(stored: str, setting: str) -> Dtypes:
    """Under dtype=auto it does not say whether it was made on a CPU, and so widened."""
    if setting == "auto":
        return Dtypes(stored, stored if stored == "float32" else UNKNOWN)
    return Dtypes(stored, stored if setting == "stored" else setting, chosen=True)
