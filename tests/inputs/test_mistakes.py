"""Each mistake is refused with the argument's name, the requirement and the value received."""

import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose

import qutip_fcs as fcs

d = qutip.destroy(2)
H, C_OPS = d.dag() * d, [0.1**0.5 * d, 0.5**0.5 * d.dag()]
L = qutip.liouvillian(H, C_OPS)
OUT, IN = (qutip.sprepost(c, c.dag()) for c in C_OPS)
W = np.array([[-0.5, 0.1], [0.5, -0.1]])
NAN = np.array([[0, np.nan], [0, 0]])
DRIVEN = [H, [qutip.sigmax(), lambda t: np.cos(2 * t)]]
TIME = "must be constant.*time-dependent.*floquet_cumulants"
PAIR = qutip.destroy(2) & qutip.qeye(3)
SWAPPED = qutip.qeye(3) & qutip.destroy(2)
# Given only L, what could be a non-secular Redfield term warns. The tests raise every warning.
REFUSED_OR_DOUBTED = fcs.ModelError, fcs.ModelWarning
ON_PAIR = {"system": PAIR.dag() * PAIR, "c_ops": [PAIR], "current": PAIR}


def liouvillian(value, **others):
    return {"system": value, "c_ops": None, **others}


MISTAKES = [
    ({"system": NAN}, "`system` must be finite.*nan.*row 0, column 1"),
    ({"c_ops": [d, NAN]}, r"`c_ops\[1\]` must be finite.*nan"),
    ({"current": NAN}, "`current` must be finite.*nan"),
    ({"rhoss": NAN}, "`rhoss` must be finite.*nan"),
    ({"system": H + 0.25 * d}, "`system` must be a Hermitian.*0.25"),
    ({"system": 1e9 * H - 0.01j * H}, "`system` must be a Hermitian.*0.02"),
    ({"system": qutip.basis(2, 0)}, "`system` must be a square.*'ket'"),
    ({"system": "H"}, "`system` must be a square.*'H'"),
    ({"c_ops": None}, "`c_ops` must hold at least one.*Hamiltonian alone"),
    ({"c_ops": []}, "`c_ops` must hold at least one.*Hamiltonian alone"),
    ({"c_ops": [0 * d]}, "`c_ops` must hold at least one.*only zeros"),
    ({"c_ops": 0.1}, "`c_ops` must be a list.*0.1"),
    ({"system": L}, "`c_ops` must be left out.*twice"),
    ({"system": L.full()}, "`c_ops` must be left out.*twice"),
    (liouvillian(qutip.liouvillian(H)), "`system` must have dissipation"),
    (liouvillian(qutip.to_choi(L)), "`system` must be in the 'super'.*'choi'"),
    ({"current": qutip.to_choi(OUT)}, "`current` must be in the 'super'.*'choi'"),
    (liouvillian(L + qutip.lindblad_dissipator(d, d.dag())), "`system` must.*defect"),
    (liouvillian(L + qutip.lindblad_dissipator(d, H)), "`system` must.*defect"),
    (liouvillian(L + 0.5 * OUT), "`system` must be a trace-preserving.*0.05.*counting field"),
    (liouvillian(L.full().T), "`system` must be a trace-preserving.*transposed"),
    (liouvillian(1j * L), "`system` must map Hermitian.*defect"),
    (liouvillian(-L), "`system` must have dissipation"),
    ({"c_ops": [qutip.destroy(3)]}, r"`c_ops\[0\]` must have shape \(2, 2\).*\(3, 3\)"),
    ({"current": qutip.destroy(3)}, r"`current` must have shape \(2, 2\).*\(3, 3\)"),
    ({"rho0": qutip.basis(3, 0)}, r"`rho0` must have shape \(2, 2\).*\(3, 3\)"),
    (ON_PAIR | {"c_ops": [SWAPPED]}, r"`c_ops\[0\]` must have the dims.*\[2, 3\].*\[3, 2\]"),
    (ON_PAIR | {"current": SWAPPED}, r"`current` must have the dims.*\[2, 3\].*\[3, 2\]"),
    (ON_PAIR | {"rho0": qutip.basis([3, 2], [0, 1])}, r"`rho0` must have the dims.*\[3, 2\]"),
    (
        ON_PAIR | {"rho0": qutip.operator_to_vector(qutip.fock_dm([3, 2], [0, 1]))},
        r"`rho0` must have the dims.*\[3, 2\]",
    ),
    ({"system": DRIVEN}, f"`system` {TIME}"),
    ({"system": qutip.QobjEvo(DRIVEN)}, f"`system` {TIME}"),
    ({"system": [H, [d + d.dag(), "cos(t)"]]}, f"`system` {TIME}"),
    ({"system": [H, [d + d.dag(), np.arange(5.0)]]}, f"`system` {TIME}"),
    ({"system": lambda t: H}, f"`system` {TIME}"),
    ({"c_ops": [C_OPS[0], [d, lambda t: t]]}, rf"`c_ops\[1\]` {TIME}"),
    ({"current": qutip.QobjEvo([d, lambda t: t])}, f"`current` {TIME}"),
    ({"order": 0}, "`order` must be an integer from 1 to 100, got 0"),
    ({"order": 2.5}, "`order` must be an integer.*2.5"),
    ({"order": 101}, "`order` must be an integer.*101"),
    ({"kind": "central"}, "`kind` must be one of.*'factorial'.*'central'"),
    ({"method": "gmres"}, "`method` must be one of.*'direct'.*'gmres'"),
    ({"options": {"tol": 1e-3}}, "`options` has the unknown key 'tol'.*'rtol'"),
    ({"options": {"rtol": -1}}, "`rtol` must be a positive.*-1"),
    ({"current": None}, "`current` must say which jumps.*None"),
    ({"current": []}, r"`current` must be a jump.*\[\]"),
    ({"current": 0}, "`current` must be a jump.*0"),
    ({"current": [(C_OPS[0], 1j)]}, "`weights` must be real.*1j"),
    ({"current": [(C_OPS[0], np.inf)]}, "`weights` must be real and finite.*inf"),
    ({"rho0": d}, "`rho0` must be a state.*trace 0"),
    ({"rho0": np.diag([2, -1])}, "`rho0` must be a Hermitian state.*-1"),
]


@pytest.mark.parametrize(("changes", "message"), MISTAKES)
def test_plain_mistakes(changes, message):
    with pytest.raises(fcs.ModelError, match=message):
        fcs.cumulants(**{"system": H, "c_ops": C_OPS, "current": C_OPS[0]} | changes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"efficiency": 1.5}, "`efficiency` must be from 0 to 1, got 1.5"),
        ({"efficiency": [1, 1, 1]}, "`efficiency` must have one value for each of 2"),
        ({"weights": [1]}, r"`weights` must have one value for each of 2.*\[1\]"),
    ],
)
def test_mistakes_in_a_current(arguments, message):
    with pytest.raises(fcs.ModelError, match=message):
        fcs.Current(C_OPS, **arguments)


def test_a_liouvillian_damaged_by_tidy_up():
    damaged = (1e-13 * qutip.liouvillian(H, [0.08**0.5 * d, 0.08**0.5 * d, d.dag()])).full()
    damaged[0, 3] = 0
    with pytest.raises(fcs.ModelError, match=r"trace defect of 1.6e-14.*tidy-up.*damaged"):
        fcs.steadystate(damaged)


@pytest.fixture(params=["H", "L", "rotated H", "rotated L"])
def count(request):
    """Count a jump of the dot, which is passed in each form and in two bases."""
    U = qutip.rand_unitary(2, seed=4) if "rotated" in request.param else qutip.qeye(2)

    def turn(x):
        return qutip.to_super(U) * x * qutip.to_super(U.dag()) if x.issuper else U * x * U.dag()

    model = (turn(L),) if "L" in request.param else (turn(H), [*map(turn, C_OPS)])
    return lambda *jumps: fcs.cumulants(*model, current=[*map(turn, jumps)])


@pytest.mark.parametrize(
    "jumps",
    [
        [d],
        [qutip.sprepost(d, d.dag())],
        [1.001 * C_OPS[0]],
        [C_OPS[0], C_OPS[0]],
        [0.1 * qutip.sigmaz()],
        [C_OPS[0] + C_OPS[1]],
        [C_OPS[1], 1.2 * C_OPS[0]],
        [C_OPS[1], 0.01 * qutip.sigmaz()],
    ],
)
def test_counting_more_than_the_model_contains(count, jumps):
    with pytest.raises(REFUSED_OR_DOUBTED, match=r"`current.*more than the model contains"):
        count(*jumps)


@pytest.mark.parametrize(
    "jump",
    [
        qutip.lindblad_dissipator(C_OPS[0]),
        -OUT,
        OUT - IN,
        IN - OUT,
        IN - 0.1 * OUT,
        0.1 * (qutip.spre(d) + qutip.spost(d.dag())),
    ],
    ids=["dissipator", "negative", "net out", "net in", "weighted", "homodyne"],
)
def test_a_superoperator_that_is_no_gain_term(count, jump):
    with pytest.raises(REFUSED_OR_DOUBTED, match="`current`"):
        count(jump)


def test_doubtful_jumps_of_a_large_liouvillian():
    a = qutip.destroy(40)
    large = qutip.liouvillian(a + a.dag(), [a, 0.5 * a.dag()])
    with pytest.raises(fcs.ModelError, match="more than the model contains: 4 times"):
        fcs.cumulants(large, current=a.dag())
    with pytest.warns(fcs.ModelWarning, match="negative rate.*weight"):
        fcs.cumulants(large, current=qutip.to_super(a) - 0.25 * qutip.to_super(a.dag()))
    with pytest.warns(fcs.ModelWarning, match="more than the model contains.*basis"):
        fcs.cumulants(large, current=0.5 * a + 0.01 * a.dag() * a)


@pytest.mark.parametrize("jump", [0.5 * C_OPS[0], 0.25 * OUT])
def test_a_fraction_of_a_collapse_operator_warns(jump):
    with pytest.warns(fcs.ModelWarning, match=r"fraction \(0.25\).*efficiency"):
        result = fcs.cumulants(H, C_OPS, current=jump)
    assert_allclose(result.mean, 0.25 / 12)


@pytest.mark.parametrize("form", ["H", "L"])
def test_a_wrong_steady_state(method, form):
    h = H + 0.3 * qutip.sigmax()
    model = (h, C_OPS) if form == "H" else (qutip.liouvillian(h, C_OPS),)
    for rhoss, cause in [
        (qutip.basis(2, 0), "not stationary"),
        (qutip.steadystate(h, C_OPS).trans(), "transpose"),
        (qutip.steadystate(h, [d]), "another model"),
    ]:
        with pytest.raises(fcs.ModelError, match=f"`rhoss` must be the steady.*distance.*{cause}"):
            fcs.cumulants(*model, current=C_OPS[0], rhoss=rhoss, method=method)


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (W.T, "`W` must have columns that sum to zero.*-0.4.*transposed"),
        (np.array([[0, 0.1], [0.5, 0]]), "`W` must have columns that sum to zero.*0.5.*diagonal"),
        (-W, "`W` must hold real transition rates.*-0.1"),
        (W + 1j, "`W` must hold real"),
        (np.zeros((2, 2)), "`W` must have at least one transition"),
        (np.zeros((2, 3)), r"`W` must be a square.*\(2, 3\)"),
    ],
)
def test_mistakes_in_a_rate_matrix(rates, message):
    with pytest.raises(fcs.ModelError, match=message):
        fcs.FCSSolver.from_rates(rates)


@pytest.mark.parametrize(
    ("jump", "message"),
    [
        ([[0, 1], [0, 0]], "`current` counts more than the model contains: 10 times"),
        ([[0, 0.1], [-0.5, 0]], "`current` must hold real transition rates.*-0.5"),
        (np.eye(3), r"`current` must have shape \(2, 2\).*\(3, 3\)"),
    ],
)
def test_mistakes_in_counted_rates(jump, message):
    with pytest.raises(fcs.ModelError, match=message):
        fcs.FCSSolver.from_rates(W).cumulants(np.array(jump))
