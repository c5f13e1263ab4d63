"""What a sweep needs to know of an executor, beyond `concurrent.futures`."""

from collections.abc import Callable
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from functools import partial
from typing import Any

from qutip_fcs._inputs.matrices import describe
from qutip_fcs._support.errors import ModelError

from .worker import Place


def checked_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    if executor is not None and not hasattr(executor, "submit"):
        raise ModelError(
            f"`executor` must be a concurrent.futures executor, got {describe(executor)}."
        )
    return executor


def _is_dask(executor: Any) -> bool:
    return hasattr(getattr(executor, "_client", None), "nthreads")


def count_workers(executor: Any) -> int:
    """Count the workers from private attributes, as `concurrent.futures` has no public way."""
    for name in ("num_workers", "_max_workers"):
        if isinstance(count := getattr(executor, name, None), int) and count > 0:
            return count
    if _is_dask(executor):
        return sum(executor._client.nthreads().values())
    return len(Place.here().cores)


def restore_workers(executor: Any) -> None:
    """Restart the workers of a local Dask cluster, which drops those that die twice in a row."""
    cluster: Any = executor._client.cluster if _is_dask(executor) else None
    if type(cluster).__name__ == "LocalCluster" and len(cluster.workers) < len(cluster.worker_spec):
        cluster.scale(len(cluster.worker_spec))


def is_local(executor: Any) -> bool:
    return isinstance(executor, ProcessPoolExecutor | ThreadPoolExecutor | SeparateProcesses)


def survives_deaths(executor: Any) -> bool:
    """Tell whether the sweep can go on after a worker has died."""
    return isinstance(executor, ProcessPoolExecutor | SeparateProcesses) or _is_dask(executor)


def is_death(error: BaseException) -> bool:
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"


def pool_processes(executor: Any) -> tuple[int, ...]:
    if not isinstance(executor, ProcessPoolExecutor):
        return ()
    return tuple(getattr(executor, "_processes", None) or ())


class SeparateProcesses(Executor):
    """Takes the place of a broken process pool, with a pool of its own for each worker.

    A worker's death then fails only its own task, which shows the point that caused it.
    """

    def __init__(self, broken: Any) -> None:
        self._max_workers = broken._max_workers
        self._new_pool = partial(
            ProcessPoolExecutor,
            1,
            broken._mp_context,
            broken._initializer,
            broken._initargs,
            max_tasks_per_child=broken._max_tasks_per_child,
        )
        #: Each pool, with its latest task.
        self._pools: dict[ProcessPoolExecutor, Future[Any]] = {}

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        for pool in [pool for pool, latest in self._pools.items() if latest.done()]:
            try:
                self._pools[pool] = future = pool.submit(function, *arguments, **keywords)
                return future
            except BrokenExecutor:
                del self._pools[pool]
                pool.shutdown()
        pool = self._new_pool()
        self._pools[pool] = future = pool.submit(function, *arguments, **keywords)
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for pool, latest in self._pools.items():
            pool.shutdown(wait and latest.done(), cancel_futures=cancel_futures)
