"""A generator in any basis gives the numbers of H and `c_ops`, and is solved as what it is."""

import copy
import pickle

import bases
import hard_models
import numpy as np
import pytest
import qutip
import scipy.sparse as sp

from qutip_fcs import AccuracyWarning, Current, FCSSolver, ModelError, SteadyStateError

RNG = np.random.default_rng(5)
H, C_OPS = hard_models.hermitian(RNG, 3), [hard_models.complex_matrix(RNG, 3) / 2 for _ in "ab"]
TRACE = np.eye(3).ravel()


def liouvillian(H, c_ops):
    return qutip.liouvillian(qutip.Qobj(H), list(map(qutip.Qobj, c_ops))).full()


def gain(c):
    return np.kron(c.conj(), c)


def in_basis(S, *matrices):
    """Transform as a user would: in double precision, and keeping any imaginary noise."""
    inverse = np.linalg.inv(S)
    trace = np.eye(round(len(S) ** 0.5)).ravel()
    return trace @ inverse, *(S @ matrix @ inverse for matrix in matrices)


def with_trace(trace):
    """Return a well-conditioned basis in which this is the trace vector."""
    S = bases.gell_mann(3)
    S[0] = (TRACE - np.array(trace[1:]) @ S[1:]) / trace[0]
    return S


BASES = {
    "columns": np.eye(9),
    "rows, with a complex trace": bases.by_rows(3).toarray() / (0.3 + 2j),
    "coherences in another unit": np.diag(np.where(TRACE, 1, 1e6)),
    "phases": np.diag(np.exp(1j * np.arange(9))),
    "gell-mann": bases.gell_mann(3),
    "gell-mann, with a tiny trace": np.diag([1e-12] + 8 * [1]) @ bases.gell_mann(3),
    "gell-mann, with a huge trace": np.diag([1e12] + 8 * [1]) @ bases.gell_mann(3),
    "gell-mann, in random units": bases.units(RNG, 9, 8)[0] @ bases.gell_mann(3),
    "signs, zeros and tiny entries": with_trace([1, -1, 0, 1e-9, 0.5j, 0, -1e-5, 0, 1e-15]),
    "hidden": bases.hidden(RNG, 9, real=False),
}
L = liouvillian(H, C_OPS)


def statistics(solver, jump, unit=1.0):
    times = np.array([0, 0.7]) / unit
    return np.concatenate(
        [
            solver.cumulants(jump, 3).values / unit,
            solver.spectrum(jump, [1.3 * unit]) / unit,
            solver.g2(jump, times),
            solver.waiting_times(jump, times).density / unit,
            solver.scgf(jump, [-0.8]) / unit,
        ]
    )


@pytest.fixture(scope="module")
def expected():
    return statistics(FCSSolver(H, C_OPS), C_OPS[0])


@pytest.mark.parametrize("name", BASES)
def test_every_basis_gives_the_same_numbers(name, expected):
    S = BASES[name]
    trace, A, J = in_basis(S, L, gain(C_OPS[0]))
    solver = FCSSolver.from_generator(A, trace)
    assert statistics(solver, J) == pytest.approx(expected, rel=1e-9)
    rho = qutip.steadystate(qutip.Qobj(H), list(map(qutip.Qobj, C_OPS))).full().ravel("F")
    assert np.linalg.solve(S, solver.rhoss) == pytest.approx(rho, abs=1e-10)
    x = np.arange(9) * (1 + 2j) + 1j
    y, errors = solver.drazin(S @ x, return_error=True)
    projector = np.outer(rho, TRACE)
    true = np.linalg.solve(L + projector, x - projector @ x)
    assert np.linalg.solve(S, y) == pytest.approx(true, abs=1e-9)
    assert errors.shape == y.shape


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_any_unit_of_time(unit, expected):
    trace, A, J = in_basis(BASES["hidden"], unit * L, unit * gain(C_OPS[0]))
    assert statistics(FCSSolver.from_generator(A, trace), J, unit) == pytest.approx(expected, 1e-9)


@pytest.mark.parametrize("kind", [np.ndarray.tolist, sp.coo_matrix, sp.csc_array, qutip.Qobj])
def test_every_kind_of_matrix(kind, expected):
    trace, A, J = in_basis(BASES["gell-mann"], L, gain(C_OPS[0]))
    solver = FCSSolver.from_generator(kind(A), kind(trace[None]))
    assert solver.cumulants(qutip.Qobj(J), 3).values == pytest.approx(expected[:3], rel=1e-10)
    assert solver.rhoss.shape == (9,)


def test_qutip_superoperators_and_stacked_states(expected):
    c_ops = list(map(qutip.Qobj, C_OPS))
    trace = qutip.operator_to_vector(qutip.qeye(3)).dag()
    solver = FCSSolver.from_generator(qutip.liouvillian(qutip.Qobj(H), c_ops), trace)
    assert solver.cumulants(qutip.to_super(c_ops[0])).values == pytest.approx(expected[:2])
    assert solver.drazin(trace.dag()).shape == (9,)


def test_g2_needs_no_rate(expected):
    trace, A, J = in_basis(BASES["gell-mann"], L, gain(C_OPS[0]))
    assert FCSSolver.from_generator(A, trace).g2(1e4 * J, [0, 0.7]) == pytest.approx(expected[4:6])


def test_a_complex_jump_of_a_real_generator():
    """Linear and circular polarisations unravel the same real Liouvillian."""
    x, y = np.outer([1, 0, 0], [0, 1, 0]), np.outer([1, 0, 0], [0, 0, 1])
    drive, circular = 1j * (x + 2 * y - x.T - 2 * y.T), (x + 1j * y) / 2**0.5
    c_ops = [x, y, np.diag([0, 1.0, 0])]
    order = np.eye(9)[::-1][np.roll(np.arange(9), 1)]
    trace, A, J = in_basis(order, liouvillian(drive, c_ops), gain(circular))
    assert not A.imag.any()
    true = FCSSolver(drive, c_ops).cumulants(circular, 3).values
    assert FCSSolver.from_generator(A, trace).cumulants(J, 3).values == pytest.approx(true, 1e-10)


def thermal_cavity(levels, photons=0.5):
    """Return L, the emission, and θ(s) of that."""
    a = qutip.destroy(levels)
    c_ops = [(photons + 1) ** 0.5 * a, photons**0.5 * a.dag()]
    L, J = (
        x.to("csr").data.as_scipy()
        for x in (qutip.liouvillian(None, c_ops), qutip.to_super(c_ops[0]))
    )
    return L, J, lambda s: (1 - (1 - 4 * photons * (photons + 1) * np.expm1(s)) ** 0.5) / 2


def test_a_large_stacked_liouvillian_gets_every_statistic():
    L, J, theta = thermal_cavity(40)
    rows = bases.by_rows(40)
    solver = FCSSolver.from_generator(rows @ L @ rows, 2 * np.eye(40).ravel())
    assert solver.scgf(rows @ J @ rows, [-1]) == pytest.approx([theta(-1)], rel=1e-9)
    assert solver.stats["sector"] == 40


def test_a_sector_of_a_liouvillian():
    L, J, theta = thermal_cavity(40)
    diagonal = np.arange(40) * 41
    for kept in (diagonal, np.sort([*diagonal, *diagonal[:-1] + 1])):
        solver = FCSSolver.from_generator(L[kept][:, kept], np.eye(40).ravel()[kept])
        assert solver.scgf(J[kept][:, kept], [-1]) == pytest.approx([theta(-1)], rel=1e-9)


def test_a_large_rate_matrix_gets_every_statistic():
    steps = sp.eye_array(1200, k=-1, format="csr") + sp.eye_array(1200, k=1199)
    solver = FCSSolver.from_generator(steps - sp.eye_array(1200), np.full(1200, 0.5))
    assert solver.scgf(steps, [0.3]) == pytest.approx([np.expm1(0.3)], rel=1e-9)
    assert solver.rhoss == pytest.approx(np.full(1200, 1 / 600))


@pytest.mark.parametrize("real", [True, False])
def test_a_large_general_basis_gets_cumulants_and_refuses_the_rest(real):
    L, J, _ = thermal_cavity(34)
    S, inverse = bases.real_and_imaginary(34) if real else (sp.eye_array(34**2),) * 2
    units, back = bases.units(np.random.default_rng(0), 34**2, 5)
    S, inverse = (1 if real else 1j) * units @ S, (1 if real else -1j) * inverse @ back.T
    drive = qutip.liouvillian(0.3 * qutip.num(34)).to("csr").data.as_scipy()
    A, trace = S @ (L + drive) @ inverse, np.eye(34).ravel() @ inverse
    solver = FCSSolver.from_generator(A, trace, method="ilu")
    jump = S @ J @ inverse
    assert solver.cumulants(jump).values == pytest.approx([0.75, 1.875], rel=1e-8)
    for name in ("correlation", "g2", "waiting_times", "scgf", "rate_function"):
        with pytest.raises(ModelError, match=f"`{name}` needs .* stacked Liouvillian"):
            getattr(solver, name)(jump, [1.0])


@pytest.mark.parametrize(
    "S", [np.eye(16) / 3, bases.gell_mann(4), bases.real_and_imaginary(4)[0].toarray()[::-1]]
)
def test_rho0_selects_one_of_several_steady_states(S):
    down, up = (np.kron(np.diag([1, 2]), c) for c in (np.eye(2, k=1), np.eye(2, k=-1)))
    trace, A, J = in_basis(S, liouvillian(0 * down, [down, up]), gain(down))
    with pytest.raises(SteadyStateError, match="rho0"):
        FCSSolver.from_generator(A, trace)
    solver = FCSSolver.from_generator(A, trace, rho0=S @ np.diag([0, 0, 0, 3.0]).ravel())
    for each in (solver, pickle.loads(pickle.dumps(solver))):
        assert each.cumulants(J).values == pytest.approx([2, 1], rel=1e-9)
        assert each.g2(J, [0.1]) == pytest.approx([-np.expm1(-0.8)], rel=1e-8)
        assert trace @ each.rhoss == pytest.approx(1)


@pytest.mark.parametrize("name", ["rows, with a complex trace", "gell-mann", "hidden"])
def test_copies_and_pickles_keep_their_own_arguments(name, expected):
    trace, A, J = in_basis(BASES[name], L, gain(C_OPS[0]))
    solver = FCSSolver.from_generator(A, trace, options={"guess": BASES[name] @ TRACE})
    A[:], trace[:] = 0, 0
    for other in (copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        assert other.cumulants(J, 3).values == pytest.approx(expected[:3], rel=1e-10)
        assert other.rhoss == pytest.approx(solver.rhoss)


@pytest.mark.parametrize("name", ["columns", "gell-mann", "hidden"])
def test_the_preconditioner_acts_on_the_users_vectors(name, expected):
    trace, A, J = in_basis(BASES[name], L, gain(C_OPS[0]))
    inverse, b = FCSSolver.from_generator(A, trace).preconditioner, A @ np.arange(9)
    assert A @ (inverse @ b) == pytest.approx(b)
    for given in (inverse, inverse.matvec):
        solver = FCSSolver.from_generator(A, trace, options={"preconditioner": given})
        assert solver.cumulants(J).values == pytest.approx(expected[:2])


@pytest.mark.parametrize("rare", [1e-11, 1e-30])
def test_a_rare_count_in_a_bloch_basis_is_within_its_error(rare):
    A = np.array([[0, 0], [rare - 1, -1 - rare]])
    solver, jump = FCSSolver.from_generator(A, [1, 0]), np.array([[1, 1], [-1, -1]]) / 2
    if rare > 1e-16:
        with pytest.warns(AccuracyWarning):
            result = solver.cumulants(Current(jump), 1)
    else:
        result = solver.cumulants(Current(jump), 1)
    assert abs(result.mean - rare / (1 + rare)) <= result.error[0] < 1e-14


def ladder_in_gell_mann(levels, drive, up, units):
    """Return the trace, A and the emission, with the noise of a change of basis; and c1 to c3."""
    a = np.diag(np.arange(1, levels) ** 0.5, 1)
    H, c_ops = 1.3 * a.T @ a + drive * (a + a.T), [a, up * a.T]
    trace, *matrices = in_basis(bases.gell_mann(levels), liouvillian(H, c_ops), gain(a))
    true = FCSSolver(H, c_ops).cumulants(a, 3).values
    return trace / units, *(units[:, None] * matrix / units for matrix in matrices), true


@pytest.mark.parametrize("levels", [2, 5])
@pytest.mark.parametrize(("drive", "up"), [(0, 0.2), (0.3, 1), (0.3, 0.2)])
def test_units_that_the_generator_leaves_open(levels, drive, up):
    """With `up` = 1 the trace feeds no other unknown, and with no drive it feeds no coherence."""
    units = 10 ** np.random.default_rng(levels).uniform(-8, 0, levels**2)
    units[0] = 1e2
    trace, A, J, true = ladder_in_gell_mann(levels, drive, up, units)
    result = FCSSolver.from_generator(A, trace).cumulants(J, 3)
    assert result.values == pytest.approx(true, rel=1e-11)
    assert (result.error < 1e-10 * abs(true)).all()


@pytest.mark.parametrize("up", [1, 0.999])
def test_noise_does_not_pass_for_a_choice_of_units(up):
    trace, A, J, true = ladder_in_gell_mann(4, 0.3, up, np.ones(16))
    A[:, 1:] += 1e-11 * np.random.default_rng(1).standard_normal((16, 15))
    result = FCSSolver.from_generator(A, trace).cumulants(J, 3)
    assert (abs(result.values - true) <= 10 * result.error).all()
