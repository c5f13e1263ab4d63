"""The error bars, against ball arithmetic."""

import warnings
from functools import cache

import exact
import hard_models
import numpy as np
import pytest
import qutip

from qutip_fcs import AccuracyWarning, FCSSolver, cumulants, factorial_cumulants, gallery

ROUNDING = 2.0**-53


@cache
def case(seed, order=3):
    H, c_ops, current = hard_models.seeded(seed)
    return H, c_ops, current, exact.lindblad_cumulants(H, c_ops, current, order)


def test_estimates_bound_the_true_error_and_are_close(method):
    ratios = []
    # In the last four, the higher states inherit an error from the slow mode of the steady state.
    for seed in [*range(240), 334, 582, 802, 1494]:
        H, c_ops, current, true = case(seed)
        result = cumulants(H, c_ops, current=current, order=3, method=method)
        actual = np.maximum(abs(result.values - true), ROUNDING * abs(true))
        assert (actual <= 10 * result.error).all(), seed
        assert (result.error <= 1e-8 * abs(true)).all(), seed
        ratios.extend(result.error / actual)
    assert np.median(ratios) < 1000


@pytest.mark.parametrize("rtol", [1e-3, 1e-12])
def test_rtol_bounds_the_cumulants(method, rtol):
    for seed in range(24):
        H, c_ops, current, true = case(seed)
        result = cumulants(
            H, c_ops, current=current, order=3, method=method, options={"rtol": rtol}
        )
        assert result.values == pytest.approx(true, rel=rtol, abs=0), seed


def test_a_ready_made_liouvillian_answers_for_its_own_rounding(method):
    warned = 0
    for seed in range(2, 80, 4):
        H, c_ops, current, true = case(seed)
        with qutip.CoreOptions(auto_tidyup=False):
            L = qutip.liouvillian(qutip.Qobj(H), [qutip.Qobj(c) for c in c_ops])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = cumulants(L, current=current, order=3, method=method)
        assert (abs(result.values - true) <= 10 * result.error).all(), seed
        assert bool(caught) == (result.error > 1e-8 * abs(result.values)).any(), seed
        warned += bool(caught)
    assert 0 < warned < 20


def test_stiff_rate_equations(method):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        rates = 10 ** -rng.uniform(0, 9, (6, 6)) * (1 - np.eye(6))
        W, counted = rates - np.diag(rates.sum(axis=0)), np.triu(rates)
        result = FCSSolver.from_rates(W, method=method).cumulants(counted, 4)
        true = exact.rate_cumulants(W, [(counted, 1.0)], 4)
        assert (abs(result.values - true) <= 10 * result.error).all(), seed


@pytest.mark.parametrize("kind", ["ordinary", "factorial"])
def test_high_orders(method, kind):
    H, c_ops, current, _ = case(0)
    result = cumulants(H, c_ops, current=current, order=20, kind=kind, method=method)
    true = exact.lindblad_cumulants(H, c_ops, current, 20, kind)
    assert (abs(result.values - true) <= 10 * result.error).all()


def test_an_unreachable_tolerance_warns_with_the_reason(method):
    with pytest.warns(AccuracyWarning, match="above `rtol` = 1e-18: the rates") as caught:
        result = cumulants(gallery.quantum_dot(), method=method, options={"rtol": 1e-18})
    assert caught[0].filename == __file__
    assert result.mean == pytest.approx(1 / 12, rel=1e-14)


def test_converting_warns_when_it_cancels():
    with pytest.warns(AccuracyWarning, match='kind="factorial"'):
        factorial_cumulants(np.full(20, 0.1))


@pytest.mark.parametrize("offset", [2**20, 2**30])
def test_large_energies_cancel_before_they_are_rounded(offset):
    rng = np.random.default_rng(12)
    H = np.round(64 * hard_models.hermitian(rng, 12)) / 64
    c_ops = [qutip.destroy(12).full() / 2, np.diag(hard_models.complex_matrix(rng, 12)[0])]
    result = cumulants(H + offset * np.eye(12), c_ops, current=c_ops[0])
    true = exact.lindblad_cumulants(H, c_ops, [(c_ops[0], 1.0)], 2)
    assert (abs(result.values - true) <= 10 * result.error).all()
