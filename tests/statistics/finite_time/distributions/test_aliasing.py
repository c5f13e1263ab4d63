"""Windows and their checks, on mixtures of Poisson and Gaussian laws that hide from a poor one."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats

from qutip_fcs._linalg.operators.operator import Matrix
from qutip_fcs._linalg.propagation.dynamics import Control, Detector, Dynamics, Term, Weight
from qutip_fcs._linalg.propagation.schedule import Schedule
from qutip_fcs._statistics.finite_time.distributions.inversion import inverted
from qutip_fcs._statistics.finite_time.distributions.lattice import Lattice
from qutip_fcs._statistics.finite_time.distributions.probabilities import probabilities
from qutip_fcs._statistics.finite_time.distributions.window import Window

TIMES, CONTROL = np.array([0, 0.5, 1.0]), Control(1e-8)


def diagonal(values):
    return (Term(Matrix(sp.csr_array(np.diag(np.asarray(values, float))))),)


def frozen(*detectors):
    """States that never change, and each have their own rates."""
    size = detectors[0].terms[0].operator.matrix().shape[0]
    return Dynamics(size, size, Schedule.empty(0, 1), diagonal(np.zeros(size)), detectors)


def shining(rates, weight=1.0):
    return Detector(diagonal(rates), (Weight(weight),))


def poisson(counts, shares, rates, times=TIMES):
    return stats.poisson.pmf(counts[:, None], times[:, None, None] * rates) @ shares


def assert_covered(found, exact):
    """The exact values sum to 1, so this also sees what lies outside the axis."""
    assert abs(found.values - exact).max() <= found.error <= CONTROL.rtol
    assert exact.sum(axis=1) == pytest.approx(1, abs=found.error)


@pytest.mark.parametrize("seed", range(12))
def test_rare_modes_at_any_distance(seed):
    rng = np.random.default_rng(seed)
    rates, shares = 10 ** rng.uniform(-2, 3, 3), 10 ** rng.uniform(-10, 0, 3)
    shares /= shares.sum()
    found = probabilities(frozen(shining(rates)), shares, TIMES, CONTROL)
    assert_covered(found, poisson(found.counts[0], shares, rates))


@pytest.mark.parametrize("turns", [1, 2, 3, 5, 8, 33, 64])
def test_a_rare_jump_that_wraps_onto_the_main_peak(turns):
    size, rare = 15, 1e-7
    dynamics = frozen(shining([0.3]), shining([rare], turns * size))
    window = Window(Lattice(1, 0, 1, lowest=0), 1.0, size, np.zeros(1, int))
    found = inverted(dynamics, np.ones(1), TIMES[::2], [window], CONTROL)
    assert found.values[0, turns * size] == pytest.approx(rare * np.exp(-0.3), abs=1e-12)


def test_two_rare_tails_whose_means_cancel():
    shares, rates = np.array([1 - 2e-7, 1e-7, 1e-7]), np.array([1000.0, 500.0, 1500.0])
    found = probabilities(frozen(shining(rates)), shares, TIMES, CONTROL)
    assert_covered(found, poisson(found.counts[0], shares, rates))


@pytest.mark.parametrize("period", [2, 7])
def test_counts_that_keep_to_a_coarser_lattice(period):
    # The generating function revives far from zero field, where it has long decayed otherwise.
    found = probabilities(
        frozen(shining([200], period), shining([1e-3])), np.ones(1), TIMES, CONTROL
    )
    (counts,), t = found.counts, TIMES[:, None]
    exact = sum(
        stats.poisson.pmf(k, 1e-3 * t) * stats.poisson.pmf((counts - k) / period, 200 * t)
        for k in range(5)
    )
    assert_covered(found, exact)


@pytest.mark.parametrize(("up", "down"), [(3.0, 2.0), (1e-3, 50.0), (400.0, 390.0)])
def test_counts_of_both_signs(up, down):
    dynamics = frozen(shining([up], 0.3), shining([down], -0.3))
    found = probabilities(dynamics, np.ones(1), TIMES, CONTROL)
    steps, t = np.rint(found.counts[0] / 0.3), TIMES[1:, None]
    assert_covered(found, np.vstack([steps == 0, stats.skellam.pmf(steps, up * t, down * t)]))


@pytest.mark.parametrize("rate", [1e-2, 30.0, 1e4])
def test_the_window_is_not_much_wider_than_the_distribution(rate):
    found = probabilities(frozen(shining([rate])), np.ones(1), TIMES[::2], CONTROL)
    needed = stats.poisson.isf(1e-9, rate) - stats.poisson.ppf(1e-9, rate) + 1
    assert np.ptp(np.flatnonzero(found.values[-1])) <= 1.2 * needed + 2


@pytest.mark.parametrize("seed", range(4))
def test_rare_gaussian_modes(seed):
    rng, times = np.random.default_rng(seed), np.array([0, 0.01, 0.5, 1.0])
    drifts, shares = rng.uniform(-100, 100, 3), 10 ** rng.uniform(-8, 0, 3)
    shares /= shares.sum()
    dynamics = frozen(
        Detector(diagonal(drifts), (Weight(1.0),), 1.0, 1),
        Detector(diagonal([0.5] * 3), (Weight(1.0),), 1.0, 2),
    )
    found = probabilities(dynamics, shares, times, CONTROL)
    (y,), t = found.counts, times[1:, None, None]
    density = stats.norm.pdf(y[:, None], drifts * t, np.sqrt(t)) @ shares
    assert_covered(found, np.vstack([y == 0, density * (y[1] - y[0])]))
