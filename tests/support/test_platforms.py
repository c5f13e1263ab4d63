"""What differs on other machines, simulated: 32-bit integers, no pyamg, a narrow encoding."""

import io
import sys
import tomllib
from pathlib import Path

import narrow_integers
import numpy as np
import pytest
import qutip
import scipy.sparse as sp
from packaging.requirements import Requirement

import qutip_fcs as fcs
from qutip_fcs._inputs import options
from qutip_fcs._linalg.backends.choice import require_pyamg


@pytest.fixture
def windows_integers(monkeypatch):
    narrow_integers.simulate(monkeypatch)


def dot_at_the_end_of(dimension):
    """Return H and the jumps out and in of a quantum dot, whose states are the last two."""

    def at(row, column, value):
        return sp.csr_array(([value], ([row], [column])), shape=(dimension, dimension))

    empty, full = dimension - 2, dimension - 1
    return at(full, full, 1.0), at(empty, full, 0.1**0.5), at(full, empty, 0.5**0.5)


@pytest.mark.usefixtures("windows_integers")
class TestNarrowIntegers:
    def test_a_sector_with_more_states_than_46_340(self):
        # A ring on which a particle hops either way: the net count is the difference of two
        # Poisson processes.
        size, rates = 50_000, (1.3, 0.4)
        step = sp.eye(size, k=-1) + sp.eye(size, k=size - 1)
        c_ops = [rates[0] ** 0.5 * step, rates[1] ** 0.5 * step.T]
        current = [(c_ops[0], 1), (c_ops[1], -1)]
        found = fcs.cumulants(sp.csr_array((size, size)), c_ops, current=current, order=3)
        assert found.values == pytest.approx([0.9, 1.7, 0.9], rel=1e-8)

    def test_a_displaced_detector_in_a_large_space(self):
        H, out, into = dot_at_the_end_of(70_000)
        solver = fcs.FCSSolver(H, [out, into], rho0=H)
        displaced = out + 0.3 * sp.eye(70_000)
        assert solver.cumulants(displaced, order=1).mean == pytest.approx(1 / 12 + 0.3**2)

    @pytest.mark.parametrize("ready_made", [False, True])
    def test_large_deviations_that_need_rescaling(self, ready_made):
        H, *c_ops = (qutip.Qobj(matrix.toarray()) for matrix in dot_at_the_end_of(2))
        solver = fcs.FCSSolver(*([qutip.liouvillian(H, c_ops)] if ready_made else [H, c_ops]))
        expected = (0.2**2 + 0.05 * np.exp(100)) ** 0.5 - 0.3
        assert solver.scgf(c_ops[0], [100]) == pytest.approx([expected])

    def test_counts_past_two_billion(self):
        a = qutip.destroy(4)
        found = fcs.distribution(0 * a, qutip.basis(4, 3), [0, 1], [a], current=[(a, 9e8)])
        assert found.counts @ found.probabilities[-1] == pytest.approx(-27e8 * np.expm1(-1))


@pytest.fixture
def without_pyamg(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    monkeypatch.setattr(options, "require_pyamg", require_pyamg)  # conftest.py may skip here


@pytest.mark.usefixtures("without_pyamg")
class TestWithoutPyamg:
    def test_auto_solves_a_wide_lattice(self):
        # With pyamg this goes to "amg". The ring is counted; the queue beside it is independent.
        step = sp.eye(40, k=-1) + sp.eye(40, k=39)
        queue = 0.8 * sp.eye(70, k=-1) + sp.eye(70, k=1)
        ahead = sp.kron(step, sp.eye(70))
        rates = sp.csr_array(1.3 * ahead + 0.4 * ahead.T + sp.kron(sp.eye(40), queue))
        solver = fcs.FCSSolver.from_rates(rates - sp.diags_array(rates.sum(axis=0)))
        found = solver.cumulants([(1.3 * ahead, 1), (0.4 * ahead.T, -1)], order=3)
        assert found.values == pytest.approx([0.9, 1.7, 0.9], rel=1e-8)
        assert found.stats["abandoned"] == []

    def test_amg_says_what_is_missing(self):
        with pytest.raises(fcs.ModelError, match="pip install pyamg"):
            fcs.cumulants(fcs.gallery.quantum_dot(), method="amg")
        with pytest.raises(fcs.ModelError, match="pip install pyamg"):
            fcs.sweep(pytest.fail, [1.0], method="amg")


@pytest.mark.parametrize(
    ("system", "machine", "has_pyamg", "has_new_numba"),
    [
        ("linux", "x86_64", True, True),
        ("linux", "aarch64", False, True),
        ("darwin", "x86_64", True, False),
        ("darwin", "arm64", True, True),
        ("win32", "AMD64", True, True),
        ("win32", "ARM64", False, True),
    ],
)
def test_only_what_has_wheels_is_required(system, machine, has_pyamg, has_new_numba):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    platform = {"sys_platform": system, "platform_machine": machine}
    listed = map(Requirement, project["project"]["dependencies"])
    needed = [r for r in listed if r.marker is None or r.marker.evaluate(platform)]
    assert any(r.name == "pyamg" for r in needed) == has_pyamg
    assert all("0.68" in r.specifier for r in needed if r.name == "numba") == has_new_numba


def test_results_and_progress_print_in_the_western_code_page_of_windows(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr(sys, "stdout", stream)
    model = fcs.gallery.kerr_resonator(12)
    solver = fcs.FCSSolver(model, options={"progress_bar": "text"})
    found = solver.cumulants(model.current, order=4)
    print(found, found.stats, solver, model, model.current, fcs.truncation(model))
    print(fcs.sweep(lambda _: model, [0.1, 0.2]), flush=True)
    assert str(found) in stream.buffer.getvalue().decode("cp1252").replace("\r", "")
