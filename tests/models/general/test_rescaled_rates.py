"""A rate matrix with weights in its trace is recognised; one that only looks like it is solved."""

import pickle

import numpy as np
import pytest
import qutip
import scipy.sparse as sp

from qutip_fcs import FCSSolver, ModelError

CELLS = 1200


def test_an_uneven_grid_gets_every_statistic():
    """The steps round a ring are a Poisson process, whatever the widths of its cells."""
    widths = np.random.default_rng(0).uniform(0.1, 3, CELLS)
    steps = sp.eye_array(CELLS, k=-1, format="csr") + sp.eye_array(CELLS, k=CELLS - 1)
    J = sp.diags_array(1 / widths) @ steps @ sp.diags_array(widths)
    solver = FCSSolver.from_generator(J - sp.eye_array(CELLS), widths, rho0=np.eye(1, CELLS))
    # A refused jump must leave the solver as it was.
    with pytest.raises(ModelError, match="must count rates of `A`"):
        solver.scgf(J - 1e-3 * sp.eye_array(CELLS), [0.3])
    for each in (solver, pickle.loads(pickle.dumps(solver))):
        (value,), (error,) = each.scgf(J, [0.3], return_error=True)
        assert abs(value - np.expm1(0.3)) <= error < 1e-9
        assert each.waiting_times(J, [0.5]).density == pytest.approx([np.exp(-0.5)], rel=1e-8)
        assert each.g2(5 * J, [0.5]) == pytest.approx([1], rel=1e-8)
        assert each.rhoss == pytest.approx(1 / (CELLS * widths), rel=1e-9)


@pytest.mark.parametrize("units", [np.ones(4), np.array([1, 2, 0.3, 5])])
@pytest.mark.parametrize("length", [1, 3**-0.5], ids=["wigner", "sic"])
def test_a_qubit_that_only_looks_like_a_rate_matrix(length, units):
    x, y, z, lower = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.sigmam()
    points = [(1 + length * (a * x + b * z + a * b * y)) / 4 for a in (1, -1) for b in (1, -1)]
    S = units[:, None] * np.array([p.full().ravel() for p in points])
    H, c_ops = 0.05 * x, [lower, 0.9 * lower.dag(), 0.5 * z]
    A, J = (
        (S @ superoperator.full() @ np.linalg.inv(S)).real
        for superoperator in (qutip.liouvillian(H, c_ops), qutip.to_super(lower))
    )
    assert (A - np.diag(A.diagonal())).min() >= 0
    trace = 1 / units
    if length == 1:
        # This jump cannot be told from transitions whose rates are too high.
        J = np.where(abs(J) > 1e-12, J, 0)
        with pytest.raises(ModelError, match="change the sign of one unknown"):
            FCSSolver.from_generator(A, trace).cumulants(J)
        signs = np.array([-1, 1, 1, 1])
        A, J, trace = A * np.outer(signs, signs), J * np.outer(signs, signs), signs * trace

    def statistics(solver, jump):
        waits = solver.waiting_times(jump, [0.7]).density
        return [*solver.cumulants(jump, 3).values, *solver.scgf(jump, [-1, 1]), *waits]

    true = statistics(FCSSolver(H, c_ops), lower)
    assert statistics(FCSSolver.from_generator(A, trace), J) == pytest.approx(true, rel=1e-9)
