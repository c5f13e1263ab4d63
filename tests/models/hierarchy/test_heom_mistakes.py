"""Mistakes in a hierarchy's coupling operators or currents, and what a sweep makes of one."""

import pickle

import numpy as np
import pytest
import qutip
from qutip.solver import heom
from test_heom_truncation import counted, d, leads, sm, sx, sz

import qutip_fcs as fcs

heat, decay = fcs.Current.heat, 0.3 * sm


def with_baths(*baths):
    return heom.HEOMSolver(qutip.liouvillian(0.5 * sz + 0.3 * sx, [decay]), list(baths), 2)


def mode(Q, strength, tag=None):
    """A damped mode at T = 0."""
    rates, real = [1 + 1j, 1 - 1j], strength / 2
    return heom.BosonicBath(Q, [real, real], rates, [-1j * real, 1j * real], rates, tag=tag)


@pytest.mark.parametrize("operators", [[sm], [sm, 2 * sm.dag()], [sx, sx + 1e-4 * sm]])
def test_a_bosonic_coupling_must_be_hermitian(operators):
    with pytest.raises(fcs.ModelError, match=r"must be Hermitian.*`Q \+ Q.dag\(\)`"):
        fcs.steadystate(with_baths(*(mode(Q, 0.002) for Q in operators)))


def test_baths_that_keep_the_state_hermitian_together():
    # Q ⊗ Q + Q† ⊗ Q† = 2 (X ⊗ X - Y ⊗ Y) for Q = X + iY.
    Q = sx + 0.2j * sz
    pair = with_baths(mode(Q, 0.001, "a"), mode(Q.dag(), 0.001, "b"))
    plain = with_baths(mode(sx, 0.002, "a"), mode(0.2j * sz, 0.002, "b"))
    found = [counted(solver, ["a", "b"], order=1)[0] for solver in (pair, plain)]
    assert found[0].mean == pytest.approx(found[1].mean)
    with pytest.raises(fcs.ModelError, match="no energy of its own"):
        fcs.cumulants(pair, current=heat("a"))


def between(first, second):
    H = 0.3 * (first.dag() * second + second.dag() * first)
    baths = [leads(0.01, 1.0, 1.0, 2, Q=Q)[k] for k, Q in enumerate((first, second))]
    return counted(heom.HEOMSolver(H, baths, 2), order=1)[1]


def test_a_missing_jordan_wigner_string():
    one = qutip.qeye(2)
    assert "ModelWarning: The coupling operators of the bath 'L' and" in between(d & one, one & d)
    hubbard = [qutip.projection(3, 0, k) for k in (1, 2)]
    for valid in ([qutip.fdestroy(2, k) for k in (0, 1)], hubbard, [sx, sx]):
        assert "ModelWarning" not in between(*valid)


def dot(right=0.01, terms=3):
    baths = leads(0.01, 1.0, 2.0, terms)[0], leads(right, 1.0, 2.0, terms)[1]
    return heom.HEOMSolver(0.3 * d.dag() * d, list(baths), 2)


def test_a_lead_that_is_not_coupled_gives_no_heat():
    assert not fcs.cumulants(dot(0.0), current=heat("R")).values.any()


@pytest.mark.parametrize("current", [None, "L", ["L", "R"], {"left": ("L", 2.0)}])
def test_a_bare_tag_is_told_what_to_write(current):
    with pytest.raises(fcs.ModelError, match=r"`Current.particles\(.*`Current.heat\("):
        fcs.cumulants(dot(), current=current)


def test_a_sweep_of_bare_solvers_is_told_what_to_return():
    with pytest.warns(fcs.SweepWarning, match=r"Problem\(solver, current=Current.particles"):
        fcs.sweep(dot, [0.01], progress_bar=False)


def test_the_observables_of_a_sweep_have_the_check_of_the_state():
    # With no bias the mean is exactly zero, but one Padé term gets the occupation wrong.
    def build(energy):
        solver = heom.HEOMSolver(energy * d.dag() * d, leads(1e-4, 0.1, 0.0, 1), 2)
        return fcs.Problem(solver, current=fcs.Current.particles("L"))

    fcs.sweep(build, [2.0], order=1, progress_bar=False)
    with pytest.warns(fcs.TruncationWarning, match=r"rhoss\[.*may be off"):
        fcs.sweep(build, [2.0], order=1, e_ops=[d.dag() * d], progress_bar=False)


def test_the_solver_of_a_hierarchy_pickles():
    solver = fcs.FCSSolver(fcs.Problem(dot(), current=fcs.Current.particles("L")))
    restored = pickle.loads(pickle.dumps(solver))
    assert np.allclose(restored.cumulants(order=1).values, solver.cumulants(order=1).values)
