"""An approximation that fails says so, with a remedy that works. One that holds is silent."""

import numpy as np
import pytest
import qutip
from bath_models import (
    APPROXIMATIONS,
    ONE,
    X,
    Z,
    dense,
    double_dot,
    drude,
    leads,
    level,
    two_qubits,
)

import qutip_fcs as fcs
from qutip_fcs import Current, MasterEquation, ModelWarning

every = pytest.mark.parametrize("approximation", APPROXIMATIONS)
HOT, CHARGE = Current.heat("hot"), Current.particles("L")
SECULAR = 'secular approximation does not hold.*"unified"'


@pytest.mark.parametrize("hot", [2.0, 1.0])
def test_close_levels_warn_also_at_equilibrium(hot):
    model = two_qubits(0.002, hot)
    with pytest.warns(ModelWarning, match=SECULAR):
        secular = fcs.cumulants(MasterEquation(*model, approximation="secular"), current=HOT)
    for remedy in ("unified", "redfield", "perlind"):
        found = fcs.cumulants(MasterEquation(*model, approximation=remedy), current=HOT)
        assert secular.noise > 3 * found.noise


def test_close_levels_warn_in_every_call():
    model = MasterEquation(*two_qubits(0.002), approximation="secular")
    calls = [
        lambda: fcs.steadystate(model),
        lambda: fcs.FCSSolver(model).scgf(HOT, [1]),
        lambda: fcs.FCSSolver(model).covariance([HOT, Current.heat("cold")]),
        lambda: fcs.transient_cumulants(model, qutip.basis([2, 2], [1, 1]), [0, 2000], current=HOT),
    ]
    for call in calls:
        with pytest.warns(ModelWarning, match=SECULAR):
            call()


def test_a_rare_pair_of_close_levels_that_carries_the_current():
    modes = [
        qutip.tensor([qutip.destroy(2) if k == j else ONE for k in range(3)]) for j in range(3)
    ]
    exchange = modes[0] * modes[1] * modes[2].dag()
    H = sum(w * a.dag() * a for w, a in zip((1, 3, 4), modes, strict=True)) + 1e-4 * (
        exchange + exchange.dag()
    )
    baths = drude(0.3, "cold"), drude(0.5, "work"), drude(0.35, "hot")
    a_ops = [(a + a.dag(), bath) for a, bath in zip(modes, baths, strict=True)]
    with pytest.warns(ModelWarning, match=SECULAR):
        fcs.cumulants(MasterEquation(H, a_ops, approximation="secular"), current=HOT)


def _zeeman():
    up, down = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    n, m = up.dag() * up, down.dag() * down
    return 1e-5 * n + 3 * n * m, [(spin, lead) for spin in (up, down) for lead in leads(1, 2, 0.02)]


def _oscillator():
    a = qutip.destroy(60)
    return a.dag() * a, [
        (a + a.dag(), drude(6.0, "hot", 0.005)),
        (a + a.dag(), drude(4.0, "cold", 0.005)),
    ]


VALID = {
    "levels apart": (two_qubits(0.1), HOT),
    "close levels that do not interfere": (_zeeman(), CHARGE),
    "a hot oscillator, whose levels are wider than their spacing": (_oscillator(), HOT),
    "a rate far above T, at a high bias": (level(T=0.01, bias=400, gamma=1), CHARGE),
    "Coulomb blockade": (level(3, T=0.05, bias=1, gamma=0.02), CHARGE),
    "a level on resonance": (level(0, bias=0.1, gamma=0.1), CHARGE),
    "one bath, whose heat has no noise": ((dense(4)[0], dense(4)[1][:1]), HOT),
}


@every
@pytest.mark.parametrize("name", VALID)
def test_a_valid_model_is_silent(name, approximation):
    model, current = VALID[name]
    found, other = (
        fcs.cumulants(MasterEquation(*model, approximation=a), current=current)
        for a in (approximation, "secular")
    )
    assert found.noise == pytest.approx(other.noise, rel=0.02, abs=1e-7)


def test_a_covariance_that_is_singular_is_silent():
    solver = fcs.FCSSolver(MasterEquation(*two_qubits(0.3)))
    matrix = solver.covariance([HOT, Current.heat("cold")])
    assert matrix.sum() == pytest.approx(0, abs=1e-4 * matrix[0, 0])


STRONG = {
    "a lead": (level(0, bias=0.1, gamma=0.5), CHARGE),
    "a level near μ at T = 0": (level(0.49, T=0, bias=1, gamma=0.02), CHARGE),
    "a Drude bath": ((Z / 2, [(X, drude(1.0, "hot", 0.3)), (X, drude(0.5, "cold", 0.3))]), HOT),
    "a narrow mode": (
        (
            Z / 2,
            [
                (X, qutip.UnderDampedEnvironment(1, 0.03, 0.01, 1.0, tag="hot")),
                (X, drude(0.5, "cold")),
            ],
        ),
        HOT,
    ),
}


@every
@pytest.mark.parametrize("name", STRONG)
def test_strong_coupling_warns(name, approximation):
    model, current = STRONG[name]
    with pytest.warns(ModelWarning, match="not weak.*HEOMSolver"):
        fcs.cumulants(MasterEquation(*model, approximation=approximation), current=current)


def test_strong_coupling_warns_at_finite_times():
    model = MasterEquation(Z / 2, [(X, lambda w: 0.5 * w * (w > 0))])
    with pytest.warns(ModelWarning, match="not weak"):
        fcs.transient_cumulants(model, qutip.basis(2, 0), [0, 5], current=Current.heat(0))


def test_negative_populations_warn():
    """The population is small, but so are all but that of the ground state."""
    H = qutip.qdiags([0, 1, 2])
    warm = qutip.Qobj([[0, 1, 3], [1, 1, 0], [3, 0, 0]])
    frozen = qutip.Qobj([[0, 1, -1], [1, 0, 1], [-1, 1, 0]])
    a_ops = [(A, qutip.OhmicEnvironment(T, 0.03, 10, 1)) for A, T in ((warm, 0.2), (frozen, 0))]
    tensor = qutip.bloch_redfield_tensor(H, a_ops, sec_cutoff=-1, fock_basis=True)
    lowest = qutip.steadystate(tensor).eigenenergies()[0]
    with pytest.warns(ModelWarning, match=f'negative population, {lowest:.2g}.*"perlind"'):
        fcs.steadystate(MasterEquation(H, a_ops))
    assert (
        fcs.steadystate(MasterEquation(H, a_ops, approximation="perlind")).eigenenergies()[0] >= 0
    )


def test_perlind_warns_where_its_dephasing_outweighs_the_cold():
    model = dense(3, 1, 0.05, 0.03)
    with pytest.warns(ModelWarning, match='perlind approximation does not hold.*"unified"'):
        perlind = fcs.cumulants(MasterEquation(*model, approximation="perlind"), current=HOT)
    unified = fcs.cumulants(MasterEquation(*model, approximation="unified"), current=HOT)
    assert unified.noise > 10 * abs(perlind.noise)


def test_the_noise_of_a_bath_that_outweighs_the_others():
    H, ((strong, _), (weak, _)) = dense(4, 3)
    a_ops = [(strong, drude(2, "hot", 0.005)), (weak, drude(0.5, "cold", 1e-12))]
    perlind = MasterEquation(H, a_ops, approximation="perlind")
    with pytest.warns(ModelWarning, match="conserves energy only to first order.*other baths"):
        fcs.cumulants(perlind, current=HOT)
    cold, unified = Current.heat("cold"), MasterEquation(H, a_ops, approximation="unified")
    assert fcs.cumulants(perlind, current=cold).noise == pytest.approx(
        fcs.cumulants(unified, current=cold).noise, rel=0.02, abs=0
    )


def test_redfields_entropy_production_near_equilibrium():
    model = dense(4, 3, 1.00001, 1.0)
    with pytest.warns(ModelWarning, match="does not conserve"):
        fcs.entropy_production(fcs.FCSSolver(MasterEquation(*model), options={"rtol": 1e-3}))
    solver = fcs.FCSSolver(MasterEquation(*model, approximation="unified"))
    true = solver.cumulants(HOT).noise / 2 * np.square(1 - 1 / 1.00001)
    assert fcs.entropy_production(solver) == pytest.approx(true, rel=1e-4, abs=0)


def test_redfields_rare_events_warn():
    solver = fcs.FCSSolver(MasterEquation(*two_qubits(0.002)))
    unified = fcs.FCSSolver(MasterEquation(*two_qubits(0.002), approximation="unified"))
    near, rare = [-1.5, -0.5, 0.01, 1], 'redfield approximation does not hold.*"unified"'
    assert solver.scgf(HOT, near) == pytest.approx(unified.scgf(HOT, near), rel=1e-3, abs=1e-9)
    assert solver.cumulants(HOT, 5).values == pytest.approx(unified.cumulants(HOT, 5).values, 0.01)
    calls = [
        lambda s: s.scgf(HOT, [6]),
        lambda s: s.rate_function(HOT, [-1e-3]),
        lambda s: s.cumulants(HOT, 16),
    ]
    for call in calls:
        with pytest.warns(ModelWarning, match=rare):
            call(solver)
        call(unified)


def test_secular_beats_warn():
    """The second dot is empty after each electron, which the secular equation does not know."""
    d0, d1 = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    H = 0.1 * (d0.dag() * d1 + d1.dag() * d0)
    a_ops, out = list(zip((d0, d1), leads(1, 400, 0.01), strict=True)), Current.particles("R")
    secular, redfield = (
        fcs.FCSSolver(MasterEquation(H, a_ops, approximation=a)) for a in ("secular", "redfield")
    )
    assert secular.spectrum(out, [0.01]) == pytest.approx(redfield.spectrum(out, [0.01]), rel=0.01)
    assert redfield.g2(out, [0]) == pytest.approx(0, abs=1e-12)
    for name, point in (("g2", 0), ("correlation", 0), ("spectrum", 0.2), ("waiting_times", 0)):
        with pytest.warns(ModelWarning, match="averages over the beats"):
            getattr(secular, name)(out, [point])


def test_perlind_warns_of_a_current_that_is_mostly_spurious():
    def current(bias, approximation):
        model = MasterEquation(*double_dot(*leads(1, bias, 0.05)), approximation=approximation)
        return fcs.cumulants(model, current=CHARGE).mean

    with pytest.warns(ModelWarning, match="perlind approximation does not hold"):
        assert current(1e-6, "perlind") != pytest.approx(current(1e-6, "redfield"), rel=0.1)
    assert current(0.03, "perlind") == pytest.approx(current(0.03, "redfield"), rel=0.05)
    assert abs(current(0, "perlind")) < 1e-5


def test_redfields_distribution_may_be_slightly_negative():
    found, true = (
        fcs.distribution(
            MasterEquation(*two_qubits(0.002), approximation=a),
            qutip.basis([2, 2], [1, 1]),
            [0, 50],
            current=Current.particles("hot"),
        )
        for a in ("redfield", "unified")
    )
    for count in (0, 1, 2):
        assert found.probabilities[-1, found.counts == count] == pytest.approx(
            true.probabilities[-1, true.counts == count], abs=1e-3
        )


@pytest.mark.parametrize("approximation", ["secular", "unified"])
def test_the_beats_of_an_initial_state_warn_while_they_matter(approximation):
    H, cold = two_qubits(0.02)[0], Current.heat(0)
    a_ops, start = [(ONE & X, qutip.OhmicEnvironment(0, 0.001, 10, 1))], qutip.basis([2, 2], [0, 1])
    own, redfield = (MasterEquation(H, a_ops, approximation=a) for a in (approximation, "redfield"))
    for times in ([0, 10], [0, 120], np.linspace(0, 200, 11)):
        with pytest.warns(ModelWarning, match='averages over the beats.*"redfield"'):
            fcs.transient_cumulants(own, start, times, current=cold)
    with pytest.warns(ModelWarning, match="averages over the beats"):
        fcs.distribution(own, start, [0, 40], current=Current.particles(0))
    for state, times in ((start, [0, 3000]), (H.eigenstates()[1][1], [0, 10, 120])):
        found, true = (
            fcs.transient_cumulants(m, state, times, current=cold) for m in (own, redfield)
        )
        assert found.values[:, 0] == pytest.approx(true.values[:, 0], rel=0.05)


@every
def test_a_homodyne_current_is_silent(approximation):
    c = 0.05 * qutip.sigmam()
    probe = 0.05 * qutip.fdestroy(2, 0).dag() * qutip.fdestroy(2, 0)
    models = [(Z / 2, [(X, drude(0.5, "hot"))], c), (*double_dot(*leads(1, 2, 0.002)), probe)]
    for H, a_ops, jump in models:
        solver, signal = (
            fcs.FCSSolver(MasterEquation(H, a_ops, [jump], approximation=approximation)),
            Current.homodyne(jump),
        )
        found = solver.cumulants(signal, 8)
        assert solver.scgf(signal, [0.01]) == pytest.approx(
            found.mean / 100 + found.noise / 2e4, 0.01
        )
        assert solver.rate_function(signal, [found.mean]) == pytest.approx(0, abs=1e-10)
