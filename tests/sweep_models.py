"""Functions for sweeps, in a module of their own so that worker processes can import them."""

import os
import signal

import numpy as np
from threadpoolctl import threadpool_info

from qutip_fcs import Problem, gallery

RATES = np.linspace(0.1, 1.2, 12)


def dot(rate):
    """A dot that is filled at rate 0.5, and emptied and counted at `rate`."""
    d = np.array([[0.0, 1.0], [0.0, 0.0]])
    return Problem(d.T @ d, [rate**0.5 * d, 0.5**0.5 * d.T], current=rate**0.5 * d)


def dot_cumulants(rates):
    rates = np.asarray(rates)
    mean = rates * 0.5 / (rates + 0.5)
    return np.column_stack([mean, mean * (rates**2 + 0.25) / (rates + 0.5) ** 2])


def dot_that_kills(rate):
    if rate > 0.55:
        os.kill(os.getpid(), signal.SIGKILL)
    return dot(rate)


def cavity(drive):
    return gallery.jaynes_cummings(20, drive=drive, g=3.0)


def threads(_value, _rhoss):
    return max(library["num_threads"] for library in threadpool_info())
