"""What to type when the models do not fit. Only what would make them fit is offered."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from arcompare.checkpoints.memory.fitting import (
    HOST,
    SPREAD,
    Model,
    Shortage,
    Workers,
    compacted,
    shortage,
)
from arcompare.checkpoints.weights.placement import Placement, gpus
from arcompare.errors import InputError
from arcompare.system.files import in_units
from arcompare.system.memory import host_memory


def refusal(
    models: Sequence[Model], workers: Workers, short: Shortage, recordable: bool
) -> InputError:
    alone = len({model.base for model in models}) == 1
    subject = "the model needs" if alone else "the two models need"
    held = any(model.base_held for model in models)
    copies = f" for {workers.local} workers and the driver" if workers.local else ""
    offers = [
        *_settings(models, workers),
        *(() if alone else _one_base(models, workers, recordable)),
    ]
    return InputError(
        f"{subject} {in_units(short.need)}{' more' * held}{copies}, but {_place(short.pool)} "
        f"{in_units(short.free)} free. Try {'; or '.join(offers or [_a_server(models)])}. "
        "check_memory=false loads regardless"
    )


def _settings(models: Sequence[Model], workers: Workers) -> Iterator[str]:
    fewer = {n: Workers(n, n) if n > 1 else Workers() for n in range(1, workers.local)}
    if most := max((n for n in fewer if _fits(models, fewer[n])), default=None):
        yield f"workers={most}"

    def moved(some: Sequence[Model], setting: str, change: Callable[[Placement], Placement]) -> str:
        """The setting for each of `some` sides, if that is enough."""
        some = [model for model in some if model.from_files]
        changed = [_placed(x, change(x.placement)) if x in some else x for x in models]
        return " ".join(f"{x.name}.{setting}" for x in some) if _fits(changed, workers) else ""

    if on_gpu := [model for model in models if model.pool != HOST]:
        others = [str(gpu) for gpu in gpus() if str(gpu) != on_gpu[0].pool]
        apart = (moved(on_gpu[1:], f"device={gpu}", _to(gpu)) for gpu in others)
        spread = moved(on_gpu, "device_map=auto", lambda x: x._replace(strategy="auto"))
        yield from filter(None, [next(filter(None, apart), spread)])
    if halved := moved(models, "dtype=bfloat16", lambda x: x._replace(dtype="bfloat16")):
        yield f"{halved}, which measures the models in that precision"


def _one_base(models: Sequence[Model], workers: Workers, recordable: bool) -> Iterator[str]:
    if not all(_fits([replace(model, base_held=False)], workers) for model in models):
        return
    if recordable:
        yield (
            "one model at a time: `arcompare record reference.path=MODEL output=rec` with your "
            "prompts and length, then reference.path=rec"
        )
    first, second = (model.weights.count for model in models)
    if abs(first - second) < first / 100 and not any(model.adapter_source for model in models):
        yield (
            "for a LoRA that was merged, its base as both paths and candidate.adapter=LORA, "
            "which holds the base once"
        )


def _a_server(models: Sequence[Model]) -> str:
    largest = max(reversed(models), key=lambda model: model.weights.count).name
    return f"a machine with more memory, or a server: {largest}=vllm {largest}.url=URL"


def _fits(models: Sequence[Model], workers: Workers) -> bool:
    return not shortage(compacted(models, workers), workers)


def _to(device: str) -> Callable[[Placement], Placement]:
    return lambda placement: placement._replace(device=device, strategy=None)


def _placed(model: Model, placement: Placement) -> Model:
    """Sides share a base only where they also share its placement."""
    placement = placement._replace(compact=False)
    return replace(model, placement=placement, base=(model.base, placement), base_held=False)


def _place(pool: str) -> str:
    if pool == HOST:
        return "this container has" if host_memory().contained else "this machine has"
    return "the GPUs and the host have" if pool == SPREAD else f"{pool} has"
