"""The heat of an Otto cycle, and what counts as a period."""

from itertools import pairwise

import numpy as np
import pytest
import qutip
from scipy.integrate import solve_ivp

import qutip_fcs as fcs
from qutip_fcs import ModelError

d, X, N, T = qutip.destroy(2), qutip.sigmax(), qutip.num(2), 4.0
CORNERS = [0, 1.5, 2, 3.5, T]


def one_cycle(t):
    return np.interp(t, CORNERS, [2, 2.5, 1, 1.2, 2])


def gap(t):
    return one_cycle(t % T)


def rates(t):
    """Return those of emission and absorption. Between the baths both are off."""
    return np.array([[2.0, 1.0], [0, 0], [1.1, 0.1], [0, 0]])[
        np.searchsorted(CORNERS, t % T, "right") - 1
    ].T


C_OPS = [[d, lambda t: rates(t)[0] ** 0.5], [d.dag(), lambda t: rates(t)[1] ** 0.5]]
HEAT = [(C_OPS[0], lambda t: -gap(t)), (C_OPS[1], gap)]


def through_a_cycle(slope, y):
    for k, (start, end) in enumerate(pairwise(CORNERS)):
        stroke = *rates(start), np.diff(one_cycle(CORNERS))[k] / (end - start)
        y = solve_ivp(slope, (start, end), y, "DOP853", args=stroke, rtol=1e-13, atol=1e-14).y[
            :, -1
        ]
    return y


def tilted_map(field):
    def slope(t, y, down, up, _):
        factor = np.exp(field * one_cycle(t))
        return ([[-up, down / factor], [up * factor, -down]] @ y.reshape(2, 2)).ravel()

    return through_a_cycle(slope, np.eye(2, dtype=complex).ravel()).reshape(2, 2)


def test_the_mean_heat_closes_the_energy_balance():
    def slope(_, y, down, up, speed):
        return [up - (down + up) * y[0], speed * y[0]]

    excited, work = through_a_cycle(slope, [1.0, 0.0])
    found = fcs.transient_cumulants([N, gap], qutip.basis(2, 1), [0, T], C_OPS, current=HEAT)
    assert found.values[-1, 0] + work == pytest.approx(2 * (excited - 1), abs=1e-10)


def test_the_noise_of_the_heat_is_that_of_the_tilted_equation():
    fields = 0.1 * np.exp(2j * np.pi * np.arange(12) / 12)
    maps = list(map(tilted_map, fields))
    once = fcs.transient_cumulants([N, gap], qutip.basis(2, 1), [0, T], C_OPS, current=HEAT)
    always = fcs.floquet_cumulants([N, gap], T, C_OPS, current={"heat": HEAT})["heat"]
    leading = [max(np.linalg.eigvals(one), key=abs) for one in maps]
    for found, factors in (
        (once.values[-1], [m[:, 1].sum() for m in maps]),
        (T * always.values, leading),
    ):
        exact = [n * np.mean(np.log(factors) / fields**n).real for n in (1, 2)]
        assert found == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize(
    ("H", "current"), [([N, [X, one_cycle]], C_OPS[0]), ([N, gap], (C_OPS[0], one_cycle))]
)
def test_a_cycle_that_is_given_only_once(H, current):
    with pytest.raises(ModelError, match="`t % T`"):
        fcs.floquet_cumulants(H, T, C_OPS, current=current)


def lab_frame(w, envelope=lambda _: 1.0):
    return [w * N, [X, lambda t: 2 * envelope(t) * np.cos(w * t)]]


@pytest.mark.parametrize("w", [1e6, 1e10])
@pytest.mark.parametrize("envelope", [np.cos, lambda t: np.exp(-t * t)])
def test_a_modulated_carrier_does_not_have_the_period_of_the_carrier(w, envelope):
    with pytest.warns(fcs.ModelWarning, match=r"periods later.*frame that rotates"):
        fcs.floquet_cumulants(lab_frame(w, envelope), 2 * np.pi / w, [d], current=d)


@pytest.mark.parametrize("start", [4.3, 5.77, 7.1])
def test_a_short_pulse_in_every_second_period_is_refused(start):
    H = [X, lambda t: np.cos(2 * np.pi * t / T) + 1.0 * (start < t % (2 * T) < start + T / 1000)]
    with pytest.raises(ModelError, match="a period later"):
        fcs.floquet_cumulants(H, T, [d], current=d)


def test_a_pulse_picker_warns():
    H = [X, lambda t: 100.0 * (1 < t % T < 1.01) * (t % (4 * T) < 3 * T)]
    with pytest.warns(fcs.ModelWarning, match="periods later"):
        fcs.floquet_cumulants(H, T, [d], current=d)


def test_a_period_of_eight_digits_does_not_detune_a_carrier():
    found = fcs.floquet_cumulants(lab_frame(1e9), 6.2831853e-9, [d], current=d)
    assert found.values == pytest.approx([4 / 9, 76 / 243], 1e-8)


def test_a_slow_rate_in_a_short_period_is_no_second_state():
    w, a, b = 2 * np.pi / 2e-6, d & qutip.qeye(2), qutip.qeye(2) & d
    c_ops = [a, 5e-4**0.5 * b, 1e-2 * b.dag()]
    rest = a.dag() * a * b.dag() * b
    H = [
        rest + w * a.dag() * a,
        [a, lambda t: np.exp(1j * w * t)],
        [a.dag(), lambda t: np.exp(-1j * w * t)],
    ]
    exact = fcs.cumulants(rest + a + a.dag(), c_ops, current=a)
    assert fcs.floquet_cumulants(H, 2e-6, c_ops, current=a).values == pytest.approx(
        exact.values, 1e-8
    )


@pytest.mark.parametrize("levels", [2, 6])
def test_a_hidden_second_state_is_refused(levels):
    a = qutip.destroy(levels) & qutip.qeye(2)
    H = [a.dag() * a * (qutip.qeye(levels) & X), [a + a.dag(), lambda t: np.cos(t + 1)]]
    with pytest.raises(fcs.SteadyStateError):
        fcs.floquet_cumulants(H, 2 * np.pi, [a], current=a)


@pytest.mark.parametrize("w", [5.0, 60.0, 1e4])
@pytest.mark.parametrize("shape", ["wave", "square", "saw", "array"])
def test_a_period_of_eight_digits_gives_what_the_exact_one_does(w, shape):
    period, grid = 2 * np.pi / w, np.linspace(0, 2 * np.pi / w, 9)
    drive = {
        "wave": lambda t: np.cos(w * t) + np.cos(3 * w * t),
        "square": lambda t: 1.0 if t % period < period / 2 else -1.0,
        "saw": lambda t: t % period / period,
        "array": qutip.coefficient(np.cos(w * grid), tlist=grid, order=0),
    }[shape]
    H, c = [(w + 0.01) * N, [0.01 * X, drive]], 0.1 * d
    exact, found = (
        fcs.floquet_cumulants(H, T, [c], current=c) for T in (period, float(f"{period:.8g}"))
    )
    assert (abs(found.values - exact.values) <= found.error + exact.error).all()
