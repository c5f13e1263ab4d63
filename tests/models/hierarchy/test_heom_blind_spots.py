"""Errors that a hierarchy's nearest neighbours, or its exponents alone, do not show."""

import numpy as np
import pytest
import qutip
from qutip.solver import heom
from scipy.special import expit
from test_heom_truncation import (
    assert_honest,
    counted,
    d,
    drude,
    golden_rule,
    leads,
    levitov_lesovik,
    qubit,
    sx,
    sz,
)

import qutip_fcs as fcs
from qutip_fcs._models.hierarchy import fidelity, truncation_errors


def chain(levels, hopping, gamma, width, T, bias, terms, depth):
    """Return a chain of dots between two leads, and its cumulants by Levitov and Lesovik."""
    n, mus = len(levels), (bias / 2, -bias / 2)
    h = np.diag(levels) + hopping * (np.eye(n, k=1) + np.eye(n, k=-1))
    c = [qutip.fdestroy(n, k) for k in range(n)]
    H = sum(h[i, j] * c[i].dag() * c[j] for i in range(n) for j in range(n))
    baths = [
        (qutip.LorentzianEnvironment(T, mu, gamma, width, 0).approx_by_pade(terms, tag=tag), Q)
        for mu, tag, Q in zip(mus, "LR", (c[0], c[-1]), strict=True)
    ]
    energies, step = np.linspace(-8, 8, 16001, retstep=True)
    own = gamma * width / 2 / (energies + 1j * width)
    ends = np.diag(np.isin(range(n), (0, n - 1)))
    green = np.linalg.inv(energies[:, None, None] * np.eye(n) - h - own[:, None, None] * ends)
    t = abs(2 * own.imag * green[:, 0, -1]) ** 2
    left, right = (expit((mu - energies) / T) for mu in mus)
    net = t * (left - right)
    integrands = net, t * (left + right - 2 * left * right) - net**2
    return heom.HEOMSolver(H, baths, depth), np.sum(integrands, axis=1) * step / (2 * np.pi)


COLD_PAIR = ([-0.6, 0.2], 0.6, 1.1, 8.2, 0.045, 10, 16, 2)


@pytest.mark.parametrize(
    "model",
    [COLD_PAIR, ([-0.4, 0.7, -0.4], 0.34, 0.1, 5.7, 0.031, 6, 16, 1)],
    ids=["depth 2", "depth 1"],
)
def test_depth_with_many_terms_at_low_temperature(model):
    solver, exact = chain(*model)
    result, text = counted(solver)
    assert "too shallow" in text
    assert_honest(result, text, exact, "too shallow")


@pytest.mark.parametrize("bias", [10, 0.01, 0])
def test_a_surrogate_shows_that_a_depth_is_enough(bias):
    solver, exact = chain([-0.6, 0.2], 0.6, 0.03, 8.2, 0.1, bias, 14, 2)
    result, text = counted(solver)
    assert not text
    assert (abs(result.values - exact) <= result.error + 1e-6 * exact[1]).all()


def test_a_surrogate_for_baths_that_are_as_strong_as_the_splitting():
    assert "too shallow" in counted(qubit(drude(0.6, (2, 1)), 10, 2, "pade"))[1]


def test_a_poor_surrogate_is_not_believed(monkeypatch):
    monkeypatch.setattr(truncation_errors, "_MOST_POLES", 1)
    monkeypatch.setattr(
        fidelity.Fidelity,
        "probed_energies",
        property(lambda self: self.equilibrium.mu + np.array([-0.05, 0.02, 0.1])),
    )
    solver, exact = chain(*COLD_PAIR)
    result, text = counted(solver)
    assert "too shallow" in text
    assert (abs(result.values - exact) <= result.error).all()


def test_a_lone_exponent_does_not_fix_the_temperature_of_a_lead():
    T = 5 / (2 * np.pi + 0.1)

    def level(terms):
        return heom.HEOMSolver(0.3 * d.dag() * d, leads(1e-3, T, 2, terms, "matsubara"), 2)

    assert f"at T = 50 as at T = {T:.4g}" in counted(level(0))[1]
    result, text = counted(level(1))
    assert "Nk=0" not in text
    assert result.stats["baths"][0]["T"] == pytest.approx(T)
    assert_honest(result, text, levitov_lesovik(1e-3, T, 2, 0.3))


def test_a_terminator_or_a_thermal_term_fixes_the_temperature_of_a_drude_bath():
    assert "at T = 1 and below" in counted(qubit(drude(1e-7, (1, 1), 6.5), 0, 2))[1]
    hot = drude(1e-7, (40, 20))
    assert "one thermal term fixes T" in counted(qubit(hot, 0, 2))[1]
    for solver in (qubit(hot, 1, 2), qubit(hot, 0, 2, ends="LR")):
        assert fcs.heom_cumulants(solver, bath="L").values == pytest.approx(golden_rule(hot), 0.01)


def test_the_temperature_of_a_negligible_bath_may_stay_open():
    environments = drude(1e-4, (2, 1))
    baths = [heom.Bath(qubit(environments, 3, 1, "pade").ados.exponents)]
    baths.append(heom.DrudeLorentzBath(sx, 1e-9, 1.0, 5.0, 0))
    result = fcs.heom_cumulants(heom.HEOMSolver(0.5 * sz, baths, 2), bath="L")
    assert result.values == pytest.approx(golden_rule(environments), rel=0.01)


def test_a_fit_that_obeys_detailed_balance_by_chance():
    environments = [qutip.OhmicEnvironment(T, 1e-3, 3.0, 1) for T in (0.4, 0.3)]
    baths = [
        (e.approximate("prony", np.linspace(0, 15, 600), Nr=3, tag=tag)[0], sx)
        for e, tag in zip(environments, "LR", strict=True)
    ]
    result, text = counted(heom.HEOMSolver(0.5 * sz, baths, 1))
    assert "the error can be larger" in text
    assert abs(result.mean - golden_rule(environments)[0]) < result.error[0]


def fit_of(rates, amplitudes):
    exponents = [
        heom.BathExponent("RI", None, sx, part, rate, ck2=other, tag="L")
        for c, v in zip(amplitudes, rates, strict=True)
        for part, other, rate in (
            (c / 2, c / 2j, v),
            (np.conj(c) / 2, -np.conj(c) / 2j, np.conj(v)),
        )
    ]
    cold = heom.DrudeLorentzPadeBath(sx, 0.005, 1.0, 0.5, 3)
    return heom.HEOMSolver(0.5 * sz, [heom.Bath(exponents), cold], 1)


def test_a_fit_that_is_thermal_only_near_the_system():
    # A "ps" fit of an underdamped bath at T = 1, made at positive frequencies only.
    rates = [0.5 + 1.4141j, 0.646 - 2.2851j, 0.9126 - 2.8713j]
    result, text = counted(fit_of(rates, [0.0044 + 0.0006j, 0.0079 + 0.0008j, -0.0045 - 0.0014j]))
    assert result.stats["baths"][0]["T"] == pytest.approx(1, rel=0.1)
    assert result.stats["baths"][0]["imbalance"] < 0.1
    assert "Fit the bath" in text


def test_an_inverted_bath_has_no_temperature():
    result, text = counted(fit_of([0.5 - 1j], [0.004]))
    assert result.stats["baths"][0]["T"] is None
    assert "fits no temperature" in text


def dephased(environments, terms, kind="pade", extra=(), rate=0.01):
    baths = [heom.Bath(qubit(environments, terms, 1, kind).ados.exponents), *extra]
    return heom.HEOMSolver(qutip.liouvillian(0.5 * sz, [rate**0.5 * sz]), baths, 2)


def test_white_noise_makes_the_noise_of_a_drude_bath_diverge():
    environments = drude(0.005, (2, 1))
    (few, _), (many, text) = (counted(dephased(environments, terms)) for terms in (6, 12))
    growth = 4 * 0.005 * 2.0 * 4 * 0.01 * np.log(4) / (2 * np.pi)
    assert many.noise - few.noise == pytest.approx(growth, rel=0.1)
    assert f"grows by about {growth:.2g}" in text
    assert "Raise `Nk`" not in text
    assert not counted(dephased(environments, 6), order=1)[1]


def test_the_remedies_for_divergent_noise_work():
    noise = [heom.BosonicBath(sz, [0.01 * 5 / 2], [5.0], [], [])]
    steep = [qutip.UnderDampedEnvironment(T, 0.1, 3.0, 2.0) for T in (2, 1)]
    for solvers in (
        [dephased(drude(0.002, (2, 1)), terms, extra=noise, rate=0) for terms in (4, 8)],
        [dephased(steep, terms, "matsubara") for terms in (4, 8)],
    ):
        few, many = (fcs.heom_cumulants(solver, bath="L").noise for solver in solvers)
        assert few == pytest.approx(many, rel=2e-3)


def test_two_tiers_that_agree_by_chance():
    def solver(depth):
        sides = [
            (qutip.LorentzianEnvironment(2.0, mu, 0.36, 7.1).approx_by_pade(3, tag=mu), d)
            for mu in (1.85, -1.85)
        ]
        phonon = qutip.UnderDampedEnvironment(2.0, 1.1, 0.17, 1.1).approximate("matsubara", 1)
        return heom.HEOMSolver(2 * d.dag() * d, [*sides, (phonon, d.dag() * d)], depth)

    with pytest.warns(fcs.TruncationWarning, match="too shallow"):
        shallow = fcs.heom_cumulants(solver(2), bath=1.85, order=1)
    deep = fcs.heom_cumulants(solver(4), bath=1.85, order=1)
    assert 0.03 * deep.mean < abs(shallow.mean - deep.mean) < shallow.error[0]
