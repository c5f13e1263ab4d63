"""Rate matrices and prepared solvers at finite times, against closed forms."""

import numpy as np
import pytest
import qutip
from scipy.stats import poisson

import qutip_fcs as fcs
from qutip_fcs import FCSSolver, ModelError

FILL, EMPTY = np.array([[-1.0, 0], [1, 0]]), np.array([[0, 1.0], [0, -1]])
OUT = np.array([[0, 1.0], [0, 0]])


def wave(t):
    return 1 + np.sin(t)


@pytest.mark.parametrize("form", ["list", "function"])
def test_flips_at_a_rate_that_varies_are_poissonian(form):
    W, flips = FILL + EMPTY, OUT + OUT.T
    system, jump = ([M, wave] if form == "list" else lambda t, M=M: wave(t) * M for M in (W, flips))
    found = fcs.distribution(system, [0.3, 0.7], [0, 2], current=jump)
    assert found.probabilities[-1] == pytest.approx(
        poisson.pmf(found.counts, 3 - np.cos(2)), abs=1e-9
    )
    periodic = fcs.floquet_cumulants(system, 2 * np.pi, current=jump, order=3)
    assert periodic.values == pytest.approx([1, 1, 1], 1e-10)
    assert periodic.rhoss == pytest.approx([0.5, 0.5])


def test_what_enters_a_dot_leaves_it():
    found = fcs.joint_distribution(FILL + EMPTY, 0, [0, 3], currents=[OUT.T, OUT])
    excess = np.subtract.outer(*found.counts)
    assert found.probabilities[-1][excess == 1].sum() == pytest.approx((1 - np.exp(-6)) / 2)
    assert found.probabilities[-1][(excess < 0) | (excess > 1)].max() <= found.error


def test_a_solver_is_a_model():
    d, times = qutip.destroy(2), [0, 1, 2]
    decayed = 1 - np.exp(-np.array(times))
    basis = np.array([[1.0, 1], [1, -1]])
    turned = [basis @ M @ basis / 2 for M in (EMPTY, OUT)]
    for solver, state, jump in (
        (FCSSolver(0 * d, [d]), qutip.basis(2, 1), d),
        (FCSSolver.from_rates(EMPTY), [0, 1], OUT),
        (FCSSolver.from_generator(turned[0], [1.0, 0]), basis[:, 1], turned[1]),
    ):
        found = fcs.transient_cumulants(solver, state, times, current=jump)
        assert pytest.approx(np.array([decayed, decayed * (1 - decayed)])) == found.values.T


@pytest.mark.parametrize(
    ("system", "state", "jump", "message"),
    [
        ([EMPTY, [FILL, lambda t: 1 - t]], 0, OUT, "none negative"),
        ([FILL, [EMPTY, wave]], 0, OUT, "more than the model"),
        ((FILL + 2 * EMPTY).T, 0, OUT, "transposed"),
        (FILL + EMPTY, 2, OUT, "`rho0`"),
        (FILL + EMPTY, [2, -1], OUT, "`rho0`"),
    ],
)
def test_mistakes(system, state, jump, message):
    with pytest.raises(ModelError, match=message):
        fcs.transient_cumulants(system, state, [0, 5], current=jump)
