"""Parallel sweeps: workers that come, die or outlive their parent, and their share of the cores."""

import os
import shutil
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil
import pytest
from sweep_models import (
    DRIVES,
    KILLER,
    RATES,
    cavity,
    dot,
    dot_cumulants,
    dot_that_kills,
    environment,
    started,
    threads,
)
from threadpoolctl import threadpool_info, threadpool_limits

import qutip_fcs as fcs
from qutip_fcs._studies.parallel import worker
from qutip_fcs._studies.parallel.worker import Place

OTHERS = np.arange(len(RATES)) != KILLER
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}


def quiet(*arguments, **keywords):
    return fcs.sweep(*arguments, progress_bar=False, **keywords)


class Cluster(Executor):
    """Threads that pose as the workers of another machine."""

    def __init__(self, workers):
        self.num_workers, self._pool = workers, ThreadPoolExecutor(workers)

    def submit(self, *arguments):
        return self._pool.submit(*arguments)

    def shutdown(self, wait=True):
        self._pool.shutdown(wait)


def test_process_pool_keeps_reuse_and_shares_the_cores():
    before = threadpool_info()
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        result = quiet(cavity, DRIVES, executor=pool, e_ops={"threads": threads})
        with pytest.raises(fcs.FCSError, match="pickled"):
            quiet(lambda rate: dot(2 * rate), RATES, executor=pool)
    single = [fcs.cumulants(cavity(drive), method="direct") for drive in DRIVES]
    assert result.cumulants == pytest.approx(np.array(single), rel=1e-8)
    assert result.stats["factorizations"] < len(DRIVES)
    assert result.expect["threads"].max() <= max(1, os.cpu_count() // 2)
    assert threadpool_info()[: len(before)] == before


def test_slow_points_keep_their_continuation_between_tasks(monkeypatch):
    monkeypatch.setattr(worker, "TASK_SECONDS", 0.0)
    with ThreadPoolExecutor(1) as pool:
        assert quiet(cavity, DRIVES, executor=pool).stats["factorizations"] < len(DRIVES)


def test_an_idle_worker_takes_over_from_a_busy_one():
    solved, enough = [], threading.Event()

    def build(rate):
        if rate == RATES[0]:
            assert enough.wait(60)
        solved.append(rate)
        if len(solved) == len(RATES) - 1:
            enough.set()
        return dot(rate)

    with ThreadPoolExecutor(2) as pool:
        assert quiet(build, RATES, executor=pool).cumulants == pytest.approx(dot_cumulants(RATES))
    assert solved[-1] == RATES[0]


@pytest.mark.parametrize(
    ("places", "expected"),
    [
        ([("one", range(8)), ("two", range(8)), ("three", range(8))], [8]),
        ([("one", range(8)), ("one", range(8, 16)), ("one", range(16, 24))], [8]),
        ([("one", range(8)), ("one", range(8)), ("two", range(6))], [4, 6]),
    ],
)
def test_each_worker_gets_the_cores_of_its_own_node(monkeypatch, places, expected):
    free, seats, limits = list(places), {threading.get_ident(): ("login", range(2))}, []

    def here():
        if threading.get_ident() not in seats:
            seats[threading.get_ident()] = free.pop()
        host, cores = seats[threading.get_ident()]
        return Place(host, frozenset(cores))

    @contextmanager
    def recorded(count):
        limits.append(count)
        yield

    monkeypatch.setattr(Place, "here", here)
    monkeypatch.setattr(worker, "limited_blas", recorded)
    monkeypatch.setattr(worker, "_allotted_cores", lambda _: np.inf)
    with Cluster(3) as cluster:
        quiet(dot, RATES, executor=cluster)
    assert sorted(set(limits)) == expected


def test_a_batch_system_limits_the_threads(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert worker.blas_threads(Place("node", frozenset(range(64))), {}) == 1


def test_a_thread_pool_shares_the_cores_and_gives_them_back():
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(os.cpu_count()) as pool:
        before = threadpool_info()
        values = np.linspace(0.1, 1, 2 * os.cpu_count())
        assert quiet(dot, values, executor=pool, e_ops=[threads]).expect[0].max() == 1
        assert threadpool_info() == before


def test_a_point_that_kills_its_worker_is_named_and_the_rest_get_done(tmp_path):
    with (
        ProcessPoolExecutor(2, get_context("spawn")) as pool,
        pytest.warns(fcs.SweepWarning, match=rf"1 of 12 .* point {KILLER} \(at 0.6\): its worker"),
    ):
        result = quiet(dot_that_kills, RATES, executor=pool, checkpoint=tmp_path / "sweep")
    assert result.cumulants[OTHERS] == pytest.approx(dot_cumulants(RATES)[OTHERS])
    assert quiet(dot, RATES, checkpoint=tmp_path / "sweep").failures == {}


def test_workers_that_cannot_start_are_not_blamed_on_the_points():
    with (
        ProcessPoolExecutor(1, get_context("spawn"), os._exit, (1,)) as pool,
        pytest.raises(fcs.FCSError, match="__main__"),
    ):
        quiet(dot, RATES, executor=pool)


def test_after_an_executor_breaks_a_rerun_does_the_rest_first(tmp_path):
    class Fragile(Cluster):
        def submit(self, function, task):
            if self.num_workers and KILLER not in dict(task.batch):
                return super().submit(function, task)
            self.num_workers = 0
            raise BrokenExecutor("a rank died")

    path = tmp_path / "sweep"
    for _ in range(3):
        with Fragile(1) as cluster, pytest.raises(fcs.FCSError, match="worker died") as caught:
            quiet(dot, RATES, executor=cluster, checkpoint=path)
    assert f"during point {KILLER} (at 0.6)," in str(caught.value)
    with pytest.warns(fcs.SweepWarning, match=f"killed by point {KILLER} "):
        assert list(fcs.load_sweep(path).failures) == [KILLER]


@pytest.mark.parametrize("start", ["fork", "spawn"] if sys.platform == "linux" else ["spawn"])
def test_workers_end_with_their_parent(start):
    # Most of a forked pool never gets a task.
    code = (
        "from concurrent.futures import ProcessPoolExecutor\n"
        "from multiprocessing import active_children, get_context\n"
        "pool = ProcessPoolExecutor(4, get_context(sys.argv[1]))\n"
        "fcs.sweep(dot, RATES[:1], executor=pool, progress_bar=False)\n"
        "print(*[child.pid for child in active_children()], flush=True)\n"
        "fcs.sweep(slow_dot, list(RATES) * 100, executor=pool, workers=1, progress_bar=False)"
    )

    def alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    with started(code, start) as parent:
        workers = [psutil.Process(int(pid)) for pid in parent.stdout.readline().split()]
        assert workers
        parent.kill()
        for _ in range(600):
            if not any(map(alive, workers)):
                break
            time.sleep(0.1)
        left = list(filter(alive, workers))
        for process in left:
            process.kill()
    assert left == []


@pytest.fixture
def distributed():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield pytest.importorskip("distributed")


def test_dask_workers_that_join_late_are_used(distributed, tmp_path):
    def build(rate):
        (tmp_path / str(threading.get_ident())).touch()
        for _ in range(600):
            if len(list(tmp_path.iterdir())) == 3:
                return dot(rate)
            time.sleep(0.1)
        raise TimeoutError("the new workers got no work")

    def grow():
        while not any(tmp_path.iterdir()):
            time.sleep(0.05)
        cluster.scale(3)

    with (
        distributed.LocalCluster(
            n_workers=1, processes=False, protocol="tcp://", **LOCAL
        ) as cluster,
        cluster.get_client() as client,
    ):
        threading.Thread(target=grow, daemon=True).start()
        result = quiet(build, RATES, executor=client)
    assert result.cumulants == pytest.approx(dot_cumulants(RATES))


def test_dask_names_a_point_that_kills_its_worker(distributed):
    import dask

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(n_workers=1, **LOCAL) as cluster,
        cluster.get_client() as client,
    ):
        result = quiet(dot_that_kills, RATES[KILLER:], executor=client.get_executor())
    assert list(result.failures) == [0]
    assert result.cumulants[1:] == pytest.approx(dot_cumulants(RATES[KILLER + 1 :]))


def test_a_local_cluster_gets_back_the_workers_that_it_dropped(distributed):
    with (
        distributed.LocalCluster(
            n_workers=1, processes=False, protocol="tcp://", **LOCAL
        ) as cluster,
        cluster.get_client() as client,
    ):
        # As Dask does with a worker that is still missing a while after it died.
        cluster.sync(cluster.workers.pop(0).close)
        assert quiet(dot, RATES, executor=client).cumulants == pytest.approx(dot_cumulants(RATES))


def test_mpi(tmp_path):
    pytest.importorskip("mpi4py")
    beside_python = shutil.which("mpiexec", path=str(Path(sys.executable).parent))
    if not (mpiexec := beside_python or shutil.which("mpiexec")):
        pytest.skip("needs mpiexec")
    script = tmp_path / "job.py"
    script.write_text(
        "import sys\n"
        "if __name__ == '__main__':\n"
        "    from mpi4py.futures import MPIPoolExecutor\n"
        "    from sweep_models import RATES, dot\n"
        "    from qutip_fcs import sweep\n"
        "    with MPIPoolExecutor() as pool:\n"
        "        sweep(dot, RATES, executor=pool, checkpoint=sys.argv[1])\n"
    )
    command = [mpiexec, "-n", "3", sys.executable, "-m", "mpi4py.futures", script, tmp_path / "out"]
    subprocess.run(command, env=environment(), check=True, timeout=120, stdin=subprocess.DEVNULL)
    assert fcs.load_sweep(tmp_path / "out").cumulants == pytest.approx(dot_cumulants(RATES))
