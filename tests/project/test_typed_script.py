"""A user's script. `make lint` has mypy check its types, and this test that they are true."""

from typing import Any, assert_type

import numpy as np
import qutip
from numpy.typing import NDArray

import qutip_fcs as fcs

Floats = NDArray[np.float64]
Named = dict[Any, fcs.Cumulants]

d = qutip.destroy(2)
H, c_ops = d.dag() * d, [0.1**0.5 * d, 0.5**0.5 * d.dag()]


def is_floats(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == float


def test_one_current_or_a_dict() -> None:
    assert isinstance(assert_type(fcs.cumulants(H, c_ops, current=c_ops[0]).fano, float), float)
    result = fcs.cumulants(H, c_ops, current=c_ops[0], order=np.int64(3))
    assert isinstance(assert_type(result[2], float), float)
    both = {"out": c_ops[0], "in": [(c_ops[1], -1)]}
    single, named = fcs.Problem(H, c_ops, current=c_ops[0]), fcs.Problem(H, c_ops, current=both)
    results = [
        assert_type(fcs.cumulants(H, c_ops, current=fcs.Current(c_ops[0])), fcs.Cumulants),
        assert_type(fcs.cumulants(H, c_ops, current=both), Named)["in"],
        assert_type(fcs.cumulants(single), fcs.Cumulants),
        assert_type(fcs.cumulants(named), Named)["in"],
        assert_type(fcs.cumulants(fcs.gallery.quantum_dot()), fcs.Cumulants),
        assert_type(fcs.FCSSolver(named).cumulants(order=3), Named)["in"],
        assert_type(fcs.FCSSolver(H, c_ops).cumulants(c_ops[0]), fcs.Cumulants),
        assert_type(fcs.converge(lambda _: single, [10, 20]), fcs.Cumulants),
    ]
    assert {type(result) for result in results} == {fcs.Cumulants}


def test_the_statistics_of_a_solver() -> None:
    solver = fcs.FCSSolver(H, c_ops)
    assert is_floats(assert_type(solver.spectrum(c_ops[0], np.linspace(0, 1, 3)), Floats))
    pair = assert_type(solver.g2(c_ops[0], [0, 1], return_error=True), tuple[Floats, Floats])
    assert all(map(is_floats, pair))
    assert isinstance(assert_type(solver.joint_cumulant(c_ops, (1, 1)), float), float)
    assert isinstance(assert_type(solver.waiting_times(c_ops[0]).mean, float), float)
    chain = fcs.FCSSolver.from_rates([[-0.5, 0.1], [0.5, -0.1]])
    assert is_floats(assert_type(chain.scgf(np.array([[0, 0.1], [0, 0]]), 0.5), Floats))


def test_sweeps() -> None:
    def build(point: dict[str, float]) -> fcs.Problem[fcs.Cumulants]:
        return fcs.Problem(point["energy"] * H, c_ops, current=c_ops[0])

    found = fcs.sweep(build, fcs.grid(energy=[0, 1]), e_ops={"n": H}, progress_bar=False)
    assert is_floats(assert_type(found.reshaped(), Floats))
    named = fcs.sweep(fcs.gallery.two_photon_loss, [8], progress_bar=False)
    assert all(map(is_floats, assert_type(named.errors, dict[Any, Floats]).values()))


def mistakes_that_mypy_must_find() -> None:
    """It reports an `ignore` that is not needed."""
    fcs.cumulants(H, c_ops, current=1.0)  # type: ignore[call-overload]
    fcs.cumulants(H, c_ops, current=d, kind="fractional")  # type: ignore[call-overload]
    print(fcs.cumulants(H, c_ops, current=d).fanno)  # type: ignore[attr-defined]
