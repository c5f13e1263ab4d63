"""Several steady states are found out, `rho0` chooses among them, and a slow one is still one."""

import exact
import hard_models
import numpy as np
import pytest
import qutip
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import unitary_group

import qutip_fcs as fcs

SEVERAL = "several steady states.*rho0"


def block(seed, size):
    rng = np.random.default_rng(seed)
    c_ops = [0.4 * hard_models.complex_matrix(rng, size) for _ in range(2)]
    return hard_models.hermitian(rng, size), *c_ops


def joined(*blocks):
    return [block_diag(*parts) for parts in zip(*blocks, strict=True)]


def cumulants_of(h, *c_ops):
    return exact.lindblad_cumulants(h, c_ops, [(c_ops[0], 1)], 3)


@pytest.fixture(params=["H", "L", "rotated H", "rotated L"])
def count(request, method):
    """Count the first collapse operator, with the model in each form and in two bases."""

    def run(h, *c_ops, rho0=None, order=3):
        size = len(h)
        U = unitary_group.rvs(size, random_state=5) if "rot" in request.param else np.eye(size)
        h, *c_ops = (qutip.Qobj(U @ x @ U.conj().T) for x in (h, *c_ops))
        model = (h, c_ops) if "H" in request.param else (qutip.liouvillian(h, c_ops),)
        rho0 = None if rho0 is None else U @ np.diag(rho0) @ U.conj().T
        return fcs.cumulants(*model, current=c_ops[0], order=order, rho0=rho0, method=method)

    return run


def test_uncoupled_blocks(count):
    with pytest.raises(fcs.SteadyStateError, match=SEVERAL):
        count(*joined(block(0, 2), block(1, 3)))


def test_two_absorbing_states(count):
    with pytest.raises(fcs.SteadyStateError, match=SEVERAL):
        count(np.diag([0.0, 1, 2]), *(hard_models.transition(3, k, 2, 1 + k) for k in (0, 1)))


def test_pure_dephasing(count):
    with pytest.raises(fcs.SteadyStateError, match=SEVERAL):
        count(np.diag([0.0, 1, 2.5]), np.diag([0.0, 1, 2]))


def test_rho0_selects_a_block(count):
    result = count(*joined(block(0, 2), block(1, 3)), rho0=[0, 0, 0.5, 0.5, 0])
    assert_allclose(result, cumulants_of(*block(1, 3)), rtol=1e-8)


def test_a_mixture_of_blocks_that_count_differently(count):
    share = 1e-5
    blocks, rho0 = (block(0, 2), block(1, 3)), [1 - share, 0, share, 0, 0]
    with pytest.raises(fcs.SteadyStateError, match=r"mixture.*count differently"):
        count(*joined(*blocks), rho0=rho0, order=2)
    mean = np.dot([1 - share, share], [cumulants_of(*b)[0] for b in blocks])
    assert_allclose(count(*joined(*blocks), rho0=rho0, order=1), [mean], rtol=1e-8)


def test_a_mixture_of_blocks_that_count_alike(count):
    result = count(*joined(block(0, 2), block(0, 2)), rho0=[0.3, 0, 0, 0.7])
    assert_allclose(result, cumulants_of(*block(0, 2)), rtol=1e-8)


def collective_spins(number):
    lower = sum(qutip.expand_operator(qutip.destroy(2), [2] * number, k) for k in range(number))
    return 0.7 * (lower + lower.dag()), lower


@pytest.mark.parametrize("number", [2, 3, 5])
@pytest.mark.parametrize("form", ["H", "L"])
def test_identical_spins_with_collective_decay(method, number, form):
    h, lower = collective_spins(number)
    model = (h, [lower]) if form == "H" else (qutip.liouvillian(h, [lower]),)
    with pytest.raises(fcs.SteadyStateError, match=SEVERAL):
        fcs.cumulants(*model, current=lower, method=method)


@pytest.mark.parametrize("method", ["no-jump", "auto"])
def test_six_identical_spins(method):
    h, lower = collective_spins(6)
    with pytest.raises(fcs.SteadyStateError, match=SEVERAL):
        fcs.steadystate(h, [lower], method=method)


def test_identical_spins_from_their_ground_state(method):
    h, lower = collective_spins(3)
    rho0 = qutip.basis([2] * 3, [0] * 3)
    result = fcs.cumulants(h, [lower], current=lower, order=3, rho0=rho0, method=method)
    expected = cumulants_of(1.4 * qutip.jmat(1.5, "x"), qutip.jmat(1.5, "-"))
    assert_allclose(result, expected, rtol=1e-8)


def hidden_cavities(rate):
    """A driven cavity whose drive depends on a qubit's sigma x, which flips at `rate`."""
    a, x = qutip.destroy(20) & qutip.qeye(2), qutip.qeye(20) & qutip.sigmax()
    flip = rate**0.5 * qutip.qeye(20) & qutip.sigmaz()
    return (0.375 + 0.125 * x) * (a + a.dag()), [a, flip]


def test_a_hidden_symmetry_in_a_large_model(method):
    h, (a, _) = hidden_cavities(0)
    with pytest.raises(fcs.SteadyStateError, match=SEVERAL):
        fcs.cumulants(h, [a], current=a, method=method)


def test_rho0_in_a_large_model():
    h, (a, _) = hidden_cavities(0)
    rho0 = qutip.basis(20, 0) & (qutip.basis(2, 0) - qutip.basis(2, 1))
    result = fcs.cumulants(h, [a], current=a, order=3, rho0=rho0)
    assert_allclose(result, [0.25] * 3, rtol=1e-8)


@pytest.mark.parametrize("rate", [1e-9, 1e-11])
def test_a_slow_switch_in_a_large_model(method, rate):
    # Telegraph noise between the currents 1/4 and 1, up to corrections of the order of `rate`.
    h, c_ops = hidden_cavities(rate)
    result = fcs.cumulants(h, c_ops, current=c_ops[0], method=method)
    assert_allclose(result, [0.625, 0.375**2 / rate], rtol=1e-7)


@pytest.mark.parametrize("rate", [1e-7, 1e-11])
@pytest.mark.parametrize("rotate", [False, True])
def test_a_slow_but_unique_steady_state(method, rate, rotate):
    h, *c_ops = joined(block(0, 2), block(1, 3))
    c_ops += [hard_models.transition(5, 0, 4, rate), hard_models.transition(5, 2, 1, rate)]
    if rotate:
        h, c_ops = hard_models.rotated(np.random.default_rng(0), h, c_ops)
    result = fcs.cumulants(h, c_ops, current=c_ops[0], order=3, method=method)
    assert_allclose(result, cumulants_of(h, *c_ops), rtol=1e-8)


@pytest.mark.parametrize("rate", [1e-7, 1e-11])
def test_a_slow_mode_beside_a_second_steady_state(rate):
    h, *c_ops = joined(block(0, 2), block(1, 2), block(2, 2))
    c_ops += [hard_models.transition(6, 0, 3, rate), hard_models.transition(6, 2, 1, rate)]
    expected = cumulants_of(*(x[:4, :4] for x in (h, *c_ops)))
    U = unitary_group.rvs(6, random_state=1)
    h, *c_ops = (U @ x @ U.conj().T for x in (h, *c_ops))
    if rate < 1e-9:
        with pytest.raises(fcs.SteadyStateError, match="too slowly"):
            fcs.steadystate(h, c_ops, rho0=U[:, 0])
    else:
        result = fcs.cumulants(h, c_ops, current=c_ops[0], order=3, rho0=U[:, 0])
        assert_allclose(result, expected, rtol=1e-8)


def two_rings(size, link=0.0):
    """Rings walked one way, at rates 1 and 2: the steps are Poisson processes."""
    step = sp.eye_array(size, k=-1) + sp.eye_array(size, k=size - 1)
    steps = sp.block_diag([step, 2 * step], format="csr")
    rates = steps + link * (sp.eye_array(2 * size, k=size) + sp.eye_array(2 * size, k=-size))
    return rates - sp.diags_array(rates.sum(axis=0)), steps


@pytest.mark.parametrize("size", [3, 2000])
def test_rate_equation_with_two_classes(method, size):
    with pytest.raises(fcs.SteadyStateError, match=SEVERAL):
        fcs.FCSSolver.from_rates(two_rings(size)[0], method=method)


def test_rho0_selects_a_class_of_a_rate_equation(method):
    W, steps = two_rings(3)
    first, last = np.eye(6)[[0, -1]]
    solver = fcs.FCSSolver.from_rates(W, rho0=last, method=method)
    assert_allclose(solver.cumulants(steps, order=3), [2, 2, 2], rtol=1e-8)
    with pytest.raises(fcs.SteadyStateError, match="mixture"):
        fcs.FCSSolver.from_rates(W, rho0=first + last, method=method).cumulants(steps)


def test_rate_equation_with_a_slow_link(method):
    W, steps = two_rings(3, link=1e-11)
    result = fcs.FCSSolver.from_rates(W, method=method).cumulants(steps, order=3)
    assert_allclose(result, exact.rate_cumulants(W, [(steps, 1)], 3), rtol=1e-8)


@pytest.mark.parametrize("size", [4, 12, 300])
@pytest.mark.parametrize("seed", range(4))
def test_slow_states_among_fast_ones(seed, size):
    W, true = graded_ring(seed, size)
    assert_allclose(fcs.FCSSolver.from_rates(W).rhoss, true, atol=1e-9)


def test_an_iterative_solver_gives_up_on_them():
    with pytest.raises(fcs.ConvergenceError, match='method="auto"'):
        fcs.FCSSolver.from_rates(graded_ring(0, 4)[0], method="no-jump")


def graded_ring(seed, size):
    """Dividing a state's rates by its lifetime multiplies its population by that."""
    rng, index = np.random.default_rng(seed), np.arange(size)
    rates = sp.csr_array((rng.uniform(0.5, 1, size), (index, np.roll(index, 1)))).toarray()
    rates += rates.T
    lifetimes = 10.0 ** (30 * rng.permutation(index % 2)) * rng.uniform(1, 2, size)
    W = (rates - np.diag(rates.sum(axis=0))) / lifetimes
    return W, lifetimes / lifetimes.sum()
