"""A `piqs.Dicke` as `system`: its conventions, its currents, and what is refused."""

import pickle

import numpy as np
import pytest
import qutip
from qutip import piqs

import qutip_fcs as fcs
from qutip_fcs import Current, FCSSolver, ModelError, ModelWarning, SteadyStateError
from qutip_fcs._linalg.backends.wide_lu import WideLU

EMISSION, PUMPING, DEPHASING = map(Current.piqs, ("emission", "pumping", "dephasing"))
RATES = {
    "emission": 0.3,
    "dephasing": 0.7,
    "pumping": 0.5,
    "collective_emission": 0.4,
    "collective_dephasing": 0.2,
    "collective_pumping": 0.1,
}


def hamiltonian(atoms, basis="dicke"):
    x, y, z = piqs.jspin(atoms, basis=basis)
    return 0.9 * x + 0.2 * y + 0.3 * z * z


def lowering(atoms, rate=1.0, basis="dicke"):
    return rate**0.5 * piqs.jspin(atoms, "-", basis=basis)


def driven(atoms, **rates):
    return piqs.Dicke(atoms, hamiltonian(atoms), **rates)


def full_space(atoms, **rates):
    """Return a solver for PIQS's own operators on all 2^N states, and those operators."""
    c_ops = piqs.collapse_uncoupled(atoms, **rates)
    return FCSSolver(hamiltonian(atoms, "uncoupled"), c_ops), c_ops


def close(found, true, rtol=1e-8):
    np.testing.assert_allclose(found, true, rtol=rtol, atol=0)


def test_pumped_atoms(method):
    atoms = piqs.Dicke(10, emission=1, pumping=3)
    close(fcs.cumulants(atoms, current=EMISSION, method=method).values, [7.5, 4.6875])


@pytest.mark.parametrize("atoms", [1, 6, 7])
def test_the_steady_state_is_that_of_piqs(atoms):
    dicke = driven(atoms, **RATES)
    inside = np.flatnonzero(piqs.block_matrix(atoms).toarray().ravel())
    found = fcs.steadystate(dicke)
    assert found.dims == dicke.hamiltonian.dims
    # PIQS has single precision.
    image = dicke.liouvillian().full()[:, inside] @ found.full().ravel(order="F")[inside]
    assert abs(image).max() < 1e-6
    assert found.tr() == pytest.approx(1, rel=1e-12)


def test_the_jumps_are_those_of_collapse_uncoupled():
    full, c_ops = full_space(3, **RATES)
    collective = [
        RATES[f"collective_{name}"] ** 0.5 * piqs.jspin(3, axis)
        for name, axis in (("emission", "-"), ("dephasing", "z"), ("pumping", "+"))
    ]
    ours = [EMISSION, DEPHASING, PUMPING, *collective]
    theirs = [c_ops[:3], c_ops[3:6], c_ops[6:9], *c_ops[9:]]
    found = FCSSolver(driven(3, **RATES)).covariance(ours)
    np.testing.assert_allclose(found, full.covariance(theirs), rtol=1e-8, atol=1e-14)


def test_currents_share_jumps_by_name_and_by_operator():
    """At these rates the collective jump equals the symmetric mode of the local ones."""
    rates = {"emission": 1.0, "pumping": 0.5, "collective_emission": 0.25}
    full, c_ops = full_space(4, **rates)
    ours = [
        [Current.piqs("emission"), Current.piqs("pumping", -1), lowering(4, 0.25)],
        Current.piqs("emission", 2),
        lowering(4, 0.25),
    ]
    theirs = [Current(c_ops, [1] * 4 + [-1] * 4 + [1]), Current(c_ops[:4], 2), c_ops[8]]
    solver = FCSSolver(driven(4, **rates))
    close(solver.covariance(ours), full.covariance(theirs))
    assert solver.joint_cumulant([ours[2], lowering(4, 0.25)], (1, 1)) == pytest.approx(
        full.cumulants(c_ops[8]).noise, rel=1e-8
    )


@pytest.mark.parametrize("collective", [0.0, 0.4])
def test_g2_needs_no_rate_and_no_collective_decay(collective):
    rates = {"emission": 0.3, "collective_emission": collective}
    true = full_space(3, **rates)[0].g2(lowering(3, basis="uncoupled"), [0, 1])
    close(FCSSolver(driven(3, **rates)).g2(lowering(3), [0, 1]), true)


def test_a_gain_superoperator_counts_like_its_operator():
    solver, c = FCSSolver(driven(4, **RATES)), lowering(4, 0.4)
    close(solver.cumulants(qutip.sprepost(c, c.dag())).values, solver.cumulants(c).values)


@pytest.mark.parametrize("current", [DEPHASING, lowering(3, 0.0)])
def test_a_process_without_a_rate_counts_nothing(current):
    solver = FCSSolver(piqs.Dicke(3, emission=1, pumping=3))
    assert solver.cumulants(current).values.tolist() == [0, 0]
    close(solver.covariance([current, EMISSION]), [[0, 0], [0, 0.3 * 4.6875]])


@pytest.mark.parametrize(("atoms", "drive", "unknowns"), [(9, 0, 30), (9, 1, 220)])
def test_only_what_the_hamiltonian_mixes_is_kept(atoms, drive, unknowns):
    x, _, z = piqs.jspin(atoms)
    assert FCSSolver(piqs.Dicke(atoms, z + drive * x, **RATES)).stats["sector"] == unknowns


def test_collective_decay_alone_needs_an_initial_state():
    dicke, c = piqs.Dicke(4, 0.7 * piqs.jspin(4, "x"), collective_emission=1), lowering(4)
    with pytest.raises(SteadyStateError, match="rho0"):
        fcs.cumulants(dicke, current=c)
    for j in (2, 1):
        spin = qutip.jmat(j, "-")
        true = fcs.cumulants(0.7 * qutip.jmat(j, "x"), [spin], current=spin).values
        close(fcs.cumulants(dicke, current=c, rho0=piqs.dicke(4, j, -j)).values, true)


def test_coherences_between_blocks_in_rho0_change_no_count():
    dicke = piqs.Dicke(4, 0.7 * piqs.jspin(4, "x"), collective_emission=1)
    ket = (qutip.basis(9, 4) + qutip.basis(9, 7)).unit()
    found = fcs.cumulants(dicke, current=lowering(4), order=1, rho0=ket)
    means = [
        qutip.expect(c.dag() * c, qutip.steadystate(0.35 * (c + c.dag()), [c]))
        for c in (qutip.jmat(2, "-"), qutip.jmat(1, "-"))
    ]
    close(found.mean, np.mean(means))
    assert not found.rhoss.full()[:5, 5:].any()


def test_drazin_refuses_entries_between_blocks_and_the_remedy_works():
    dicke = driven(2, **RATES)
    solver, X = FCSSolver(dicke), np.arange(16.0).reshape(4, 4)
    with pytest.raises(ModelError, match="block diagonal"):
        solver.drazin(X)
    X = piqs.block_matrix(2).multiply(X)
    image = dicke.liouvillian()(solver.drazin(X)).full()
    np.testing.assert_allclose(image, X.toarray() - X.trace() * solver.rhoss.full(), atol=1e-4)


@pytest.mark.parametrize(
    ("dicke", "message"),
    [
        (piqs.Dicke(2, qutip.Qobj(np.ones((4, 4))), emission=1), "conserve the total spin"),
        (piqs.Dicke(3, hamiltonian(3, "uncoupled"), emission=1), "6 Dicke states of 3 atoms"),
        (piqs.Dicke(2, hamiltonian(2, "uncoupled"), emission=1), "must have the dims"),
        (piqs.Dicke(2, qutip.spre(qutip.sigmax()), emission=1), "must be an operator"),
        (piqs.Dicke(2, lowering(2), emission=1), "Hermitian"),
        (piqs.Dicke(2, qutip.QobjEvo([hamiltonian(2), lambda t: t]), emission=1), "constant"),
        (piqs.Dicke(2, emission=1, pumping=-0.1), "pumping` must be a rate"),
        (piqs.Dicke(2, emission=1j), "emission` must be real"),
        (piqs.Dicke(2, collective_pumping=np.nan), "collective_pumping` must be real"),
        (piqs.Dicke(2, hamiltonian(2)), "must have dissipation"),
        (type("Own", (piqs.Dicke,), {"liouvillian": lambda _: 0})(2, emission=1), "subclass"),
    ],
)
def test_a_bad_model_is_refused(dicke, message):
    with pytest.raises(ModelError, match=message):
        fcs.cumulants(dicke, current=EMISSION)


@pytest.mark.parametrize(
    ("currents", "message"),
    [
        ([lowering(4)], "more than the model contains.*collective_emission"),
        ([piqs.jspin(4, "+")], "not a jump of this model"),
        ([lowering(4, basis="uncoupled")], "shape.*Current.piqs"),
        ([[EMISSION, Current.piqs("emission", 2)]], "each process once"),
        # The symmetric mode is a part of the local emission, so it would count twice.
        ([[EMISSION, lowering(4, 0.5)]], "more than the model contains"),
        ([EMISSION, lowering(4, 0.5)], "more than the model contains"),
        ([EMISSION, Current(EMISSION, efficiency=0.5)], "one efficiency"),
        ([Current.heat("hot")], "HEOMSolver"),
    ],
)
def test_a_bad_current_is_refused(currents, message):
    solver = FCSSolver(driven(4, emission=1, collective_emission=0.25))
    with pytest.raises(ModelError, match=message):
        solver.covariance(currents)


def test_a_missing_rate_above_one_warns():
    with pytest.warns(ModelWarning, match="rate is missing"):
        fcs.cumulants(driven(4, emission=1, collective_emission=2), current=lowering(4))


def test_a_pickled_solver_has_its_own_copy_of_the_model():
    dicke = piqs.Dicke(10.0, piqs.jspin(10, "z"), emission=1, pumping=3)
    solver = FCSSolver(fcs.Problem(dicke, current=EMISSION))
    dicke.emission = 2
    close(pickle.loads(pickle.dumps(solver)).cumulants().values, [7.5, 4.6875])


def test_a_sweep_resumes_only_with_the_same_model_and_process(tmp_path):
    def sweep(current=EMISSION, dephasing=0.0):
        def build(pump):
            dicke = piqs.Dicke(5, emission=1, pumping=pump, dephasing=dephasing)
            return fcs.Problem(dicke, current=current)

        return fcs.sweep(build, [1.0, 3.0], checkpoint=tmp_path / "sweep.jsonl")

    for _ in range(2):
        close(sweep().cumulants[:, 0], [2.5, 3.75])
    for change in ({"current": PUMPING}, {"dephasing": 0.1}):
        with pytest.raises(ModelError, match="checkpoint"):
            sweep(**change)


def test_few_emissions_need_no_double_double_factorisation(monkeypatch):
    """GMRES stalls here, as l r cancels by 1e8. An LU in double precision still resolves that."""
    monkeypatch.setattr(WideLU, "__init__", lambda *_: pytest.fail("ten times as slow"))
    atoms, s, jump = 40, -1.0, qutip.sigmam()
    one = qutip.liouvillian(qutip.sigmax() / 4, [jump]) + np.expm1(s) * qutip.to_super(jump)
    solver = FCSSolver(piqs.Dicke(atoms, piqs.jspin(atoms, "x") / 2, emission=1))
    close(solver.scgf(EMISSION, [s]), [atoms * np.linalg.eigvals(one.full()).real.max()])
