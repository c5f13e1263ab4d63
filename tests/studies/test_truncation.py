import numpy as np
import pytest
import qutip

from qutip_fcs import ModelError, ModelWarning, TruncationWarning, gallery, truncation


def thermal_cavity(levels, mean):
    a = qutip.destroy(levels)
    return a.dag() * a, [np.sqrt(mean + 1) * a, np.sqrt(mean) * a.dag()]


@pytest.mark.parametrize("as_liouvillian", [False, True])
def test_thermal_tail_and_fraction(as_liouvillian):
    model = thermal_cavity(20, 0.5)
    (mode,) = truncation(*([qutip.liouvillian(*model)] if as_liouvillian else model))
    geometric = 3.0 ** -np.arange(20)
    geometric /= geometric.sum()
    assert (mode.mode, mode.cutoff) == (0, 19)
    assert mode.tail == pytest.approx(geometric[-2:].sum(), rel=1e-6)
    assert mode.fraction == pytest.approx(np.arange(20) @ geometric / 19)


def test_warns_past_the_threshold():
    with pytest.warns(TruncationWarning, match="Mode 0 reaches its cutoff of 7"):
        truncation(*thermal_cavity(8, 0.5))
    assert truncation(*thermal_cavity(8, 0.5), threshold=0.01)[0].tail < 0.01


@pytest.mark.parametrize("spin", [0.5, 1, 1.5, 2, 7])
def test_spins_are_never_modes(spin):
    H = qutip.jmat(spin, "x") + qutip.jmat(spin, "y") ** 2
    assert truncation(H, [qutip.jmat(spin, "+")]) == []
    assert truncation(qutip.liouvillian(H, [qutip.jmat(spin, "+")])) == []


def test_an_atom_is_never_a_mode():
    jumps = [qutip.projection(3, i, j) for i, j in ((0, 1), (1, 2), (2, 0))]
    assert truncation(qutip.qzero(3), [jumps[0], 2**0.5 * jumps[1], jumps[2]]) == []


def test_finds_an_undamped_mode_beside_a_qubit():
    a, sm = qutip.qeye(2) & qutip.destroy(5), qutip.sigmam() & qutip.qeye(5)
    with pytest.warns(TruncationWarning):
        reports = truncation(a.dag() * sm + sm.dag() * a, [sm.dag(), 0.1 * sm])
    assert [report.mode for report in reports] == [1]


def test_restricted_space():
    a, b = qutip.enr_destroy([4, 4], 3)
    H = a.dag() * b + b.dag() * a + 0.01 * (a + a.dag())
    rhoss = qutip.steadystate(H, [a, b])
    reports = truncation(H, [a, b], rhoss=rhoss)
    expected = qutip.expect([a.dag() * a, b.dag() * b], rhoss)
    assert [report.occupation for report in reports] == pytest.approx(expected)


def test_modes_can_be_named():
    problem = gallery.jaynes_cummings(30, drive=0.3)
    assert [report.mode for report in truncation(problem, modes=[0])] == [0]
    with pytest.raises(ModelError, match="`modes` must be an integer from 0 to 1, got 2"):
        truncation(problem, modes=[2])


def franck_condon_factors(levels, kind):
    x = qutip.position(levels)
    if kind == "untruncated":
        return qutip.Qobj(qutip.displace(levels + 60, 0.7j).full()[:levels, :levels])
    return {"displacement": qutip.displace(levels, 0.7), "exp": (x / 2).expm(), "cos": x.cosm()}[
        kind
    ]


@pytest.mark.parametrize("as_liouvillian", [False, True])
@pytest.mark.parametrize("kind", ["displacement", "untruncated", "exp", "cos"])
def test_finds_a_mode_that_only_tunnelling_shakes(kind, as_liouvillian):
    d, shift = qutip.destroy(2), franck_condon_factors(6, kind)
    model = qutip.qeye(2) & qutip.num(6), [d & shift, d.dag() & shift.dag()]
    state = qutip.maximally_mixed_dm([2, 6])
    with pytest.warns(TruncationWarning, match="Mode 1 reaches its cutoff of 5"):
        (mode,) = truncation(
            *([qutip.liouvillian(*model)] if as_liouvillian else model), rhoss=state
        )
    assert mode.tail == pytest.approx(1 / 3)


@pytest.mark.parametrize("levels", [3, 4, 5, 8])
def test_rotations_and_dense_operators_are_never_modes(levels):
    jx, jy, jz = qutip.jmat((levels - 1) / 2)
    dense = qutip.Qobj(np.ones((levels, levels))), qutip.rand_herm(levels, 1, seed=1)
    state = qutip.maximally_mixed_dm(levels)
    for c in ((0.7j * jy).expm(), (0.5 * jx).expm(), jx.cosm(), jx**2, *dense):
        assert truncation(jz, [c], rhoss=state) == []
        assert truncation(qutip.liouvillian(jz, [c]), rhoss=state) == []


def test_an_anharmonic_mode_in_a_redfield_tensor():
    def spectrum(w):
        return 0.1 * abs(w) * ((w > 0) + 1 / np.expm1(abs(w) / 5)) if abs(w) > 1e-9 else 0.0

    a = qutip.destroy(8)
    H = a.dag() * a + 0.1 * a.dag() ** 2 * a**2
    tensor = qutip.bloch_redfield_tensor(H, [(a + a.dag(), spectrum)], fock_basis=True)
    with pytest.warns(TruncationWarning):
        (mode,) = truncation(tensor)
    boltzmann = np.exp(-H.diag().real / 5)
    assert mode.tail == pytest.approx(boltzmann[-2:].sum() / boltzmann.sum())


def test_raw_matrices_do_not_pass_for_a_model_without_modes():
    problem = gallery.jaynes_cummings(7)
    with pytest.warns(ModelWarning, match="`Qobj`s"):
        assert truncation(problem.system.full(), [c.full() for c in problem.c_ops]) == []
