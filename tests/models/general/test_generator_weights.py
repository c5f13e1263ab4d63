"""Entries of a state whose weights in the trace are far below rounding."""

import numpy as np
import pytest
from numpy.polynomial import hermite, laguerre

import qutip_fcs as fcs


def strong_collisions(nodes, weights):
    """Return the solver, the gain term, and the steady state, which is inverse to the rates."""
    rates = 1 + abs(nodes)
    gain = np.outer(np.ones(len(nodes)), weights * rates) / weights.sum()
    solver = fcs.FCSSolver.from_generator(gain - np.diag(rates), weights)
    return solver, gain, 1 / rates / (weights @ (1 / rates))


@pytest.mark.parametrize(
    "rule", [hermite.hermgauss(40), hermite.hermgauss(60), laguerre.laggauss(30)]
)
def test_every_entry_of_the_steady_state(rule):
    solver, gain, state = strong_collisions(*rule)
    assert solver.rhoss == pytest.approx(state, rel=1e-8)
    assert solver.cumulants(gain).rhoss == pytest.approx(state, rel=1e-8)


def test_an_entry_that_refinement_cannot_resolve_warns():
    solver, *_ = strong_collisions(*hermite.hermgauss(100))
    with pytest.warns(fcs.AccuracyWarning, match="The steady state has an error"):
        assert solver.rhoss.shape == (100,)


def test_the_drazin_inverse_warns():
    nodes, weights = hermite.hermgauss(60)
    solver, _, state = strong_collisions(nodes, weights)
    with pytest.warns(fcs.AccuracyWarning, match="very different weights"):
        found, errors = solver.drazin(nodes * state, return_error=True)
    assert (abs(found + nodes * state / (1 + abs(nodes))) <= errors).all()
