"""QuTiP's own model objects, and periodic problems, go through the same calls as H and `c_ops`."""

import pickle

import numpy as np
import pytest
import qutip
from qutip import piqs
from qutip.solver.heom import DrudeLorentzPadeBath, HEOMSolver
from scipy import stats

import qutip_fcs as fcs
from qutip_fcs import Current, ModelError, Problem

d = qutip.destroy(2)
N, OUT, IN = d.dag() * d, 0.1**0.5 * d, 0.5**0.5 * d.dag()
DOT, EMPTY = [1 / 12, 13 / 216], qutip.basis(2, 0)
FORMS = [{}] + [{"matrix_form": True}] * ("matrix_form" in qutip.MESolver.solver_options)
QUICK = {"rtol": 1e-6}


def circular(lower, number, w=3.0):
    """Return a drive that is constant, `lower + lower.dag()`, in the rotating frame."""
    turning = (
        [lower, lambda t, w: np.exp(1j * w * t)],
        [lower.dag(), lambda t, w: np.exp(-1j * w * t)],
    )
    return [w * number, *turning]


# With H = σx and a decay rate of 4, θ(s) = 2 (e^(s/3) - 1) (Garrahan and Lesanovsky, 2010).
ATOM = [2 / 3, 2 / 9, 2 / 27]
PERIODIC = {"period": 2 * np.pi / 3, "args": {"w": 3.0}}


@pytest.mark.parametrize("options", FORMS)
def test_an_mesolver(options):
    solver = qutip.MESolver(N, [OUT, IN], options=options)
    assert fcs.cumulants(solver, current=OUT).values == pytest.approx(DOT)
    assert fcs.steadystate(solver).diag() == pytest.approx([1 / 6, 5 / 6])
    twin = pickle.loads(pickle.dumps(fcs.FCSSolver(Problem(solver, current=OUT))))
    assert twin.waiting_times(OUT).mean == pytest.approx(12)
    decay = qutip.MESolver(N, [d], options=options)
    found = fcs.distribution(decay, qutip.basis(2, 1), [0, 1], current=d)
    assert found.probabilities[1, 0] == pytest.approx(np.exp(-1))


@pytest.mark.parametrize("options", FORMS)
def test_a_periodic_mesolver(options):
    solver = qutip.MESolver(
        qutip.QobjEvo(circular(d, N), args={"w": 3.0}), [2 * d], options=options
    )
    problem = Problem(solver, current=2 * d, period=PERIODIC["period"])
    assert fcs.cumulants(problem, options=QUICK).values == pytest.approx(ATOM[:2], rel=1e-6)


def test_a_periodic_problem():
    currents = {"all": 2 * d, "half": Current(2 * d, 3.0, 0.5)}
    problem = Problem(circular(d, N), [2 * d], current=currents, **PERIODIC)
    found = fcs.cumulants(problem, options=QUICK)
    assert found["all"].values == pytest.approx(ATOM[:2], rel=1e-6)
    assert found["half"].values == pytest.approx([1, 9 * (ATOM[0] + ATOM[1]) / 4], rel=1e-6)
    factorial = fcs.cumulants(problem, current=2 * d, order=3, kind="factorial", options=QUICK)
    # The derivatives of 2 (1 + z)^(1/3).
    assert factorial.values == pytest.approx([2 / 3, -4 / 9, 20 / 27], rel=1e-6)
    assert factorial.fano == pytest.approx(1 / 3, rel=1e-5)
    mean = fcs.floquet_cumulants(problem, current=2 * d, order=1, options=QUICK).mean
    assert mean == pytest.approx(ATOM[0], rel=1e-6)
    counts = fcs.transient_cumulants(problem, EMPTY, [0, 10, 11], current=2 * d, options=QUICK)
    assert counts.values[2] - counts.values[1] == pytest.approx(ATOM[:2], rel=1e-4)


def test_the_arguments_of_a_call_update_those_of_a_problem():
    rate = [d, lambda t, a, b: a * b]
    problem = Problem(N, [rate], current=rate, args={"a": 1.0, "b": 5.0})
    found = fcs.transient_cumulants(problem, qutip.basis(2, 1), [0, 1], args={"b": 2.0})
    assert found.values[1, 0] == pytest.approx(1 - np.exp(-4))


def test_an_ensemble_at_finite_times():
    atoms, p = piqs.Dicke(12, emission=1.0), 1 - np.exp(-0.7)
    found = fcs.distribution(atoms, piqs.excited(12), [0, 0.7], current=Current.piqs("emission"))
    assert found.probabilities[1] == pytest.approx(stats.binom.pmf(found.counts, 12, p), abs=1e-8)
    assert found.stats["sector"] == 49


def test_a_periodic_ensemble_is_so_many_atoms():
    H = circular(piqs.jspin(3, "-"), piqs.jspin(3, "z"))
    problem = Problem(piqs.Dicke(3, H, emission=4.0), current=Current.piqs("emission"), **PERIODIC)
    found = fcs.cumulants(problem, options=QUICK)
    assert found.values == pytest.approx(3 * np.array(ATOM[:2]), rel=1e-6)
    assert qutip.expect(piqs.jspin(3, "z"), found.rhoss) == pytest.approx(-1, rel=1e-5)


def test_rho0_selects_among_periodic_states():
    """A second qubit, which nothing moves, decides whether the first is driven."""
    lower, driven = d & qutip.qeye(2), d & N
    H = [3 * lower.dag() * lower, *circular(driven, 0 * driven)[1:]]
    problem = Problem(
        H, [2 * lower], current=2 * lower, rho0=qutip.basis([2, 2], [0, 1]), **PERIODIC
    )
    assert fcs.cumulants(problem, options=QUICK).values == pytest.approx(ATOM[:2], rel=1e-6)
    with pytest.raises(fcs.SteadyStateError, match="rho0"):
        fcs.cumulants(problem, rho0=qutip.qeye([2, 2]))


def test_currents_add_up():
    both = [Current(OUT, efficiency=1.0), (Current([(IN, 2.0)]), -0.5)]
    assert Current(both).weights.tolist() == [1, -1]
    assert fcs.cumulants(N, [OUT, IN], current=both).values == pytest.approx([0, 0], abs=1e-14)
    thinned = Current(Current(OUT, efficiency=0.5), efficiency=0.5)
    assert fcs.cumulants(N, [OUT, IN], current=thinned).mean == pytest.approx(DOT[0] / 4)


DRIVEN = Problem(circular(d, N), [d], current=d, **PERIODIC)
SAMPLES = np.cos(np.linspace(0, 2 * np.pi, 50))
INTERPOLATED = qutip.QobjEvo([qutip.sigmax(), SAMPLES], tlist=np.linspace(0, 1, 50))


def hierarchy():
    return HEOMSolver(N, DrudeLorentzPadeBath(qutip.sigmax(), 0.01, 1, 1, 1, tag="b"), 1)


def test_the_truncation_of_a_mode_in_a_hierarchy():
    a = qutip.destroy(3)
    bath = DrudeLorentzPadeBath(a + a.dag(), 1e-3, 1, 2, 2)
    with pytest.warns(fcs.TruncationWarning, match="reaches its cutoff"):
        (mode,) = fcs.truncation(HEOMSolver(a.dag() * a, bath, 2))
    thermal = np.exp(-np.arange(3) / 2)
    assert mode.populations == pytest.approx(thermal / thermal.sum(), rel=1e-2)
    assert fcs.truncation(piqs.Dicke(2, emission=1, pumping=1)) == []


def floquet_markov():
    basis = qutip.FloquetBasis(
        qutip.QobjEvo([N, [qutip.sigmax(), lambda t: np.cos(6 * t)]]), np.pi / 3
    )
    return qutip.FMESolver(basis, [(qutip.sigmax(), lambda w: 0.1 * (w > 0))], kmax=1, nT=4)


def from_empty(H, **keywords):
    return fcs.transient_cumulants(Problem(H, [d], current=d, **keywords), EMPTY, [0, 5])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fcs.FCSSolver(DRIVEN), "no steady state"),
        (lambda: fcs.steadystate(DRIVEN), "no steady state"),
        (lambda: fcs.cumulants(DRIVEN, method="ilu"), 'must be "auto"'),
        (lambda: fcs.cumulants(DRIVEN, rhoss=EMPTY), "`rhoss` must be left out"),
        (lambda: fcs.cumulants(DRIVEN, [d]), "`c_ops` must be left out"),
        (lambda: fcs.cumulants(DRIVEN, current=Current.homodyne(d), kind="factorial"), "homodyne"),
        (lambda: fcs.cumulants(DRIVEN, current=Current.heat("hot")), "HEOMSolver"),
        (lambda: fcs.floquet_cumulants(DRIVEN, 1.0), "`T` must be left out"),
        (lambda: fcs.floquet_cumulants(N, c_ops=[d], current=d), "`T` must be a positive"),
        (lambda: Problem(N, [d], current=d, period=0), "`period` must be a positive"),
        (lambda: Problem(N, [d], current=d, period=1, rhoss=N), "`rhoss` must be left out"),
        (lambda: Problem(N, [d], current=d, args=3), "`args` must be a dict"),
        (
            lambda: fcs.cumulants(Problem(DRIVEN.system, [d], current=d, period=1, args={"w": 3})),
            "the period `period` = 1",
        ),
        (lambda: fcs.cumulants(Problem(DRIVEN.system, [d], current=d)), "`period`"),
        (lambda: from_empty([qutip.sigmax(), SAMPLES], period=1), "not repeated"),
        (lambda: from_empty(INTERPOLATED, period=1), "not repeated"),
        (lambda: fcs.cumulants(qutip.MESolver(N, [d]), [d], current=d), "`c_ops` must be left out"),
        (lambda: fcs.cumulants(floquet_markov(), current=d), "FMESolver"),
        (lambda: fcs.cumulants(N, [d], current=Current.piqs("emission")), "piqs.Dicke"),
        (lambda: fcs.cumulants(N, [d], current=Current.particles("L")), "HEOMSolver"),
        (lambda: Current.piqs("collective_emission"), "jspin"),
        (lambda: Current([Current.homodyne(d), d]), "must stand alone"),
        (
            lambda: fcs.distribution(hierarchy(), EMPTY, [0, 1], current=Current.heat("b")),
            "particles or jumps",
        ),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ModelError, match=message):
        call()
