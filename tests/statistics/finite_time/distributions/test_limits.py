"""The limits that the graph of a model sets on a count, against its count-resolved equation."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm

from qutip_fcs._linalg.operators.operator import Matrix
from qutip_fcs._linalg.propagation.dynamics import Control, Detector, Dynamics, Term, Weight
from qutip_fcs._linalg.propagation.schedule import Schedule
from qutip_fcs._statistics.finite_time.distributions.lattice import on_lattices
from qutip_fcs._statistics.finite_time.distributions.limits import limited
from qutip_fcs._statistics.finite_time.distributions.probabilities import probabilities

REACH = 24


@pytest.mark.parametrize("seed", range(12))
def test_cascades_with_uncounted_ways_back(seed):
    rng, size = np.random.default_rng(seed), 6
    order, weights = rng.permutation(size), [rng.choice([-1, 1]), rng.choice([-2, 2])]
    down = np.triu(rng.random((2, size, size)) * (rng.random((2, size, size)) < 0.4), 1)
    down[0, -2, -1] = 1
    back = np.diag(0.3 * (rng.random(size - 1) < 0.25), -1)
    *jumps, back = (rates[order][:, order] for rates in (*down, back))
    W = sum(jumps) + back
    W -= np.diag(W.sum(axis=0))
    state = 1.0 * (order == size - 1)

    def terms(matrix):
        return (Term(Matrix(sp.csr_array(matrix))),)

    detectors = tuple(Detector(terms(J), (Weight(w),)) for J, w in zip(jumps, weights, strict=True))
    dynamics = Dynamics(size, size, Schedule.empty(0, 1), terms(W), detectors)
    counts = np.arange(-REACH, REACH + 1)
    resolved = np.kron(np.eye(len(counts)), W - sum(jumps))
    resolved += sum(
        np.kron(np.eye(len(counts), k=-w), J) for J, w in zip(jumps, weights, strict=True)
    )
    exact = (expm(resolved) @ np.kron(counts == 0, state)).reshape(-1, size).sum(axis=1)

    _, (lattice,) = on_lattices(dynamics, 1)
    lattice, possible = limited(lattice, dynamics, state), counts[exact > 1e-14]
    assert lattice.lowest <= possible[0] <= possible[-1] <= lattice.highest
    if not back.any() and weights[0] * weights[1] > 0:
        assert max(-lattice.lowest, lattice.highest) == abs(possible).max()
    found = probabilities(dynamics, state, np.array([0, 1.0]), Control(1e-8))
    assert abs(found.values[-1] - np.interp(found.counts[0], counts, exact)).max() <= found.error
    assert found.values[-1].sum() == pytest.approx(1)
