"""Jobs that are too large are refused, and long ones can be stopped."""

import gc
import signal
import subprocess
import sys
import tracemalloc
import weakref
from types import SimpleNamespace

import psutil
import pytest

from qutip_fcs import FCSSolver, ModelError, ResourceError, cumulants, gallery
from qutip_fcs._support import memory

CAPPED = """
import resource
from qutip_fcs import ResourceError, cumulants, gallery
cumulants(gallery.jaynes_cummings(20))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 400_000_000,) * 2)
try:
    cumulants(gallery.jaynes_cummings(500))
except ResourceError as error:
    print(error)
print(cumulants(gallery.quantum_dot()).mean)
"""

INTERRUPTED = """
import signal, sys
from qutip_fcs import cumulants, gallery
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
try:
    cumulants(gallery.jaynes_cummings(250), method=sys.argv[1], options={"progress_bar": "text"})
except KeyboardInterrupt:
    sys.exit(42)
"""


def test_a_huge_sector_is_refused_with_its_size():
    with pytest.raises(ResourceError, match=r"40,000,800,004 unknowns needs about .* GB.*cutoffs"):
        cumulants(gallery.jaynes_cummings(100_000))


def test_the_order_has_a_limit():
    with pytest.raises(ModelError, match="from 1 to 100, got 101"):
        cumulants(gallery.quantum_dot(), order=101)


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space through /proc")
def test_a_memory_cap_is_respected():
    output = subprocess.check_output([sys.executable, "-c", CAPPED], text=True)
    refusal, mean = output.splitlines()
    assert "needs about" in refusal
    assert float(mean) == pytest.approx(1 / 12)


def with_free_memory(monkeypatch, platform, free):
    found = SimpleNamespace(total=64e9, available=free)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: found)
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform=platform))


@pytest.mark.parametrize("platform", ["darwin", "win32"])
def test_only_free_memory_counts(platform, monkeypatch):
    with_free_memory(monkeypatch, platform, 2e7)
    monkeypatch.setitem(sys.modules, "resource", None)
    with pytest.raises(ResourceError, match=r"0\.02 GB are available"):
        cumulants(gallery.jaynes_cummings(200))


def test_each_back_end_asks_before_it_allocates(method, monkeypatch):
    with_free_memory(monkeypatch, "darwin", 2e7)
    # The sector itself is small enough.
    with pytest.raises(ResourceError, match=r"memory: (?!a sector).* needs about"):
        cumulants(gallery.jaynes_cummings(160), method=method)


def test_garbage_is_no_cause_for_a_refusal(monkeypatch):
    solver = FCSSolver(gallery.quantum_dot())
    solver.cycle, held = solver, weakref.ref(solver)
    monkeypatch.setattr(memory, "available", lambda: 1e9 if held() is None else 0)
    gc.collect()  # now only a full collection reaches it
    del solver
    memory.require(1e8, "the next solver")
    assert held() is None


@pytest.mark.skipif(sys.platform == "win32", reason="Linux's limits need the module resource")
@pytest.mark.parametrize(
    ("membership", "job", "limit", "held", "unlimited"),
    [
        ("0::/job/step", "job", "memory.max", "anon", "max"),
        ("3:cpu:/\n4:memory:/job/step", "memory/job", "memory.limit_in_bytes", "total_rss", 2**62),
    ],
    ids=["v2", "v1"],
)
def test_the_limit_of_a_batch_job_counts(
    membership, job, limit, held, unlimited, tmp_path, monkeypatch
):
    (tmp_path / "own").write_text(membership)
    for folder, cap in ((tmp_path / job, 50_000_000), (tmp_path / job / "step", unlimited)):
        folder.mkdir(parents=True)
        (folder / limit).write_text(f"{cap}\n")
        (folder / "memory.stat").write_text(f"file 7\n{held} 20000000\n")
    with_free_memory(monkeypatch, "linux", 60e9)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    with pytest.raises(ResourceError, match=r"0\.03 GB are available"):
        cumulants(gallery.jaynes_cummings(200))


def test_memory_grows_linearly_with_the_order():
    solver = FCSSolver(gallery.linear_engine(12), method="direct")
    solver.cumulants(order=8)
    peaks = []
    for order in (8, 16, 32):
        tracemalloc.start()
        solver.cumulants(order=order)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 2.5 * (peaks[1] - peaks[0])


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("method", ["direct", "ilu"])
def test_ctrl_c_stops_a_factorisation(method):
    command = [sys.executable, "-c", INTERRUPTED, method]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert "LU" in process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert "Total run time" not in process.communicate()[0]
    assert process.returncode == 42


def test_dropping_a_large_factorisation_does_not_spoil_the_exit():
    program = (
        "from qutip import fcs; "
        "solver = fcs.FCSSolver(fcs.gallery.kerr_resonator(65), method='direct'); del solver"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=False)
    assert (done.returncode, done.stderr) == (0, b"")
