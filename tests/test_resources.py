"""Jobs that are too large are refused, and long ones can be stopped."""

import signal
import subprocess
import sys
import tracemalloc

import pytest

from qutip_fcs import FCSSolver, ModelError, ResourceError, cumulants, gallery

CAPPED = """
import resource, sys
from qutip_fcs import ResourceError, cumulants, gallery
cumulants(gallery.jaynes_cummings(20))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 400_000_000,) * 2)
for method in ("auto", "direct", "ilu", "amg", "no-jump"):
    try:
        cumulants(gallery.jaynes_cummings(int(sys.argv[1])), method=method)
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
    output = subprocess.check_output([sys.executable, "-c", CAPPED, "500"], text=True)
    *refusals, mean = output.splitlines()
    assert len(refusals) == 5
    assert all("needs about" in line for line in refusals), refusals
    assert float(mean) == pytest.approx(1 / 12)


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
