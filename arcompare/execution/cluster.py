"""Making numbered draws on Ray actors, each of which holds the pair once."""

import logging
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any
from unittest import mock

import torch

from arcompare.errors import InputError, RunError, first_line
from arcompare.estimators.protocols import D
from arcompare.execution.local import LocalRunner, Share, Stage, even_share
from arcompare.oracles.pair import Pair
from arcompare.system.progress import step

RETRIES = 3  # for one batch whose worker dies
START_WITHIN, PATIENCE = 1800, 60.0  # seconds
LEAD = 2  # batches under way for each worker, so that none waits for a slower one


class RayRunner:
    def __init__(
        self,
        load: Callable[[], Pair],
        workers: int,
        address: str | None,
        gpus: float,
        batch_size: int | None,
        memory_gb: float | None,
    ):
        """Workers start when the first draw is wanted, and call `load` for their own pair."""
        self.workers, self.address, self.gpus = workers, address, gpus
        self.recipe = load, batch_size, memory_gb
        self.actors: list[Any] = []
        self.idle: list[Any] = []
        self.busy: dict[Any, Any] = {}  # the actor behind each future
        self.owns_ray = False
        self.ray = _import_ray(local=address is None)

    def batches(self, stage: Stage[D], numbers: range, wanted: Callable[[], int]) -> Iterator[D]:
        if not self.actors:
            with step("starting the workers"):
                self._start()
        ordered: deque[tuple[Any, range]] = deque()  # futures, and the draws that each makes
        waiting_since, longest_wait = time.monotonic(), PATIENCE

        def submit(some: range) -> tuple[Any, range]:
            actor = self.idle.pop()
            self.busy[future := actor.run.remote(self.stored, stage, some)] = actor
            return future, some

        while numbers or ordered:
            self._free_finished(timeout=0)
            ahead = sum(len(some) for _, some in ordered)
            # One-draw stages are always run ahead; others only as far as they are wanted.
            left = len(numbers) if stage.task.singly else min(wanted() - ahead, len(numbers))
            while self.idle and left > 0 and len(ordered) < LEAD * self.workers:
                size = even_share(left, 1 if stage.task.singly else self.capacity, len(self.idle))
                ordered.append(submit(numbers[:size]))
                numbers, left = numbers[size:], left - size
            waited = time.monotonic() - waiting_since
            # Fold in order: how long a draw takes depends on its value.
            if ordered and ordered[0][0] not in self.busy:
                yield self._get(ordered.popleft()[0])
                waiting_since, longest_wait = time.monotonic(), max(longest_wait, waited)
            elif ordered and self.idle and waited > 3 * longest_wait:
                # Its worker may have died with no room in the cluster to start it again.
                ordered[0], longest_wait = submit(ordered[0][1]), waited
            else:
                self._free_finished(timeout=1)

    def close(self) -> None:
        for future in self.busy:  # or Ray would announce a retry of each
            self.ray.cancel(future)
        for actor in self.actors:
            self.ray.kill(actor)
        if self.owns_ray:
            self.ray.shutdown()

    def _start(self) -> None:
        ray, local = self.ray, self.address is None and not self.ray.is_initialized()
        if not ray.is_initialized():
            self.owns_ray = True
            options = {"num_cpus": self.workers, "include_dashboard": False} if local else {}
            try:
                with _own_signals(hold=local), _no_upload(ray) if local else nullcontext():
                    ray.init(self.address or "local", logging_level=logging.ERROR, **options)
            except (ConnectionError, ValueError) as error:
                raise InputError(f"ray_address={self.address}: {first_line(error)}") from error
        if (gpus := ray.cluster_resources().get("GPU", 0)) < self.gpus * self.workers and local:
            raise InputError(
                f"gpus_per_worker={self.gpus:g} needs more than the {gpus:g} GPUs here"
            )
        threads = max(1, torch.get_num_threads() // self.workers) if local else None
        worker = ray.remote(
            num_cpus=1, num_gpus=self.gpus, max_restarts=-1, max_task_retries=RETRIES
        )(_Worker)
        # Workers that were given no GPU may all find the same one.
        of_machine = 1 / self.workers if local else 1.0
        share = Share(host=of_machine, gpu=min(self.gpus, 1.0) or of_machine)
        self.actors = [worker.remote(threads, share) for _ in range(self.workers)]
        # Sent with every call, for a worker that has restarted. In a list, Ray does not fetch it.
        self.stored = [ray.put(self.recipe)]
        # A worker joins when it is ready, so a cluster with too few free CPUs still gets on.
        self.busy = {actor.capacity.remote(self.stored): actor for actor in self.actors}
        if not (ready := ray.wait(list(self.busy), timeout=START_WITHIN)[0]):
            raise RunError(f"no worker started in {START_WITHIN} s; has the cluster room for one?")
        self.capacity: int = self._get(ready[0])

    def _free_finished(self, timeout: float) -> None:
        count = 1 if timeout else len(self.busy)
        if self.busy:
            for future in self.ray.wait(list(self.busy), num_returns=count, timeout=timeout)[0]:
                self.idle.append(self.busy.pop(future))

    def _get(self, future: Any) -> Any:
        try:
            return self.ray.get(future)
        except self.ray.exceptions.RayError as error:
            if isinstance(cause := getattr(error, "cause", None), InputError | RunError):
                raise cause from None
            raise RunError(f"a worker failed: {first_line(cause or error)}") from error


class _Worker:
    def __init__(self, threads: int | None, share: Share):
        if threads:
            torch.set_num_threads(threads)
        self.share = share
        self.runner: LocalRunner | None = None

    def capacity(self, stored: list[Any]) -> int:
        return self._loaded(stored).capacity

    def run(self, stored: list[Any], stage: Stage[D], numbers: range) -> D:
        return self._loaded(stored).run(stage, numbers)

    def _loaded(self, stored: list[Any]) -> LocalRunner:
        """Not in __init__, where Ray would turn a clear error into a dead actor."""
        if self.runner is None:
            load, batch_size, memory_gb = _import_ray(local=False).get(stored[0])
            self.runner = LocalRunner(load(), batch_size, memory_gb, self.share)
        return self.runner


@contextmanager
def _own_signals(hold: bool) -> Iterator[None]:
    """Keep out Ray's SIGTERM handler, which just exits.

    With `hold`, signals wait until the end: a Ray stopped half-way leaves processes behind.
    """
    held: list[int] = []
    on_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if hold and on_main else ()
    handlers = {n: signal.signal(n, lambda number, _: held.append(number)) for n in numbers}
    try:
        with mock.patch.object(signal, "signal"):
            yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])


def _no_upload(ray: Any) -> AbstractContextManager[object]:
    """Under `uv run`, Ray would send the whole working directory to workers that share it."""
    switches = ray._private.ray_constants
    return mock.patch.object(switches, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False, create=True)


def _import_ray(local: bool) -> Any:
    if local:  # gives the node a loopback address; Ray reads it on import
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        import ray
    except ImportError:
        raise InputError("workers above 1 need Ray: pip install 'arcompare[ray]'") from None
    return ray
