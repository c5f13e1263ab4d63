"""Mistakes in the arguments of `from_generator` are refused, with the cause."""

import bases
import numpy as np
import pytest
import qutip
import scipy.sparse as sp

from qutip_fcs import Current, FCSSolver, ModelError, ModelWarning

LOWER = qutip.destroy(2)
BASES = {
    "bloch": bases.gell_mann(2),
    "hidden": bases.hidden(np.random.default_rng(1), 4, real=False),
}


@pytest.fixture(params=BASES)
def S(request):
    return BASES[request.param]


def transformed(S, superoperator):
    return S @ superoperator.full() @ np.linalg.inv(S)


def atom(S, extra=0):
    """Return A, the trace and the emission of a driven atom that decays at the rate 0.1."""
    c = 0.1**0.5 * LOWER
    L = qutip.liouvillian(0.2 * qutip.sigmax() + 0.1 * qutip.sigmaz(), [c]) + extra
    trace = np.eye(2).ravel() @ np.linalg.inv(S)
    return transformed(S, L), trace, transformed(S, qutip.to_super(c))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda A, t: (A.T, t), "pass `A.T`"),
        (lambda A, t: (A, t[::-1]), "`trace @ A` must be zero"),
        (lambda A, t: (A - 1e-4 * np.eye(4), t), "loss without its gain"),
        (lambda A, t: (-A, t), "must have dissipation"),
        (lambda A, t: (1j * A, t), "must have dissipation"),
        (lambda A, t: (0 * A, t), "must have dissipation"),
        (lambda A, t: (A, 0 * t), "got zeros"),
        (lambda A, t: (A, t[:3]), "vector of 4 numbers"),
        (lambda A, t: (A, np.eye(2)), "Flatten a matrix"),
        (lambda A, t: (A, None), "vector of 4 numbers"),
        (lambda A, t: (A, t * np.nan), "`trace` must be finite"),
        (lambda A, t: (A[:3], t), "`A` must be a square"),
    ],
)
def test_a_wrong_generator_or_trace(S, spoil, message):
    with pytest.raises(ModelError, match=message):
        FCSSolver.from_generator(*spoil(*atom(S)[:2]))


def test_a_conjugated_trace():
    A, trace, _ = atom(BASES["hidden"])
    with pytest.raises(ModelError, match=r"pass `trace.conj\(\)`"):
        FCSSolver.from_generator(A, trace.conj())


def test_a_growing_mode(S):
    A, trace, _ = atom(
        S,
        -0.04 * qutip.lindblad_dissipator(qutip.sigmaz())
        + qutip.liouvillian(-0.2 * qutip.sigmax()),
    )
    assert A.trace().real < 0 < np.linalg.eigvals(A).real.max() - 1e-3
    with pytest.raises(ModelError, match="grows at the rate"):
        FCSSolver.from_generator(A, trace)


@pytest.mark.parametrize("growth", [1e-4, 3.0])
def test_a_slow_or_a_fast_growing_mode_of_a_large_generator(growth):
    rates = np.concatenate([[0, growth], -np.linspace(0.1, 2, 598)])
    A = sp.diags_array([rates, np.full(599, 0.01)], offsets=[0, -1])
    with pytest.raises(ModelError, match=f"grows at the rate {growth:g}"):
        FCSSolver.from_generator(A, np.eye(1, 600))


def test_complex_cumulants():
    A, trace, jump = atom(BASES["hidden"], 0.05j * qutip.lindblad_dissipator(qutip.sigmaz()))
    with pytest.raises(ModelError, match="real cumulants"):
        FCSSolver.from_generator(A, trace).cumulants(jump)


def test_a_complex_second_cumulant_with_a_real_mean():
    A = np.array([[0, 0], [0, -1 + 0.5j]])
    with pytest.raises(ModelError, match="real cumulants"):
        FCSSolver.from_generator(A, [1, 0]).cumulants(np.array([[0.3, 0.1], [0.1, 0]]))


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda S, J: transformed(S, qutip.lindblad_dissipator(LOWER)), "whole dissipator"),
        (lambda S, J: -J, "positive rate"),
        (lambda S, J: (1 + 1j) * J, "real cumulants"),
        (lambda S, J: LOWER, "like `A`"),
        (lambda S, J: Current.homodyne(J), "homodyne"),
        (lambda S, J: Current.particles("left"), "got a generator"),
    ],
)
def test_a_wrong_jump(S, wrong, message):
    A, trace, jump = atom(S)
    with pytest.raises(ModelError, match=message):
        FCSSolver.from_generator(A, trace).cumulants(wrong(S, jump))


def test_a_jump_without_its_rate(S):
    A, trace, jump = atom(S)
    with pytest.warns(ModelWarning, match="not seem to be part of `A`"):
        FCSSolver.from_generator(A, trace).cumulants(10 * jump, 1)


def test_a_stacked_liouvillian_checks_its_jumps_exactly():
    A, trace, jump = atom(np.eye(4))
    solver = FCSSolver.from_generator(A, trace)
    with pytest.raises(ModelError, match="more than the model contains"):
        solver.cumulants(1.1 * jump)
    with pytest.raises(ModelError, match="like `A`"):
        solver.cumulants(0.1**0.5 * LOWER)


@pytest.mark.parametrize("weights", [np.ones(2), np.array([0.3, 7])])
def test_a_rate_matrix_checks_its_transitions_exactly(weights):
    W, jump = np.array([[-0.5, 0.1], [0.5, -0.1]]), np.array([[0, 0.1], [0, 0]])
    A, J = (matrix * weights / weights[:, None] for matrix in (W, jump))
    solver = FCSSolver.from_generator(A, weights)
    with pytest.raises(ModelError, match="change the sign of one unknown"):
        solver.cumulants(1.1 * J)
    with pytest.raises(ModelError, match="positive rate"):
        solver.cumulants(-J)
    assert solver.cumulants(J).fano == pytest.approx(13 / 18)
    signs = np.array([1, -1])
    A, J = (matrix * np.outer(signs, signs) for matrix in (A, J))
    assert FCSSolver.from_generator(A, signs * weights).cumulants(J).fano == pytest.approx(13 / 18)


def test_a_wrong_state_or_method(S):
    A, trace, _ = atom(S)
    with pytest.raises(ModelError, match="non-zero `trace @ rho0`"):
        FCSSolver.from_generator(A, trace, rho0=S @ [1, 0, 0, -1])
    with pytest.raises(ModelError, match='"no-jump"'):
        FCSSolver.from_generator(A, trace, method="no-jump")
