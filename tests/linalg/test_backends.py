"""What is particular to each back end, and to the automatic choice."""

import exact
import numpy as np
import pytest
import qutip
import scipy.sparse as sp

from qutip_fcs import FCSSolver, cumulants, gallery
from qutip_fcs._models.lindblad.sandwich import Sandwich
from qutip_fcs._support import memory


def test_no_jump_never_forms_the_liouvillian(monkeypatch):
    assemble = Sandwich.matrix

    def only_jumps(self):
        assert self._drift is None
        return assemble(self)

    problem = gallery.dense_engine(6)
    monkeypatch.setattr(Sandwich, "matrix", only_jumps)
    # From the dense benchmark of QuantumFCS.jl, which is good to 2e-6.
    assert cumulants(problem, method="no-jump").mean == pytest.approx(-0.00368206711, rel=1e-5)


@pytest.mark.parametrize("options", [None, {"shift": 1e-6}])
def test_no_jump_with_a_defective_effective_hamiltonian(options):
    # Cascaded identical decays: G is a single Jordan block on the excited states.
    size = 9
    c_ops = [np.zeros((size, size)) for _ in range(2)]
    c_ops[0][0, 1:], c_ops[1][1, 0] = 1.0, 0.7
    H = np.zeros((size, size), complex)
    H[1:, 1:] = 0.5j * (np.triu(np.ones(8), 1) - np.tril(np.ones(8), -1))
    result = cumulants(H, c_ops, current=c_ops[0], order=3, method="no-jump", options=options)
    assert result.values == pytest.approx(exact.lindblad_cumulants(H, c_ops, [(c_ops[0], 1)], 3))
    assert options is None or "Schur" in result.stats["solver"]


@pytest.mark.parametrize("options", [None, {"shift": 1e-6}])
def test_no_jump_with_a_dark_steady_state(options):
    a = qutip.destroy(60)
    H = a.dag() * a * (a + a.dag()) * a.dag() * a / 100
    result = cumulants(H, [a], current=a, method="no-jump", options=options)
    assert abs(result.values).max() < 1e-25
    assert result.rhoss[0, 0] == pytest.approx(1)


def test_single_precision_factors_are_stable_on_resonance():
    result = cumulants(gallery.jaynes_cummings(150, 1.04, 0.0), method="ilu")
    assert result.stats["abandoned"] == []
    assert result.mean == pytest.approx(qutip.expect(qutip.num(151) & qutip.qeye(2), result.rhoss))


@pytest.mark.parametrize("spare_memory", [True, False])
def test_an_incomplete_lu_that_drops_nothing_is_an_inverse(spare_memory, monkeypatch):
    # GMRES would hide a faulty factorisation behind more steps.
    monkeypatch.setattr(memory, "fits", lambda size: spare_memory)
    monkeypatch.setattr(memory, "require", lambda *arguments: None)
    H = qutip.rand_herm(13, density=0.4, seed=1)
    c_ops = [qutip.destroy(13), 0.3 * qutip.rand_unitary(13, density=0.2, seed=2)]
    options = {"drop_tol": 1e-14, "shift": 1e-5}
    result = cumulants(H, c_ops, current=c_ops[0], method="ilu", options=options)
    assert result.stats["abandoned"] == []
    assert result.stats["iterations"] <= 2 * result.stats["solves"]
    mean = qutip.expect(qutip.num(13), qutip.steadystate(H, c_ops))
    assert result.mean == pytest.approx(mean, rel=1e-8)


def test_a_one_way_ring_by_multigrid():
    step = sp.eye(200, k=-1) + sp.eye(200, k=199)
    solver = FCSSolver.from_rates(step - sp.eye(200), method="amg")
    assert solver.cumulants(step, order=3).values == pytest.approx([1, 1, 1])


def test_multigrid_on_a_lattice_of_rates():
    side, forward, backward = 60, 1.3, 0.4
    step = sp.eye(side, k=-1) + sp.eye(side, k=side - 1)
    ahead, aside = sp.kron(step, sp.eye(side)), sp.kron(sp.eye(side), step + step.T)
    W = forward * ahead + backward * ahead.T + aside - (forward + backward + 2) * sp.eye(side**2)
    solver = FCSSolver.from_rates(W, method="amg")
    result = solver.cumulants([(forward * ahead, 1), (backward * ahead.T, -1)], order=3)
    assert result.values == pytest.approx([0.9, 1.7, 0.9], rel=1e-8)
    assert "Ruge-Stüben" in result.stats["solver"]


def test_solvers_leave_the_global_random_state_alone(method):
    before = np.random.get_state()[1].copy(), np.random.get_state()[2]  # noqa: NPY002
    cumulants(gallery.linear_engine(9), method=method)
    after = np.random.get_state()  # noqa: NPY002
    assert (before[0] == after[1]).all()
    assert before[1] == after[2]


@pytest.mark.parametrize(
    ("problem", "chosen"),
    [
        (gallery.quantum_dot(), "direct"),
        (gallery.jaynes_cummings(40), "ilu"),
        (gallery.ising_chain(6), "no-jump"),
    ],
)
def test_auto_says_what_it_chose_and_why(problem, chosen):
    stats = FCSSolver(problem).stats
    assert (stats["method"], stats["abandoned"]) == (chosen, [])
    assert stats["reason"]


def test_auto_moves_on_from_a_stall():
    result = cumulants(gallery.dense_engine(8))
    assert "stalled" in result.stats["abandoned"][0]
    # From the dense benchmark of QuantumFCS.jl.
    assert result.values == pytest.approx([-0.00353538125, 0.01465476416], rel=1e-5)


def test_the_work_depends_on_neither_units_nor_the_order_of_factors():
    problem = gallery.jaynes_cummings(40)
    H, a = problem.system, problem.c_ops[0]
    work = []
    for h, c in ((H, a), (H.permute([1, 0]), a.permute([1, 0])), (1e9 * H, 1e9**0.5 * a)):
        stats = cumulants(h, [c], current=c).stats
        work.append((stats["iterations"], int(stats["solver"].split()[3].replace(",", ""))))
    assert (np.max(work, axis=0) < 1.3 * np.min(work, axis=0)).all()
