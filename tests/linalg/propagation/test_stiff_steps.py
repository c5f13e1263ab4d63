"""Models on which explicit steps alone would take hours, against closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm

from qutip_fcs._linalg.operators.operator import Matrix
from qutip_fcs._linalg.propagation.dynamics import Control, Detector, Dynamics, Term, Weight
from qutip_fcs._linalg.propagation.schedule import Schedule
from qutip_fcs._statistics.finite_time.cumulants import transient_cumulants

TIMES = np.linspace(0, 1, 5)


def term(matrix, *signals):
    return Term(Matrix(sp.csr_array(np.array(matrix, float))), signals)


def ramp(end):
    """Return the schedule of the signal t / `end`."""
    return Schedule(np.array([0, end]), np.array([[[0.5, 0.5]]]), np.zeros((1, 1)))


@pytest.mark.parametrize("rate", [1e4, 1e8, 1e12])
def test_a_telegraph_whose_clock_speeds_up(rate):
    """With all rates times t, the model is the constant one at the time t² / 2."""
    terms, jump = (term([[-rate, rate], [rate, -rate]], 0),), term([[0, rate], [0, 0]], 0)
    dynamics = Dynamics(2, 2, ramp(1.0), terms, (Detector((jump,), (Weight(1.0),)),))
    values, errors = transient_cumulants(dynamics, np.array([0.5, 0.5]), TIMES, 2, Control(1e-8))
    flips = rate * TIMES**2 / 2
    expected = np.column_stack([flips / 2, flips / 4 - np.expm1(-2 * flips) / 8])
    assert (abs(values - expected) <= errors).all()
    assert (errors <= 1e-8 * expected[-1]).all()


def test_implicit_steps_take_over_once_an_oscillation_has_decayed():
    """The unknowns are the populations and the imaginary part of the coherence of a qubit."""
    rabi, end = 500.0, 1e7
    generator = np.array([[0, 1, 2 * rabi], [0, -1, -2 * rabi], [-rabi, rabi, -0.5]])
    jump = np.array([[0, 1, 0], [0, 0, 0], [0, 0, 0]])
    detectors = (Detector((term(jump, 0),), (Weight(1.0),)),)
    dynamics = Dynamics(3, 2, ramp(end), (term(generator, 0),), detectors)
    times, state = end * TIMES, np.array([1.0, 0, 0])
    values, errors = transient_cumulants(dynamics, state, times, 1, Control(1e-8))
    excited = 4 * rabi**2 / (1 + 8 * rabi**2)
    settled = expm(np.block([[generator, np.zeros((3, 1))], [jump[0], 0]]) * 80)[3, 0]
    expected = settled + excited * (times[1:] ** 2 / (2 * end) - 80)
    assert (abs(values[1:, 0] - expected) <= errors[1:, 0]).all()
    assert errors.max() <= 1e-8 * expected[-1]
