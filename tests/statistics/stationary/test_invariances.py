"""What must not change the cumulants, and cumulants that must vanish. Warnings are errors here."""

from functools import cache
from math import factorial

import exact
import hard_models
import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose

import qutip_fcs as fcs

ORDERS = np.arange(1, 5)
seeds = pytest.mark.parametrize("seed", range(3))


@cache
def model(seed):
    rng = np.random.default_rng(seed)
    c_ops = [0.3 * hard_models.complex_matrix(rng, 6) for _ in range(3)]
    h, weights = hard_models.hermitian(rng, 6), (1.0, -0.37)
    expected = exact.lindblad_cumulants(h, c_ops, list(zip(c_ops, weights, strict=False)), 4)
    return h, c_ops, weights, expected


def count(h, c_ops, weights, method):
    current = list(zip(c_ops, weights, strict=False))
    return fcs.cumulants(h, c_ops, current=current, order=4, method=method).values


@seeds
def test_unitary_change_of_basis(method, seed):
    h, c_ops, weights, expected = model(seed)
    h, c_ops = hard_models.rotated(np.random.default_rng(seed), h, c_ops)
    assert_allclose(count(h, c_ops, weights, method), expected, rtol=1e-8)


@seeds
def test_order_of_tensor_factors(method, seed):
    h, c_ops, weights, expected = model(seed)
    h, *c_ops = (qutip.Qobj(x, dims=[[2, 3]] * 2).permute([1, 0]) for x in (h, *c_ops))
    assert_allclose(count(h, c_ops, weights, method), expected, rtol=1e-8)


@seeds
def test_order_and_phases_of_the_jumps(method, seed):
    h, (a, b, c), weights, expected = model(seed)
    current = [(1j * b, weights[1]), (a, weights[0])]
    result = fcs.cumulants(h, [c, -a, b], current=current, order=4, method=method)
    assert_allclose(result, expected, rtol=1e-8)


@seeds
def test_scaling_of_time_and_weights(method, seed):
    h, c_ops, weights, expected = model(seed)
    rate, charge = [(3e-17, -1.6e-19), (7e9, 3.0), (0.1, 1e15)][seed]
    result = count(rate * h, [rate**0.5 * c for c in c_ops], charge * np.array(weights), method)
    assert_allclose(result, rate * charge**ORDERS * expected, rtol=1e-8)


@seeds
def test_splitting_a_jump_in_two(method, seed):
    h, (a, *others), weights, expected = model(seed)
    c_ops = [0.6 * a, 0.8 * a, *others]
    assert_allclose(count(h, c_ops, [1, *weights], method), expected, rtol=1e-8)
    result = fcs.cumulants(h, c_ops, current=[a, (others[0], weights[1])], order=4, method=method)
    assert_allclose(result, expected, rtol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_all_back_ends_agree_on_hard_models(method, seed):
    h, c_ops, current = hard_models.seeded(seed, largest=5)
    result = fcs.cumulants(h, c_ops, current=current, order=3, method=method)
    assert_allclose(result, exact.lindblad_cumulants(h, c_ops, current, 3), rtol=1e-8)


def junction(seed, affinity, rotate):
    """Two coupled sites between two baths, and the net current into the second bath."""
    rng = np.random.default_rng(seed)
    left, right = np.kron([[0, 1], [0, 0]], np.eye(2)), np.kron(np.eye(2), [[0, 1], [0, 0]])
    h = rng.uniform(0.3, 1) * (left.T @ right + right.T @ left) + rng.normal() * left.T @ left
    a, b, ratio = rng.uniform(0.3, 1, 3)
    c_ops = [b * right, b * ratio * right.T, a * left, a * ratio * np.exp(affinity / 2) * left.T]
    h, c_ops = hard_models.rotated(rng, h, c_ops) if rotate else (h, c_ops)
    return h, c_ops, [(c_ops[0], 1), (c_ops[1], -1)]


@seeds
def test_fluctuation_theorem(method, seed):
    # θ(s) = θ(-A - s) gives c_n = Σ_k (-1)^(n + k) c_(n + k) A^k / k!.
    affinity = 0.2
    h, c_ops, current = junction(seed, affinity, rotate=seed == 0)
    c = fcs.cumulants(h, c_ops, current=current, order=14, method=method).values
    for n in (1, 2, 3):
        terms = [(-1) ** (n + k) * c[n + k - 1] * affinity**k / factorial(k) for k in range(15 - n)]
        assert_allclose(sum(terms), c[n - 1], rtol=1e-8)


def as_form(form, h, c_ops):
    if form == "H":
        return h, c_ops
    return (qutip.liouvillian(qutip.Qobj(h), [qutip.Qobj(c) for c in c_ops]),)


forms = pytest.mark.parametrize("form", ["H", "L"])
bases = pytest.mark.parametrize("rotate", [False, True])


@forms
@bases
def test_odd_orders_vanish_in_equilibrium(method, form, rotate):
    h, c_ops, current = junction(0, 0, rotate)
    result = fcs.cumulants(*as_form(form, h, c_ops), current=current, order=5, method=method)
    assert_allclose(result.values[::2], 0, atol=1e-13)
    assert_allclose(result[1], exact.lindblad_cumulants(h, c_ops, current, 2)[1], rtol=1e-8)


@forms
@bases
def test_a_dark_state_counts_nothing(method, form, rotate):
    a = qutip.destroy(4).full()
    h, c_ops = a.T @ a, [a]
    if rotate:
        h, c_ops = hard_models.rotated(np.random.default_rng(0), h, c_ops)
    result = fcs.cumulants(*as_form(form, h, c_ops), current=c_ops[0], order=4, method=method)
    assert_allclose(result, 0, atol=1e-12)


@forms
@bases
def test_a_bounded_count_has_no_cumulants(method, form, rotate):
    h, c_ops, _ = junction(1, 1.0, rotate)
    current = list(zip(c_ops, [1, -1, 1, -1], strict=True))
    result = fcs.cumulants(*as_form(form, h, c_ops), current=current, order=4, method=method)
    assert_allclose(result, 0, atol=1e-12)
