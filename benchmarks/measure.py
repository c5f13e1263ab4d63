"""Times one call in a process of its own, under a time cap and a memory cap."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

# Short calls are repeated for about this long in each of their turns; the best time is kept.
REPEAT_SECONDS, MOST_REPEATS, TURNS = 0.15, 200, 6


def _needs_repeat(times: list[float]) -> bool:
    if len(times) >= MOST_REPEATS:
        return False
    # The first call after a fork also pays for copying pages and starting threads.
    return sum(times) < (1 if len(times) == 1 else REPEAT_SECONDS)


def _child(make: Callable[[], Callable[[], Any]], memory: float, pipe: Connection) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (int(memory), int(memory)))
    try:
        call, times = make(), []
        pipe.send(None)
        while _needs_repeat(times):
            start = time.perf_counter()
            result = call()
            times.append(time.perf_counter() - start)
        stats = getattr(result, "stats", {})
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        pipe.send(
            {
                "seconds": min(times),
                "gigabytes": peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
                "values": np.asarray(result, float).ravel().tolist(),
                **{key: stats[key] for key in ("method", "sector") if key in stats},
            }
        )
    except Exception as error:
        pipe.send({"failure": type(error).__name__})


def measure(make: Callable[[], Callable[[], Any]], seconds: float, memory: float) -> dict[str, Any]:
    """Time the call that `make` returns. Forking hands the child the compiled kernels."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(
        target=_child, args=(make, memory, theirs)
    )
    process.start()
    theirs.close()
    try:
        if failure := ours.recv():
            return failure
        return ours.recv() if ours.poll(seconds + 1) else {"failure": f"> {seconds:.0f} s"}
    except EOFError:
        return {"failure": "crashed"}
    finally:
        process.kill()
        process.join()
