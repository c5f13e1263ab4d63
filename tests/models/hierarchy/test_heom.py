"""Counting in a hierarchy."""

import numpy as np
import pytest
import qutip
from qutip.solver import heom
from scipy.integrate import quad

import qutip_fcs as fcs

d = qutip.destroy(2)
sx, sz = qutip.sigmax(), qutip.sigmaz()
shallow_is_fine = pytest.mark.filterwarnings("ignore::qutip_fcs.TruncationWarning")


def lead(mu, tag, terms=2, gamma=1.0, T=0.5, Q=d, width=5.0):
    return heom.LorentzianPadeBath(Q, gamma, width, mu, T, terms, tag=tag)


def level(depth, terms=2, biases=(1.0, -1.0), **keywords):
    leads = [lead(mu, tag, terms, **keywords) for mu, tag in zip(biases, "LR", strict=True)]
    return heom.HEOMSolver(0.3 * d.dag() * d, leads, depth)


def levitov_lesovik(T):
    """The cumulants of the resonant level between two Lorentzian leads at ±1."""

    def integrand(energy, n):
        own = [2.5 / (energy - mu + 5j) for mu in (1, -1)]
        t = 4 * own[0].imag * own[1].imag / abs(energy - 0.3 - sum(own)) ** 2
        left, right = ((1 - np.tanh((energy - mu) / (2 * T))) / 2 for mu in (1, -1))
        net, gross = t * (left - right), t * (left + right - 2 * left * right)
        return [net, gross - net**2, net - 3 * net * gross + 2 * net**3][n] / (2 * np.pi)

    return [quad(integrand, -90, 90, (n,), points=[-1, 0, 1], limit=300)[0] for n in range(3)]


def test_resonant_level_converges_to_levitov_lesovik():
    sizes = [(4, 1), (6, 2), (6, 3)]
    result = fcs.converge(lambda size: level(*size, T=2.0), sizes, bath="L", order=3, rtol=1e-2)
    expected = levitov_lesovik(2.0)
    assert result.cutoff == (6, 3)
    assert (abs(result.values - expected) <= result.error).all()
    assert result.values == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "direct", "ilu", "amg"])
def test_mean_and_state_are_those_of_qutip(method):
    solver = level(2)
    result, (state, ados) = (
        fcs.heom_cumulants(solver, bath="L", order=1, method=method),
        solver.steady_state(),
    )
    first = [
        (ados.exps(label)[0], ados.extract(label)) for label in ados.filter(level=1, tags=["L"])
    ]
    flow = sum(-1j * (d * rho if e.type.name == "+" else -d.dag() * rho).tr() for e, rho in first)
    assert abs(result.mean) == pytest.approx(abs(flow))
    assert result.mean > 0
    assert (result.rhoss - state).norm() < 1e-8


def test_charge_is_conserved():
    solver = level(4, terms=1, T=4.0)
    left, right, both = (fcs.heom_cumulants(solver, bath=tag) for tag in ("L", "R", ["L", "R"]))
    assert right.values == pytest.approx(left.values * [-1, 1])
    assert both.values == pytest.approx([0, 0], abs=1e-11)


def test_equilibrium_noise_is_twice_temperature_times_conductance():
    noise = fcs.heom_cumulants(level(4, 3, (0.0, 0.0), T=2.0), bath="L")
    mean = fcs.heom_cumulants(level(2, 3, (5e-4, -5e-4), T=2.0), bath="L", order=1).mean
    assert abs(noise.mean) <= noise.error[0]
    assert noise.noise == pytest.approx(2 * 2.0 * mean / 1e-3, rel=1e-4)


def test_weak_coupling_and_large_bias_give_the_lindblad_dot():
    leads = [
        lead(mu, tag, 6, gamma=1e-4 * rate * (1 + 12.0**2 / 40**2), T=1.0, width=40.0)
        for mu, tag, rate in ((12.0, "L", 0.5), (-12.0, "R", 0.1))
    ]
    result = fcs.heom_cumulants(heom.HEOMSolver(0 * d, leads, 2), bath="L", order=3)
    assert 1e4 * result.values == pytest.approx([1 / 12, 13 / 216, 0.033179012], rel=1e-3)


@shallow_is_fine
def test_both_spins_of_an_interacting_dot_and_a_phonon():
    up, down = (qutip.fdestroy(2, k) for k in (0, 1))
    n = [q.dag() * q for q in (up, down)]
    leads = [
        lead(mu, (tag, k), 1, Q=q)
        for k, q in enumerate((up, down))
        for mu, tag in ((1, "L"), (-1, "R"))
    ]
    phonon = heom.DrudeLorentzBath(n[0] + n[1], 0.05, 2.0, 1.0, 0, tag="phonon")
    solver = heom.HEOMSolver(-n[0] - n[1] + 3 * n[0] * n[1], [*leads, phonon], 2)
    result = fcs.heom_cumulants(solver, bath=[("L", 0), ("L", 1)])
    assert (result.rhoss - solver.steady_state()[0]).norm() < 1e-8
    assert result.mean == pytest.approx(2 * fcs.heom_cumulants(solver, bath=("L", 0)).mean)
    assert result.noise == pytest.approx(
        fcs.heom_cumulants(solver, bath=[("R", 0), ("R", 1)]).noise
    )
    assert result.stats["sector"] < result.stats["dimension"]
    with pytest.raises(fcs.ModelError, match="separately"):
        fcs.heom_cumulants(solver, bath=[("L", 0), "phonon"])


def test_environments_and_baths_agree():
    leads = [
        (qutip.LorentzianEnvironment(0.5, mu, 1.0, 5.0).approx_by_pade(2, tag=tag), d)
        for mu, tag in ((1, "L"), (-1, "R"))
    ]
    result = fcs.heom_cumulants(heom.HEOMSolver(0.3 * d.dag() * d, leads, 2), bath="L", order=1)
    assert result.mean == pytest.approx(fcs.heom_cumulants(level(2), bath="L", order=1).mean)


def test_a_shallow_hierarchy_warns():
    with pytest.warns(fcs.TruncationWarning, match="depth 2 is too shallow for order 3"):
        fcs.heom_cumulants(level(2, 3, T=1.0), bath="L", order=3)


def junction(kind, strength, temperatures, depth, terms, couplings=(sx, sx)):
    """A qubit between two bosonic baths."""
    environments = [
        qutip.DrudeLorentzEnvironment(T, strength, 2.0)
        if kind == "drude"
        else qutip.UnderDampedEnvironment(T, 3 * strength**0.5, 1.5, 2.0)
        for T in temperatures
    ]
    expansion = "pade" if kind == "drude" else "matsubara"
    baths = [
        (e.approximate(expansion, Nk=terms, tag=tag), Q)
        for e, tag, Q in zip(environments, ("hot", "cold"), couplings, strict=True)
    ]
    return heom.HEOMSolver(0.5 * sz, baths, depth), environments


def test_mean_heat_is_that_of_the_auxiliary_operators():
    solver, _ = junction("drude", 0.1, (2.0, 1.0), 4, 1)
    rho, ados = solver.steady_state()
    # The bath heat current of Kato and Tanimura, J. Chem. Phys. 145, 224105 (2016).
    first = ados.filter(level=1, tags=["hot"])
    flow = sum(ados.exps(label)[0].vk * (sx * ados.extract(label)).tr() for label in first)
    expected = -flow.real - 2 * 0.1 * 2.0 * (sx * sx * rho).tr().real
    assert fcs.heom_cumulants(solver, bath="hot", order=1).mean == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["drude", "underdamped"])
def test_heat_noise_at_weak_coupling_is_that_of_lindblad(kind):
    solver, environments = junction(kind, 1e-6, (2.0, 1.0), 2, 4 if kind == "drude" else 8)
    sm = qutip.sigmam()
    c_ops = [
        e.power_spectrum(w) ** 0.5 * op for e in environments for w, op in ((1, sm), (-1, sm.dag()))
    ]
    expected = fcs.cumulants(0.5 * sz, c_ops, current=[(c_ops[0], -1), (c_ops[1], 1)])
    assert fcs.heom_cumulants(solver, bath="hot").values == pytest.approx(expected.values, rel=2e-4)


@shallow_is_fine
@pytest.mark.parametrize("kind", ["drude", "underdamped"])
@pytest.mark.parametrize("couplings", [(sx, sx), (sx, 0.6 * sx + 0.8 * sz)])
def test_heat_noise_obeys_fluctuation_and_dissipation(kind, couplings):
    def solve(tag, bias):
        solver, _ = junction(
            kind, 0.02, (2 + bias / 2, 2 - bias / 2), 4, 6 if kind == "drude" else 3, couplings
        )
        return fcs.heom_cumulants(solver, bath=tag)

    noise = solve("hot", 0.0).noise
    conductance = (solve("hot", 1e-3).mean - solve("hot", -1e-3).mean) / 2e-3
    assert noise == pytest.approx(2 * 2**2 * conductance, rel=2e-3)
    assert solve("cold", 0.5).values * [-1, 1] == pytest.approx(solve("hot", 0.5).values, rel=2e-3)


@pytest.mark.parametrize(
    ("solver", "keywords", "message"),
    [
        (lambda: level(2, 1), {"bath": "X"}, r"the tags are \['L', 'R'\]"),
        (lambda: level(2, 1), {"method": "no-jump"}, "no-jump"),
        (lambda: level(0, 1), {}, "max_depth"),
        (lambda: d, {}, "HEOMSolver"),
        (lambda: heom.HEOMSolver(sz, lead(1, "L"), 1, odd_parity=True), {}, "parity"),
        (
            lambda: heom.HEOMSolver(qutip.QobjEvo([sz, lambda t: t]), lead(1, "L"), 1),
            {},
            "time-dependent",
        ),
        (lambda: junction("drude", 0.1, (1, 1), 2, 1)[0], {"bath": "hot", "order": 3}, "1 or 2"),
    ],
)
def test_mistakes(solver, keywords, message):
    with pytest.raises(fcs.ModelError, match=message):
        fcs.heom_cumulants(solver(), **{"bath": "L"} | keywords)
