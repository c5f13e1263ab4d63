import numpy as np
import pytest
import qutip
from qutip.solver.heom import DrudeLorentzBath, HEOMSolver
from scipy.special import polygamma

import qutip_fcs as fcs
from qutip_fcs import gallery


def thermal(levels):
    """Five photons. The emissions have the cumulants 30 and 1830."""
    a = qutip.destroy(levels)
    return fcs.Problem(0 * a, [6**0.5 * a, 5**0.5 * a.dag()], current=6**0.5 * a)


def amplifier(levels):
    """It makes photons in pairs, and emits 2 e² / (1 - 4 e²) of them, with e = 0.36."""
    a = qutip.destroy(levels)
    return fcs.Problem(0.18j * (a.dag() ** 2 - a**2), [a], current=a)


def kerr(levels):
    """Its dim state has 2.9 photons, and its bright one needs over 40 levels."""
    a = qutip.destroy(levels)
    H = -2 * a.dag() * a + 0.05 * a.dag() ** 2 * a**2 + 3 * (a + a.dag())
    return fcs.Problem(H, [a], current=a)


def series(function):
    def build(n):
        return fcs.Cumulants(np.array([function(n)]), np.array([1e-15]), "ordinary", None, {})

    return build


def test_converge_reaches_the_closed_form():
    result = fcs.converge(gallery.linear_engine, range(4, 40, 4), rtol=1e-6)
    mean = -2 * 0.35**2 / (4 * 0.35**2 + 1) * 0.45
    assert abs(result.mean - mean) <= result.error[0] <= 1.1e-6 * abs(mean)
    assert 8 < result.cutoff < 36
    assert "at cutoff" in repr(result)


def test_converge_says_when_it_does_not():
    with pytest.raises(fcs.ConvergenceError, match=r"not converged in the cutoff.* at 4"):
        fcs.converge(gallery.linear_engine, [2, 3, 4])


@pytest.mark.parametrize("cutoffs", [[4], [4, 4], [5, 4], [(4, 5), (6, 4)]])
def test_converge_needs_rising_cutoffs(cutoffs):
    with pytest.raises(fcs.ModelError, match="`cutoffs`"):
        fcs.converge(gallery.linear_engine, cutoffs)


@pytest.mark.parametrize(
    "cutoffs", [range(10, 300), range(10, 300, 7), [20, 40, 80, 160], [70, 72, 74, 76]]
)
def test_the_error_covers_a_thermal_tail(cutoffs):
    result = fcs.converge(thermal, cutoffs, rtol=2e-3)
    assert (abs(result.values - [30, 1830]) <= result.error).all()
    assert (result.error <= 2e-3 * result.values).all()
    assert result.cutoff < 90 or result.cutoff == cutoffs[-1]


@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
@pytest.mark.parametrize("start", [4, 5])
def test_photons_in_pairs(start, rtol):
    result = fcs.converge(amplifier, range(start, 90), order=1, rtol=rtol)
    assert abs(result.mean - 2 * 0.36**2 / (1 - 4 * 0.36**2)) <= result.error[0] <= rtol


@pytest.mark.parametrize("power", [2, 3, 4])
@pytest.mark.parametrize("cutoffs", [range(1, 1000), [2**k for k in range(12)]])
def test_sums_that_converge_as_a_power(power, cutoffs):
    """A Matsubara series does."""
    build = series(lambda n: (np.arange(1.0, n + 1) ** -power).sum())
    limit = abs(polygamma(power - 1, 1)) / np.prod(np.arange(1, power))
    result = fcs.converge(build, cutoffs, rtol=5e-3)
    assert abs(result.mean - limit) <= result.error[0] <= 5e-3 * limit


def test_steps_with_no_change_are_no_proof():
    result = fcs.converge(series(lambda n: 1 - 0.1 ** (n // 3)), range(3, 40), rtol=1e-6)
    assert 1 - result.mean <= result.error[0] <= 1e-6


def test_cutoffs_that_end_too_soon_give_a_warning_and_an_honest_error():
    with pytest.warns(fcs.TruncationWarning, match="from their limit"):
        result = fcs.converge(thermal, [66, 68, 70], rtol=1e-3)
    assert (abs(result.values - [30, 1830]) <= result.error).all()
    with pytest.warns(fcs.TruncationWarning, match="too close together"):
        fcs.converge(series(lambda n: 1 - 0.1 ** (n // 3)), [6, 7])


def test_two_ample_cutoffs_are_enough():
    assert fcs.converge(amplifier, [50, 70]).cutoff == 70


def test_a_series_with_no_limit_is_refused():
    with pytest.raises(fcs.ConvergenceError):
        fcs.converge(series(np.log), range(2, 200), rtol=1e-2)


def test_the_mean_does_not_settle_on_a_dim_state():
    problem = kerr(60)
    state = qutip.steadystate(problem.system, problem.c_ops)
    result = fcs.converge(kerr, range(10, 70, 3), order=1, rtol=1e-2)
    assert abs(result.mean - qutip.expect(qutip.num(60), state)) <= result.error[0]
    with pytest.raises(fcs.ConvergenceError, match="bright state"):
        fcs.converge(kerr, range(10, 23, 3), order=1, rtol=1e-2)


@pytest.mark.parametrize("cutoffs", [[4, 8, 16, 32, 64], range(4, 60, 2)])
def test_a_turning_point_is_not_taken_for_the_limit(cutoffs):
    def build(levels):
        a, n = qutip.destroy(levels), qutip.num(levels)
        return fcs.Problem(-2 * n + 0.1 * n * (n - 1) + 1.5 * (a + a.dag()), [a], current=a)

    result, limit = (
        fcs.converge(build, cutoffs, order=3, rtol=1e-2),
        fcs.cumulants(build(45), order=3),
    )
    assert (abs(result.values - limit.values) <= result.error + limit.error).all()


def test_parts_that_rise_in_turn():
    build = series(lambda size: 1 - 0.2 ** size[0] - 0.01 ** size[1])
    cutoffs = [(2 + (k + 1) // 2, 8 + 4 * (k // 2)) for k in range(20)]
    result = fcs.converge(build, cutoffs, rtol=1e-4)
    assert 1 - result.mean <= result.error[0] <= 1e-4


def test_a_depth_that_converges_in_alternation():
    def build(depth):
        environments = [qutip.DrudeLorentzEnvironment(T, 0.1, 1.0) for T in (2, 1)]
        baths = [(e.approximate("pade", 2, tag=e.T), qutip.sigmax()) for e in environments]
        return HEOMSolver(0.5 * qutip.sigmaz(), baths, depth)

    result = fcs.converge(build, range(2, 9), bath=2, rtol=1e-2)
    assert (abs(result.values - fcs.heom_cumulants(build(9), bath=2).values) <= result.error).all()
    assert (result.error <= 1e-2 * result.values).all()


def test_raising_only_the_depth_passes_on_the_warning_about_exponents():
    sx = qutip.sigmax()
    baths = [DrudeLorentzBath(sx, 0.002, 1.0, T, 1, tag=T) for T in (1.0, 0.6)]

    def build(depth):
        return HEOMSolver(0.5 * qutip.sigmaz(), baths, depth)

    with pytest.warns(fcs.TruncationWarning, match="exponents"):
        assert fcs.converge(build, range(2, 30), bath=1.0, order=1, rtol=1e-3).cutoff < 8


def test_finished_cumulants_are_not_changed():
    results = {n: fcs.cumulants(amplifier(n)) for n in (30, 45, 60)}
    error = results[60].error.copy()
    assert fcs.converge(results.get, list(results), rtol=1e-3).cutoff == 60
    assert (results[60].error == error).all()
    assert results[60].cutoff is None
