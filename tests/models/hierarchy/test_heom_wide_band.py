"""Bands that reach far beyond the last pole of their expansion."""

import re

import numpy as np
import pytest
import qutip
from hierarchy_references import FreeFermions, Lorentzian
from qutip.solver import heom
from scipy.special import expit
from test_heom_truncation import counted, golden_rule, qubit, too_few

import qutip_fcs as fcs
from qutip_fcs._models.hierarchy.truncation_errors import TruncationErrors
from qutip_fcs._models.hierarchy.wide_band import multipoint_pade

HEAT, CHARGE = [("heat", "L", 1.0)], [("particles", "L", 1.0)]


def level(width, gamma=0.05):
    leads = {"L": (0.5, 1.0), "R": (-0.5, 0.5)}
    return FreeFermions(1.0, {tag: Lorentzian(0, gamma, width, *x) for tag, x in leads.items()})


def warned(solver, current, order=2):
    with pytest.warns(fcs.TruncationWarning, match=too_few) as caught:
        result = fcs.cumulants(solver, current=current, order=order)
    return result, str(caught[0].message)


def narrowed(text):
    width, terms = re.search(r"narrow it to (\S+) .*`Nk=(\d+)`", text).groups()
    return float(width), int(terms)


@pytest.fixture(params=["solved", "too large to solve"])
def reference(request, monkeypatch):
    if request.param != "solved":
        monkeypatch.setattr(TruncationErrors, "_has_second_tier", False)
        monkeypatch.setattr("qutip_fcs._models.hierarchy.truncation_errors._CHEAP", 0)


@pytest.mark.parametrize("fermionic", [True, False])
def test_the_reference_is_thermal_across_the_band(fermionic):
    function, x = multipoint_pade(fermionic, 6, 1e5), np.geomspace(1, 1e5, 999)
    error = abs(function(x) - (expit(-x) if fermionic else np.exp(-x) / -np.expm1(-x)))
    assert error[x < 10].max() < 1e-9
    assert error.max() < 0.006
    assert len(function.poles) <= 15


@pytest.mark.usefixtures("reference")
def test_the_error_of_heat_covers_the_whole_band():
    model = level(1e4)
    result, _ = warned(model.solver(2, 2), model.current(HEAT))
    deviation = abs(result.values - [model.cumulant(*[HEAT] * n) for n in (1, 2)])
    assert result.stats["exponent error"] == pytest.approx(deviation, rel=0.2)


def test_both_remedies_work():
    model = level(60, 0.1)
    text = warned(model.solver(2, 2), model.current(HEAT), 1)[1]
    for width, terms in ((60, int(re.search(r"about (\d+) Padé", text)[1])), narrowed(text)):
        model = level(width, 0.1)
        result = fcs.cumulants(model.solver(2, terms), current=model.current(HEAT), order=1)
        assert result.mean == pytest.approx(model.cumulant(HEAT), rel=0.005)


def test_the_charge_through_a_weakly_coupled_level_needs_few_terms():
    model = level(1e4)
    result = fcs.cumulants(model.solver(2, 4), current=model.current(CHARGE), order=1)
    assert abs(result.mean - model.cumulant(CHARGE)) < result.error[0]


def test_no_bias_gives_no_alarm_with_unlike_bands():
    leads = {"L": Lorentzian(0, 0.02, 1e3, 0.0, 1.0), "R": Lorentzian(0, 0.01, 10, 0.0, 1.0)}
    result = fcs.heom_cumulants(FreeFermions(1.0, leads).solver(2, 3), bath="L")
    assert abs(result.mean) < 1e-10 * result.noise


@pytest.mark.usefixtures("reference")
def test_the_level_shift_of_an_infinite_u():
    empty, *spins = (qutip.basis(3, k) for k in range(3))
    leads = [
        heom.LorentzianPadeBath(empty * spin.dag(), 0.03, 1e4, mu, 1.0, 3, tag=mu)
        for mu in (1, -1)
        for spin in spins
    ]
    solver = heom.HEOMSolver(1.5 * (1 - empty.proj()), leads, 2)
    result, _ = warned(solver, fcs.Current.particles(1), 1)
    # This is the mean at the same depth, with 18 poles fitted to the Fermi function up to 4e4.
    assert 0.9 < result.stats["exponent error"][0] / (result.mean - 0.007035) < 3


def test_the_remedy_for_a_drude_bath_works():
    def baths(cutoff):
        return [qutip.DrudeLorentzEnvironment(T, 1e-4 * cutoff, cutoff) for T in (1.0, 0.5)]

    result, text = counted(qubit(baths(100), 2, 2, "pade"))
    assert (abs(result.values - golden_rule(baths(100))) < result.error).all()
    cutoff, terms = narrowed(text)
    mended = fcs.heom_cumulants(qubit(baths(cutoff), terms, 2, "pade"), bath="L")
    assert mended.values == pytest.approx(golden_rule(baths(cutoff)), rel=0.01)


def test_an_expansion_of_the_users_own_that_ends_within_the_band():
    model, poles = level(1e3), np.pi * np.array([1, 3, 5.5, 11, 25])
    x = np.geomspace(0.05, 40, 200)[:, None]
    residues = np.linalg.lstsq(x / (x**2 + poles**2), np.tanh(x[:, 0] / 2) / 2, rcond=None)[0]

    def bath(tag, lead):
        _, gamma, W, mu, T = lead
        parts = -0.5j * gamma * W**2 * T * residues / (W**2 - (T * poles) ** 2)
        c, rates = np.append(gamma * W / 4 - parts.sum(), parts), np.append(W, T * poles)
        return heom.FermionicBath(model.modes[0], c, rates - 1j * mu, c, rates + 1j * mu, tag=tag)

    solver = heom.HEOMSolver(qutip.num(2), [bath(*item) for item in model.leads.items()], 2)
    energy = [("energy", "L", 1.0)]
    result, _ = warned(solver, model.current(energy))
    assert [bath["T"] for bath in result.stats["baths"]] == pytest.approx([1, 0.5], rel=1e-3)
    assert abs(result.noise - model.cumulant(energy, energy)) < result.error[1]


def test_a_surrogate_across_the_band_shows_that_a_depth_is_enough(monkeypatch):
    # As with many more terms, the user's own exponents are then too many for a third tier.
    monkeypatch.setattr("qutip_fcs._models.hierarchy.truncation_errors._LAST_RESORT", 1e5)
    model = FreeFermions(10.0, level(100).leads)
    result = fcs.cumulants(model.solver(2, 20), current=model.current(HEAT), order=1)
    # This is Landauer's integral by adaptive quadrature: the model's grid misses so far a level.
    assert abs(result.mean - 2.417485e-5) < result.error[0] < 0.01 * result.mean


def test_a_few_terms_are_advised_first_only_if_the_tails_need_not_be_the_cause():
    leads = {tag: Lorentzian(0, 0.01, 1e4, mu, 0.02585) for tag, mu in (("L", 0.5), ("R", -0.5))}
    model = FreeFermions(0.3, leads)
    text = warned(model.solver(2, 2), model.current(CHARGE))[1]
    terms = int(re.search(r"Try (\d+) Padé terms first", text)[1])
    assert terms <= 8
    result = fcs.cumulants(model.solver(2, terms), current=model.current(CHARGE))
    # These are the integrals of Levitov and Lesovik, by adaptive quadrature.
    assert result.values == pytest.approx([4.893e-3, 2.395e-3], rel=0.005)
    model = level(1e4)
    assert "first" not in warned(model.solver(2, 2), model.current(HEAT))[1]
