"""`return_error` on the Drazin inverse, and on what is calculated from cumulants."""

from fractions import Fraction

import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose

import qutip_fcs as fcs


def known(values, errors, kind="ordinary"):
    return fcs.Cumulants(np.array(values), np.array(errors), kind, None, {})


def test_factorial_cumulants():
    # f2 = c2 - c1, and f3 = c3 - 3 c2 + 2 c1.
    result = known([1.0, 3.0, 9.0], [1e-9, 2e-9, 4e-9])
    values, errors = fcs.factorial_cumulants(result, return_error=True)
    assert values.tolist() == [1, 2, 2]
    assert_allclose(errors, [1e-9, 3e-9, 12e-9], rtol=1e-6)
    errors = fcs.factorial_cumulants([1.0, 3.0, 9.0], return_error=True)[1]
    assert ((errors > 0) & (errors < 1e-14)).all()


def test_entropy_production():
    heat = [known([1.0], [4e-9]), known([-1.0], [1e-9])]
    assert fcs.entropy_production(heat, [2, 1], return_error=True) == pytest.approx((0.5, 3e-9))
    values, errors = fcs.entropy_production([[1, 2], [-1, -2]], [3, 1], return_error=True)
    assert 0 < abs(Fraction(values[0]) - Fraction(2, 3)) <= errors[0] < errors[1] < 1e-14


@pytest.mark.parametrize(
    "result", [known([2.0, 8.0], [2e-9, 8e-9]), known([2.0, 6.0], [2e-9, 6e-9], "factorial")]
)
def test_uncertainty_product(result):
    assert_allclose(fcs.uncertainty_product(result, 1.5, return_error=True), [3, 9e-9], rtol=1e-6)


@pytest.mark.parametrize("as_liouvillian", [False, True])
def test_drazin_inverse(method, as_liouvillian):
    d, X = qutip.destroy(2), qutip.Qobj([[1, 0.1], [0.7j, -1]])
    model = d.dag() * d, [0.5 * d, 0.25 * d.dag()]
    solver = fcs.FCSSolver(
        *([qutip.liouvillian(*model)] if as_liouvillian else model), method=method
    )
    true = X.full() / -np.array([[0.3125, 0.15625 - 1j], [0.15625 + 1j, 0.3125]])
    Y, errors = solver.drazin(X, return_error=True)
    assert (abs(Y.full() - true) <= 10 * errors).all()
    assert errors.max() < 1e-8
    assert solver.drazin(qutip.operator_to_vector(X), return_error=True)[1].shape == (4, 1)
