"""The global generators of Python, NumPy and PyTorch, which other people's code draws on."""

import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch


@contextmanager
def keeping_random_state(devices: Iterable[torch.device]) -> Iterator[None]:
    """On the CPU and on each of these devices."""
    with ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state(legacy=False))
        undo.callback(torch.set_rng_state, torch.get_rng_state())
        for backend, device in _with_generators(devices):
            undo.callback(backend.set_rng_state, backend.get_rng_state(device), device)
        yield


@contextmanager
def seeded(seed: int, devices: Iterable[torch.device]) -> Iterator[Callable[[], bool]]:
    """Gives a function that tells whether anything has been drawn. Afterwards all is as before."""
    generators = _with_generators(devices)

    def next_draws() -> list[float]:
        places = [torch.device("cpu"), *(device for _, device in generators)]
        with keeping_random_state(places):
            draws = [torch.rand((), device=place, dtype=torch.float32).item() for place in places]
            return [random.random(), np.random.random(), *draws]

    with keeping_random_state(device for _, device in generators):
        random.seed(seed)
        np.random.seed(seed)
        torch.default_generator.manual_seed(seed)
        for backend, device in generators:
            backend.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
        untouched = next_draws()
        yield lambda: next_draws() != untouched


def _with_generators(devices: Iterable[torch.device]) -> list[tuple[Any, torch.device]]:
    backends = [(getattr(torch, device.type, None), device) for device in set(devices)]
    return [(backend, device) for backend, device in backends if hasattr(backend, "get_rng_state")]
