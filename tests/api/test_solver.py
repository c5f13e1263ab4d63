"""The prepared solver: reuse, diagnostics, options and results."""

import pickle

import numpy as np
import pytest
import qutip
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from qutip_fcs import ConvergenceError, FCSSolver, ModelError, cumulants, gallery, steadystate


def noise_by_qutip(problem, jump):
    L = qutip.liouvillian(problem.system, problem.c_ops)
    mean, noise, _ = qutip.countstat_current_noise(L, [jump], rhoss=qutip.steadystate(L))
    return [mean[0], noise[0, 0, 0]]


def test_one_factorisation_serves_every_current_and_order(method):
    solver = FCSSolver(gallery.heat_engine(5, 6), method=method)
    results = solver.cumulants(order=4)
    solver.drazin(qutip.qeye([6, 7]))
    assert set(results) == {"hot", "cold"}
    assert solver.stats["factorizations"] == 1


@pytest.mark.parametrize("as_liouvillian", [False, True])
def test_only_the_sector_is_solved(as_liouvillian):
    problem = gallery.linear_engine(9)
    model = problem.system, problem.c_ops
    stats = FCSSolver(*([qutip.liouvillian(*model)] if as_liouvillian else model)).stats
    # Blocks of equal total photon number: 1, 2, ..., 9, ..., 2, 1 states.
    assert stats["sector"] == 2 * sum(n * n for n in range(9)) + 81
    assert stats["dimension"] == 81**2


def test_steady_state_and_its_diagnostics(method):
    problem = gallery.jaynes_cummings(12, g=2.0)
    solver = FCSSolver(problem, method=method)
    expected = qutip.steadystate(problem.system, problem.c_ops)
    assert solver.rhoss.dims == expected.dims
    assert (steadystate(problem, method=method) - expected).norm() < 1e-9
    stats = solver.stats
    assert max(stats["residual"], stats["trace error"], stats["hermiticity error"]) < 1e-10
    assert stats["run time"] >= stats["setup time"] >= stats["factorization time"] > 0
    assert (stats["iterations"] == 0) == (stats["method"] == "direct")


def test_a_preconditioner_and_a_guess_carry_over_to_a_nearby_model(method):
    first = FCSSolver(gallery.jaynes_cummings(12, g=2.0), method=method)
    nearby = gallery.jaynes_cummings(12, drive=0.89, g=2.0)
    options = {"preconditioner": first.preconditioner, "guess": first.rhoss}
    result = cumulants(nearby, method=method, options=options)
    assert result.stats["factorizations"] == 0
    assert result.values == pytest.approx(noise_by_qutip(nearby, nearby.c_ops[0]), rel=1e-8)


def test_a_preconditioner_from_scipy():
    problem = gallery.jaynes_cummings(8, g=2.0)
    L = qutip.liouvillian(problem.system, problem.c_ops).to("csr").data_as()
    factors = spilu(sp.csc_matrix(L - 0.01 * sp.eye(L.shape[0])))
    result = cumulants(problem, options={"preconditioner": factors})
    assert result.stats["factorizations"] == 0
    assert result.values == pytest.approx(noise_by_qutip(problem, problem.c_ops[0]), rel=1e-8)


def test_our_preconditioner_inverts_the_liouvillian():
    problem = gallery.resonance_fluorescence(detuning=0.3)
    L = qutip.liouvillian(problem.system, problem.c_ops).full()
    b = L @ np.array([1, 2j, 3, 4 - 1j])
    assert L @ (FCSSolver(problem).preconditioner @ b) == pytest.approx(b)


def test_a_useless_preconditioner_is_replaced():
    problem = gallery.jaynes_cummings(8, g=2.0)
    result = cumulants(problem, method="ilu", options={"preconditioner": lambda x: x * np.nan})
    assert result.stats["abandoned"]
    assert result.values == pytest.approx(noise_by_qutip(problem, problem.c_ops[0]), rel=1e-8)


def test_a_preconditioner_of_another_size_is_refused():
    other = FCSSolver(gallery.double_dot()).preconditioner
    with pytest.raises(ModelError, match=r"`preconditioner` must have shape \(4, 4\)"):
        cumulants(gallery.quantum_dot(), options={"preconditioner": other})


@pytest.mark.parametrize("method", ["ilu", "amg", "no-jump"])
def test_non_convergence_raises(method):
    with pytest.raises(ConvergenceError, match="`maxiter` = 1"):
        cumulants(gallery.jaynes_cummings(15), method=method, options={"maxiter": 1})


def test_progress_is_shown_only_on_request(capsys):
    cumulants(gallery.jaynes_cummings(15), method="ilu")
    assert capsys.readouterr().out == ""
    cumulants(gallery.jaynes_cummings(15), method="ilu", options={"progress_bar": "text"})
    shown = capsys.readouterr().out
    assert "Incomplete LU" in shown
    assert "GMRES" in shown
    assert "100.0%" in shown


def test_result_behaves_like_an_array():
    result = cumulants(gallery.quantum_dot(), order=3)
    c1, c2, c3 = result
    assert np.asarray(result).dtype == float
    assert [result[0], result[-1], len(result)] == [c1, c3, 3]
    assert (2 * result - result).tolist() == [c1, c2, c3]
    assert (result.mean, result.noise) == (c1, c2)
    assert result.fano == pytest.approx(13 / 18)
    assert result.skewness == pytest.approx(c3 / c2**1.5)
    assert "0.0833333333333" in repr(result)
    assert "0.0833333333333" in result._repr_html_()
    assert pickle.loads(pickle.dumps(result)).tolist() == result.tolist()


def test_factorial_results_give_the_same_fano_factor():
    result = cumulants(gallery.quantum_dot(), order=3, kind="factorial")
    assert (result.noise, result.fano) == pytest.approx((13 / 216, 13 / 18))


def test_a_missing_order_is_named():
    with pytest.raises(ModelError, match="Ask for `order=3`"):
        _ = cumulants(gallery.quantum_dot()).skewness


def test_a_problem_can_be_pickled():
    problem = pickle.loads(pickle.dumps(gallery.quantum_dot()))
    assert cumulants(problem).mean == pytest.approx(1 / 12)
