"""Transposed products and solves, exact rescaling, and the LU in double-double precision."""

from fractions import Fraction

import hard_models
import mpmath
import numpy as np
import pytest
import qutip
import scipy.sparse as sp

from qutip_fcs import FCSSolver, gallery
from qutip_fcs._linalg.backends.wide_lu import WideLU
from qutip_fcs._linalg.operators.derived import Tilted
from qutip_fcs._linalg.operators.operator import Matrix
from qutip_fcs._linalg.operators.scaling import Scaling
from qutip_fcs._linalg.precision.wide import dot, widen
from qutip_fcs._linalg.solvers.linear import LinearSolver, Record
from qutip_fcs._solving.requests import counters_of_each


def prepared(kind, method="auto"):
    """Return the Drazin inverse of a model, and the counting term of one of its jumps."""
    rng = np.random.default_rng(1)
    if kind == "rates":
        rates = rng.random((30, 30)) * (rng.random((30, 30)) < 0.2) + np.eye(30, k=1)
        rates[-1, 0] += 1
        solver = FCSSolver.from_rates(rates - np.diag(rates.sum(axis=0)), method=method)
        jump = np.triu(rates, 1)
    elif kind == "dense":
        H, c_ops, _ = hard_models.random(rng, 13)
        solver, jump = FCSSolver(H, c_ops, method=method), c_ops[0]
    else:
        problem = gallery.linear_engine(3) if kind == "tiny" else gallery.linear_engine(7)
        model = problem.system, problem.c_ops
        model = [qutip.liouvillian(*model)] if kind == "liouvillian" else model
        solver, jump = FCSSolver(*model, method=method), problem.c_ops[0]
    ((counter,),) = counters_of_each(solver._prepared, jump)
    return solver._prepared.drazin, counter.jump


KINDS = ["tiny", "blocks", "dense", "liouvillian", "rates"]


@pytest.mark.parametrize("kind", KINDS)
def test_transposed_products_are_exact(kind):
    drazin, jump = prepared(kind, "no-jump")
    generator, rng = drazin.generator, np.random.default_rng(2)
    scaling = Scaling(generator.states_of_unknowns(), rng.integers(-2, 3, generator.populations))
    x, y = rng.standard_normal((2, generator.size))
    for operator in (generator, jump, Tilted(generator, [(Fraction(1, 3), jump)], scaling)):
        image = operator.apply_transposed(y)
        assert image == pytest.approx(operator.dense().T @ y, abs=1e-13 * abs(image).max())
        there, back = operator(widen(x)), operator.apply_transposed(widen(y))
        assert abs(dot(widen(y), there) - dot(back, widen(x))) < 1e-28 * abs(image).sum()


@pytest.mark.parametrize("kind", KINDS)
def test_rescaling_is_a_similarity_transform(kind):
    drazin, jump = prepared(kind)
    generator, rng = drazin.generator, np.random.default_rng(3)
    scaling = Scaling(generator.states_of_unknowns(), rng.integers(-9, 9, generator.populations))
    units = 2.0**scaling.of_unknowns
    found = units[:, None] * Tilted(generator, [(300.0, jump)], scaling).dense() / units
    assert found == pytest.approx(generator.dense() + 299 * jump.dense(), abs=1e-11)


@pytest.mark.parametrize("shift", [0.0, 0.3])
@pytest.mark.parametrize("kind", KINDS)
def test_transposed_solves_share_the_factorisation(method, kind, shift):
    drazin, _ = prepared(kind, method)
    generator, record = drazin.generator, Record()
    linear = LinearSolver(generator, drazin.settings, shift, record)
    b = np.random.default_rng(4).standard_normal(generator.size)
    forward = linear.solve(b, 1e-11)
    built = record.factorizations
    backward = linear.solve(b, 1e-11, transposed=True)
    if not shift:
        b[: generator.populations] -= b @ drazin.state()
    assert generator.dense().T @ backward.x - shift * backward.x == pytest.approx(b, abs=1e-7)
    assert record.factorizations == built
    assert backward.steps <= 1.5 * forward.steps + 5


@pytest.mark.parametrize("transposed", [False, True])
def test_wide_lu_solves_what_double_precision_cannot(transposed):
    rng, size = np.random.default_rng(5), 40
    lower, upper = (np.eye(size) + 2 * np.eye(size, k=k) for k in (-1, 2))
    order = rng.permutation(size)
    matrix = (lower @ upper + 1e-19 * np.eye(size, k=-3))[order][:, order]
    b = rng.standard_normal(size)
    x = WideLU(Matrix(sp.csr_array(matrix)), 1e-21).solve(b, transposed=transposed)
    with mpmath.workdps(80):
        exact = mpmath.matrix(matrix.T if transposed else matrix) - 1e-21 * mpmath.eye(size)
        expected = np.array(mpmath.lu_solve(exact, b).tolist(), float).ravel()
    assert np.linalg.cond(matrix) > 1e15
    assert x.high == pytest.approx(expected, rel=1e-11)
