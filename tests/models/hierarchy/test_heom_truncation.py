"""What too few exponents and tiers cost a hierarchy; terminators; and tags."""

import warnings

import numpy as np
import pytest
import qutip
from qutip.solver import heom
from scipy.integrate import quad

import qutip_fcs as fcs
from qutip_fcs._models.hierarchy import truncation_errors

d, sx, sz, sm = qutip.destroy(2), qutip.sigmax(), qutip.sigmaz(), qutip.sigmam()
tilted = 0.6 * sx + 0.8 * sz
too_few = "exponents represent the baths poorly"


def counted(solver, bath="L", **keywords):
    """Return the cumulants, and the text of all warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fcs.heom_cumulants(solver, bath=bath, **keywords)
    return result, " ".join(f"{w.category.__name__}: {w.message}" for w in caught)


def assert_honest(result, text, exact, cause=too_few):
    """The error bar covers the error without dwarfing it, and only a real error warns."""
    error = abs(result.values - exact)
    worst = (error / abs(exact)).max()
    assert (error <= result.error + 1e-5 * abs(exact)).all()
    assert (result.error / abs(exact)).max() < 20 * worst + 2e-3
    assert cause in text if worst > 0.01 else worst > 1e-3 or not text


def leads(gamma, T, bias, terms, kind="pade", Q=d, tags="LR"):
    environments = (qutip.LorentzianEnvironment(T, mu, gamma, 5.0) for mu in (bias / 2, -bias / 2))
    return [
        (getattr(e, f"approx_by_{kind}")(terms, tag=tag), Q)
        for e, tag in zip(environments, tags, strict=True)
    ]


def levitov_lesovik(gamma, T, bias, level):
    def integrand(energy, n):
        own = [2.5 * gamma / (energy - mu + 5j) for mu in (bias / 2, -bias / 2)]
        t = 4 * own[0].imag * own[1].imag / abs(energy - level - sum(own)) ** 2
        left, right = ((1 - np.tanh((energy - mu) / (2 * T))) / 2 for mu in (bias / 2, -bias / 2))
        net = t * (left - right)
        return [net, t * (left + right - 2 * left * right) - net**2][n] / (2 * np.pi)

    points = [-bias / 2, bias / 2, *(level + k * gamma for k in (-10, 0, 10))]
    return np.array([quad(integrand, -90, 90, (n,), points=points, limit=400)[0] for n in (0, 1)])


def qubit(environments, terms, depth, kind="matsubara", couplings=(sx, sx), ends="", unit=1.0):
    """A qubit between two baths, of which those in `ends` have their terminator."""
    L, baths = qutip.liouvillian(0.5 * unit * sz), []
    for environment, Q, tag in zip(environments, couplings, "LR", strict=True):
        approximation, delta = environment.approximate(kind, terms, compute_delta=True, tag=tag)
        baths.append((approximation, Q))
        L += qutip.system_terminator(Q, delta * (tag in ends))
    return heom.HEOMSolver(L, baths, depth)


def drude(strength, temperatures, cutoff=2.0):
    return [qutip.DrudeLorentzEnvironment(T, strength, cutoff) for T in temperatures]


def underdamped(strength, temperatures):
    return [qutip.UnderDampedEnvironment(T, strength, 1.5, 2.0) for T in temperatures]


def golden_rule(environments, shares=(1, 1)):
    """The heat of a weakly coupled qubit, from the exact spectra."""
    (down, up), other = (
        share * e.power_spectrum(np.array([1.0, -1.0]))
        for e, share in zip(environments, shares, strict=True)
    )
    total = down + up + other.sum()
    mean = (up * other[0] - down * other[1]) / total
    return np.array([mean, (up * other[0] + down * other[1] - 2 * mean**2) / total])


def test_two_matsubara_terms_warn_and_the_remedy_works():
    environments = drude(0.01, (0.5, 0.3), cutoff=1.0)
    result, text = counted(qubit(environments, 2, 4))
    assert result.noise < 0
    for part in ("ModelWarning: The noise c2 is negative", f"TruncationWarning: The {too_few}"):
        assert part in text
    assert "the bath 'R' breaks detailed balance" in text
    assert [bath["T"] for bath in result.stats["baths"]] == pytest.approx([0.5, 0.3])
    assert max(result.stats["solve error"]) < 1e-12
    mended = fcs.heom_cumulants(qubit(environments, 4, 3, "pade"), bath="L")
    assert mended.values == pytest.approx([9.717e-4, 1.626e-3], rel=1e-3)
    assert (abs(result.values - mended.values) < result.error).all()


@pytest.mark.parametrize(
    ("gamma", "T", "bias", "level", "kind", "terms", "depth"),
    [
        (1e-3, 0.5, 2.0, 0.3, "pade", 1, 2),
        (1e-3, 0.5, 2.0, 0.3, "pade", 2, 2),
        (1e-3, 0.5, 2.0, 0.3, "matsubara", 0, 2),
        (1e-3, 0.5, 2.0, 0.3, "matsubara", 2, 2),
        (0.01, 0.1, 1.0, 2.0, "pade", 4, 2),  # blockade
        (2.0, 0.1, 0.2, 0.0, "pade", 2, 4),  # exact at the level, but not across its width
    ],
)
def test_exponents_of_leads(gamma, T, bias, level, kind, terms, depth):
    solver = heom.HEOMSolver(level * d.dag() * d, leads(gamma, T, bias, terms, kind), depth)
    assert_honest(*counted(solver), levitov_lesovik(gamma, T, bias, level))


@pytest.mark.parametrize(
    ("environments", "kind", "terms", "ends"),
    [
        (drude(1e-7, (2, 1)), "matsubara", 0, ""),
        (drude(1e-7, (2, 1)), "matsubara", 3, ""),
        (drude(1e-7, (2, 1)), "matsubara", 3, "LR"),
        (drude(1e-7, (2, 1)), "matsubara", 3, "L"),
        (drude(1e-7, (2, 1)), "pade", 3, ""),
        (drude(1e-7, (0.5, 0.2)), "pade", 2, "LR"),
        (underdamped(1e-3, (0.5, 0.3)), "matsubara", 1, ""),
        (underdamped(1e-3, (2, 1)), "matsubara", 1, "LR"),
        (underdamped(1e-3, (2, 0)), "matsubara", 0, ""),
        # A small bias magnifies the difference between the two baths' defects.
        ([*drude(1e-7, [1.001]), *drude(1e-7, [1], 5.0)], "pade", 2, ""),
        ([*drude(1e-7, [1.001]), *drude(1e-7, [1], 5.0)], "pade", 5, ""),
    ],
)
def test_exponents_of_heat_baths(environments, kind, terms, ends):
    solver = qubit(environments, terms, 2, kind, ends=ends)
    assert_honest(*counted(solver), golden_rule(environments))


def test_a_current_at_equilibrium_warns_until_it_is_gone():
    environments = [*drude(1e-3, [1]), *drude(1e-3, [1], 5.0)]
    for kind, terms, warns in (("matsubara", 4, True), ("pade", 5, False)):
        result, text = counted(qubit(environments, terms, 2, kind))
        assert abs(result.mean) <= result.error[0]
        assert too_few in text if warns else not text


@pytest.mark.parametrize("unit", [1e-4, 1e9])
def test_units_change_nothing(unit):
    def solve(u):
        environments = drude(0.02 * u, (2 * u, u), 2 * u)
        result, text = counted(qubit(environments, 0, 3, ends="LR", unit=u))
        assert too_few in text
        return np.array([result.values, result.error]) / [u**2, u**3]

    assert solve(unit) == pytest.approx(solve(1.0), rel=1e-4)


def test_exponents_merged_in_small_units_warn():
    environments = drude(1e-12, (2e-9, 1e-9), 2e-9)
    assert "combine=False" in counted(qubit(environments, 2, 2, "pade", unit=1e-9))[1]
    baths = [
        (e.approximate("pade", 3, combine=False, tag=tag), sx)
        for e, tag in zip(environments, "LR", strict=True)
    ]
    result = fcs.heom_cumulants(heom.HEOMSolver(0.5e-9 * sz, baths, 2), bath="L")
    expected = golden_rule(drude(1e-3, (2, 1))) * [1e-18, 1e-27]
    assert result.values == pytest.approx(expected, rel=0.01, abs=0)


@pytest.mark.parametrize(("exponents", "warns"), [(2, True), (9, False)])
def test_fitted_baths(exponents, warns):
    environments = [qutip.OhmicEnvironment(T, 1e-5, 2.0, 1) for T in (1.0, 0.5)]
    half = np.geomspace(1e-2, 30, 100)
    baths = [
        (e.approximate("aaa", np.append(-half[::-1], half), Nmax=exponents, tag=tag)[0], sx)
        for e, tag in zip(environments, "LR", strict=True)
    ]
    result, text = counted(heom.HEOMSolver(0.5 * sz, baths, 1))
    assert "Fit the bath with more exponents" in text if warns else not text
    assert np.allclose(result.values, golden_rule(environments), 0.01, 0) != warns


def test_an_uncounted_bath_is_checked_even_if_baths_have_no_tags():
    phonons = [heom.DrudeLorentzBath(sx, 0.01, 1.0, T, 1) for T in (0.3, 0.5)]
    probe = heom.DrudeLorentzPadeBath(sx, 1e-3, 1.0, 2.0, 3, tag="L")
    result, text = counted(heom.HEOMSolver(0.5 * sz, [probe, *phonons], 2))
    assert "the untagged bath that starts at exponent 4 breaks" in text
    assert [bath["T"] for bath in result.stats["baths"]] == pytest.approx([2, 0.3, 0.5])


def test_exponents_made_by_hand():
    def lead(filling, tag):
        return heom.FermionicBath(d, [1e-3 * filling], [5], [1e-3 * (1 - filling)], [5], tag=tag)

    # A full lead and an empty one are exact, and so is one that is switched off.
    baths = [lead(1, "L"), lead(0, "R"), heom.DrudeLorentzBath(sz, 0.0, 1, 1, 1)]
    result = fcs.heom_cumulants(heom.HEOMSolver(0 * d, baths, 2), bath="L")
    assert result.values == pytest.approx([2e-4, 1e-4], rel=1e-3)
    assert result.stats["exponent error"] == [0, 0]
    assert "'L' is negative" in counted(heom.HEOMSolver(0 * d, [lead(1.1, "L"), baths[1]], 2))[1]
    growing = heom.BosonicBath(sz, [1e-6], [-0.1], [], [], tag="fit")
    assert "that grows" in counted(heom.HEOMSolver(0 * d, [*baths[:2], growing], 2))[1]
    assert "half filled" in counted(heom.HEOMSolver(0 * d, leads(0.01, 1, 2, 0), 2))[1]


@pytest.mark.parametrize("couplings", [(sx, sx), (sx, tilted)])
@pytest.mark.parametrize("ends", ["LR", "R"])
def test_heat_with_terminators_is_conserved(couplings, ends):
    solver = qubit(drude(0.02, (2, 1)), 1, 5, couplings=couplings, ends=ends)
    (hot, _), (cold, _) = counted(solver, "L"), counted(solver, "R")
    assert hot.mean == pytest.approx(-cold.mean, rel=1e-10)
    assert hot.noise == pytest.approx(cold.noise, rel=2e-5)


@pytest.mark.parametrize("couplings", [(sx, sx), (sx, tilted)])
def test_heat_with_terminators_approaches_that_of_many_exponents(couplings):
    environments = drude(0.02, (2, 1))
    expected = fcs.heom_cumulants(qubit(environments, 4, 3, "pade", couplings), bath="L").values
    result = fcs.heom_cumulants(qubit(environments, 3, 3, "matsubara", couplings, "LR"), bath="L")
    assert result.values == pytest.approx(expected, rel=2e-3)


def test_a_terminator_is_the_limit_of_a_fast_exponent():
    hot, cold = (
        heom.UnderDampedBath(Q, 0.4, 1.5, 2.0, T, 0, tag=tag)
        for Q, T, tag in ((sx, 0.5, "L"), (tilted, 0.3, "R"))
    )
    delta = underdamped(0.4, [0.5])[0].approximate("matsubara", 0, compute_delta=True)[1]
    assert delta < 0
    system = qutip.liouvillian(0.5 * sz) + qutip.system_terminator(sx, delta + 0j)
    fast = heom.BosonicBath(sx, [1e5 * delta], [1e5], [], [], tag="L")
    expected = counted(heom.HEOMSolver(0.5 * sz, [hot, cold, fast], 4))[0].values
    assert counted(heom.HEOMSolver(system, [hot, cold], 4))[0].values == pytest.approx(
        expected, rel=1e-4
    )


def test_terminators_of_sites_whose_projectors_add_up_to_one():
    sites = [qutip.basis(3, k).proj() for k in range(3)]
    baths = [heom.DrudeLorentzBath(P, 0.02, 1, 1 + k, 0, tag=k) for k, P in enumerate(sites)]
    H = qutip.num(3) + 0.5 * qutip.position(3)
    system = qutip.liouvillian(H) + sum(bath.terminator()[1] for bath in baths)
    result, text = counted(heom.HEOMSolver(system, baths, 3), [0, 1, 2], order=1)
    found = [bath["terminator"] for bath in result.stats["baths"]]
    assert found == pytest.approx([bath.terminator()[0] for bath in baths])
    assert result.mean == pytest.approx(0, abs=1e-14)
    assert "ModelWarning" not in text


@pytest.mark.parametrize(
    ("ends", "c_ops", "temperatures", "known"),
    [
        ("LR", [0.1 * sm], (2, 1), True),
        ("LR", [0.1 * sz], (2, 1), True),
        ("", [0.001 * sx], (2, 1), True),  # too weak to hide a terminator
        ("LR", [0.1 * sx], (2, 1), False),
        ("L", [], (1, 1), False),  # it could be either bath's
    ],
)
def test_terminators_among_other_dissipation(ends, c_ops, temperatures, known):
    plain = qubit(drude(0.01, temperatures), 1, 2, ends=ends)
    system = plain.L_sys(0) + qutip.liouvillian(0 * sz, c_ops)
    result, text = counted(heom.HEOMSolver(system, heom.Bath(plain.ados.exponents), 2))
    assert ("no telling" not in text) == known
    assert bool(result.stats["baths"][0]["terminator"]) == (known and bool(ends))


def test_the_remedy_for_a_doubtful_terminator_works():
    environments = drude(1e-7, (2, 1))
    baths = heom.Bath(qubit(environments, 3, 2, "pade").ados.exponents)
    system = qutip.liouvillian(0.5 * sz, [1e-3 * sx])
    rates = environments[0].power_spectrum(np.array([1.0, -1.0]))
    others = environments[1].power_spectrum(np.array([1.0, -1.0])) + 1e-6
    mean = (rates[1] * others[0] - rates[0] * others[1]) / (rates + others).sum()
    result = fcs.heom_cumulants(heom.HEOMSolver(system, baths, 2), bath="L")
    assert result.mean == pytest.approx(mean, rel=1e-3)


@pytest.mark.parametrize("tag", ["L", 0, ("L", "up"), ["L"], np.arange(2), frozenset("L")], ids=str)
def test_a_tag_survives_approximation(tag):
    hot, cold = (
        qutip.DrudeLorentzEnvironment(T, 1e-6, 2.0, tag=t) for T, t in ((2, tag), (1, ("L", "x")))
    )
    baths = [(e.approximate("pade", 2), sx) for e in (hot, cold)]
    solver, expected = heom.HEOMSolver(0.5 * sz, baths, 1), golden_rule([hot, cold])
    for name in (tag, [tag], baths[0][0].tag):
        assert fcs.heom_cumulants(solver, bath=name).values == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("method", ["matsubara", "aaa", "prony", "esprit", "espira-I", "espira-II"])
def test_every_renaming_is_known_and_nothing_else(method):
    environment = qutip.DrudeLorentzEnvironment(2, 0.01, 2.0, tag="L")
    if method == "matsubara":
        made = environment.approximate(method, 1)
    else:
        made = environment.approximate(method, np.linspace(0.1, 4, 40))[0]
    baths = [
        heom.DrudeLorentzPadeBath(sx, 1e-6, 2.0, 2.0, 2, tag=tag)
        for tag in (made.tag, ("R", "Best Fit"))
    ]
    with pytest.raises(fcs.ModelError, match=r"tags are \['L', \('R', 'Best Fit'\)\]"):
        fcs.heom_cumulants(heom.HEOMSolver(0.5 * sz, baths, 1), bath="R")


@pytest.mark.parametrize(
    ("gamma", "bias", "level", "depth"),
    [(1e-3, 2, 0.3, 1), (1e-3, 2, 0.3, 2), (0.05, 2, 0.3, 2), (0.01, 1, 6, 1), (0.01, 1, 6, 2)]
    + [(3, 2, 0.3, depth) for depth in (2, 4)],
)
def test_depth_of_a_level(gamma, bias, level, depth):
    solver = heom.HEOMSolver(level * d.dag() * d, leads(gamma, 1.5, bias, 3), depth)
    assert_honest(*counted(solver), levitov_lesovik(gamma, 1.5, bias, level), "too shallow")


@pytest.mark.parametrize("can_go_deeper", [True, False])
@pytest.mark.parametrize(("strength", "depth"), [(0.01, 3), (0.3, 4), (0.3, 12)])
def test_depth_at_strong_coupling(strength, depth, can_go_deeper, monkeypatch):
    def solver(depth):
        return qubit(drude(strength, (40, 20)), 0, depth, unit=10)

    expected = counted(solver(22))[0].values
    if not can_go_deeper:
        for name in ("_CHEAP", "_AFFORDABLE", "_LAST_RESORT"):
            monkeypatch.setattr(truncation_errors, name, 0)
    result, text = counted(solver(depth))
    error = abs(result.values - expected)
    assert (error <= 2 * np.array(result.stats["depth error"]) + 1e-7 * abs(expected)).all()
    assert ("too shallow" in text) == (depth == 4)
    assert (max(error / abs(expected)) > 0.01) == (depth == 4)


def test_a_limit_on_each_exponent_is_part_of_the_depth():
    environments = drude(0.3, (4, 2))
    baths = [
        (e.approximate("pade", 1, tag=t), sx, 2) for e, t in zip(environments, "LR", strict=True)
    ]
    assert "too shallow" in counted(heom.HEOMSolver(0.5 * sz, baths, 8))[1]
