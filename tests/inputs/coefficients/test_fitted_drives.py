"""Any coefficient, or function that returns an operator, is fitted within its stated error."""

import math

import numpy as np
import pytest
import qutip
from qutip.core.coefficient import norm
from scipy.interpolate import CubicSpline

from qutip_fcs import ModelError
from qutip_fcs._inputs.coefficients.drives import Drives

X, N, END = qutip.sigmax(), qutip.num(2), 15.0
GRID = np.linspace(0, END, 61)
SPLINE = CubicSpline(GRID, np.sin(GRID**1.3))


def bell(t):
    return np.exp(-0.5 * ((t - 1) / 0.05) ** 2)


def sampled(order, end=END):
    return qutip.coefficient(np.exp(1j * GRID), tlist=GRID * end / END, order=order)


def lowering_eigenstates(t):
    low, high = ((t - 7) * N + X).eigenstates()[1]
    return low.proj() * X * high.proj()


#: Each operator, and the most pieces that it should take.
OPERATORS = {
    "bell": ([X, bell], 14),
    "square": ([X, lambda t: 5.0 if 1 <= t < 1.1 else 0.0], 3),
    "line": ([N, lambda t: t], 1),
    "carrier": ([X, lambda t: np.exp(100j * t)], 200),
    "kinks": ([X, lambda t: abs(math.sin(t))], 8),
    "ramps": ([X, lambda t: np.interp(t, GRID, np.sin(GRID))], 80),
    "spline in a function": ([X, lambda t: SPLINE(t)[()]], 600),
    "stairs": ([X, lambda t: math.sin(int(40 * t))], 600),
    "root": ([X, lambda t: t**0.5], 40),
    "sign": ([X, lambda t: np.sign(np.sin(t))], 5),
    "complex only later": ([X, lambda t: 1j if 3.3 < t < 3.30001 or t > 14 else t], 4),
    "sum over its argument": ([X, lambda t: np.cos(t) * np.sum(t)], 4),
    "changes its argument": ([X, lambda t: np.cos(t.__isub__(1) if np.ndim(t) else t - 1)], 4),
    "steps": ([X, sampled(0)], 60),
    "short array": ([X, sampled(3, 10.0)], 61),
    "array times function": ([X, sampled(1) * qutip.coefficient(bell)], 80),
    "norm": ([X, norm(sampled(3) + sampled(1).conj())], 60),
    "operator": (lambda t: 1e6 * N + bell(t) * X, 14),
    "eigenstates": (lowering_eigenstates, 12),
}


def fit(operator):
    drives = Drives(np.array([0, END]))
    return drives.expanded(operator, "H"), drives.schedule()


@pytest.mark.parametrize("name", OPERATORS)
def test_a_fit_is_right_and_short(name):
    operator, most = qutip.QobjEvo(OPERATORS[name][0]), OPERATORS[name][1]
    terms, schedule = fit(operator)
    times = np.random.default_rng(0).uniform(0, END, 60)
    errors = schedule.errors[schedule.piece_at(times)].max(axis=1)
    size = sum(abs(matrix).max() for matrix, _ in terms)
    for t, signals, error in zip(times, schedule(times), errors, strict=True):
        found = sum(matrix.toarray() * signals[[*product]].prod() for matrix, product in terms)
        assert abs(found - operator(t).full()).max() <= size * min(4 * error + 1e-15, 1e-11)
    assert len(schedule.edges) - 1 <= most


def test_switches_are_exact_and_what_is_off_stays_off():
    _, schedule = fit(qutip.QobjEvo([X, lambda t: 1.0 * (0.1 <= t < 14.9)]))
    assert schedule.edges.tolist() == [0, 0.1, 14.9, END]
    assert schedule.errors[:, 0].nonzero()[0].tolist() == [1]


def test_proportional_functions_share_a_signal():
    waves = [[X, lambda t: np.exp(2j * t)], [N, lambda t: 3 * np.exp(-2j * t)]]
    assert fit(qutip.QobjEvo(waves))[1].signals == 2


@pytest.mark.parametrize("as_operator", [False, True])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t: np.nan if t > 3 else 1.0, "finite"),
        (lambda _: np.random.default_rng().random(), "one value at each time"),
    ],
)
def test_a_function_that_cannot_be_fitted(function, message, as_operator):
    operator = (lambda t: qutip.Qobj([[function(t)]])) if as_operator else [X, function]
    with pytest.raises(ModelError, match=message):
        fit(qutip.QobjEvo(operator))
