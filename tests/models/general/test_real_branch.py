"""θ(s) is a real eigenvalue, even where a complex one leads."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from qutip_fcs import AccuracyWarning, FCSSolver

FREQUENCY, DEPTH, HARMONICS = 0.3, 0.5, 20


def floquet_exponent(s):
    """Return θ(s) of a dot that fills at a periodic rate, from the evolution over one period."""

    def derivative(t, y):
        fill = 1 + DEPTH * np.cos(FREQUENCY * t)
        return (np.array([[-fill, np.exp(s)], [fill, -1]]) @ y.reshape(2, 2)).ravel()

    period = 2 * np.pi / FREQUENCY
    y = solve_ivp(derivative, [0, period], [1, 0, 0, 1], "DOP853", rtol=1e-12, atol=1e-30).y
    return np.log(abs(np.linalg.eigvals(y[:, -1].reshape(2, 2))).max()) / period


def test_the_edge_of_an_expansion_in_harmonics_is_passed_over():
    orders = np.arange(-HARMONICS, HARMONICS + 1)
    one, cosine = np.eye(len(orders)), (abs(orders - orders[:, None]) == 1) / 2
    A = np.kron(one + DEPTH * cosine, [[-1, 0], [1, 0]]) + np.kron(one, [[0, 1], [0, -1]])
    A = A - np.kron(np.diag(1j * FREQUENCY * orders), np.eye(2))
    J = np.kron(one, [[0, 1], [0, 0]])
    solver, true = FCSSolver.from_generator(A, np.kron(orders == 0, [1, 1])), floquet_exponent(1)
    assert np.linalg.eigvals(A + np.expm1(1) * J).real.max() > true + 1e-3
    assert solver.scgf(J, [1]) == pytest.approx([true], rel=1e-9)
    slope = (floquet_exponent(1.001) - floquet_exponent(0.999)) / 0.002
    assert solver.rate_function(J, [slope]) == pytest.approx([slope - true], rel=1e-6)


@pytest.mark.filterwarnings("ignore::qutip_fcs.ModelWarning")
def test_another_real_branch_is_not_taken_for_one_that_has_turned_complex():
    """The two leading eigenvalues meet at e^s = 1.5, and the one at -3 stays real."""
    A, J = np.diag([0, -1, -3.0]), np.array([[0.1, 1, 0], [-1, 0.1, 0], [0, 0, 0]])
    solver = FCSSolver.from_generator(A, [1, 0, 0])
    assert solver.scgf(J, np.log([1.3])) == pytest.approx([0.03 - 0.1])
    with pytest.warns(AccuracyWarning, match="complex eigenvalue leads"):
        (value,), (error,) = solver.scgf(J, np.log([2]), return_error=True)
    assert value == pytest.approx(-0.4)
    assert error >= 0.75**0.5
