"""Functions for sweeps, in a module of their own so that worker processes can import them."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_info

from qutip_fcs import Problem, gallery

RATES = np.linspace(0.1, 1.2, 12)
KILLER = 5
DRIVES = np.linspace(0.8, 0.82, 8)


def dot(rate):
    """A dot that is filled at rate 0.5, and emptied and counted at `rate`."""
    d = np.array([[0.0, 1.0], [0.0, 0.0]])
    return Problem(d.T @ d, [rate**0.5 * d, 0.5**0.5 * d.T], current=rate**0.5 * d)


def dot_cumulants(rates):
    rates = np.asarray(rates)
    mean = rates * 0.5 / (rates + 0.5)
    return np.column_stack([mean, mean * (rates**2 + 0.25) / (rates + 0.5) ** 2])


def dot_that_kills(rate):
    """Its process dies at one of the `RATES`, as if it ran out of memory."""
    if rate == RATES[KILLER]:
        psutil.Process().kill()
    return dot(rate)


def slow_dot(rate):
    time.sleep(0.1)
    return dot(rate)


def environment():
    folders = [str(Path(__file__).parent), os.environ.get("PYTHONPATH")]
    return os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, folders))}


def started(code, *arguments):
    """Run code in another process, where all of this module's names are known."""
    imports = "import sys, qutip_fcs as fcs; from sweep_models import *\n"
    command = [sys.executable, "-c", imports + code, *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=environment(), text=True, **pipes)


def cavity(drive):
    return gallery.jaynes_cummings(20, drive=drive, g=3.0)


def threads(_value, _rhoss):
    return max(
        library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
    )
