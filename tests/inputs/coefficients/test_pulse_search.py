"""No pulse is lost silently. The references are products of exponentials."""

import numpy as np
import pytest
import qutip
import scipy.linalg as la

import qutip_fcs as fcs

d, X, GROUND = qutip.destroy(2), qutip.sigmax(), qutip.basis(2, 0)


def photons(starts, widths, end):
    """Return the mean count of square π pulses."""
    state, edges = np.eye(5)[0], np.ravel([starts, starts + widths], "F")
    for k, duration in enumerate(np.diff([0, *edges, end])):
        generator = np.zeros((5, 5), complex)
        amplitude = np.pi / 2 / widths[k // 2] if k % 2 else 0
        generator[:4, :4], generator[4, 3] = qutip.liouvillian(amplitude * X, [d]).full(), 1
        state = la.expm(generator * duration) @ state
    return state[4].real


def pulses(starts, widths):
    def drive(t):
        k = starts.searchsorted(t, "right") - 1
        return ((k >= 0) & (t < starts[k] + widths[k])) * np.pi / 2 / widths[k]

    return drive


def mean(H, end, **options):
    found = fcs.transient_cumulants(H, GROUND, [0, end], [d], current=d, options=options)
    return found.values[-1, 0]


def test_a_train_of_a_hundred_pulses():
    found = mean([X, lambda t: 50 * np.pi if 1 <= t % 12.2 < 1.01 else 0.0], 1220)
    assert found == pytest.approx(
        photons(1 + 12.2 * np.arange(100), np.full(100, 0.01), 1220), 1e-9
    )


@pytest.mark.parametrize("seed", range(8))
def test_pulses_whose_widths_span_decades(seed):
    rng = np.random.default_rng(seed)
    starts, widths = 10 * np.arange(10) + rng.uniform(0, 5, 10), 10 ** rng.uniform(-3.3, 0, 10)
    found = mean([X, pulses(starts, widths)], 110)
    assert found == pytest.approx(photons(starts, widths, 110), 1e-8)


def test_a_short_train_whose_first_pulse_is_on_from_the_start():
    starts, widths = np.array([0, 10.123, 20.456]), np.full(3, 1e-4)
    assert mean([X, pulses(starts, widths)], 35) == pytest.approx(photons(starts, widths, 35), 1e-8)


def test_a_lone_pulse_in_a_function_that_returns_an_operator():
    found = mean(lambda t: np.pi / 0.006 * (1 <= t < 1.003) * X, 15)
    assert found == pytest.approx(photons(np.ones(1), np.array([0.003]), 15), 1e-8)


def test_a_pulse_in_one_function_is_looked_for_in_the_others():
    starts, widths = np.array([3.0, 20.123, 30.0]), np.array([1.0, 2e-5, 2e-5])
    H = [[X, pulses(starts[:2], widths[:2])], [X, pulses(starts[2:], widths[2:])]]
    assert mean(H, 50) == pytest.approx(photons(starts, widths, 50), 1e-8)


def test_a_function_that_seems_constant_warns_and_its_remedy_works():
    start, width = np.array([np.e]), np.array([1e-8])
    with pytest.warns(fcs.AccuracyWarning, match="same value.*pulse_times"):
        mean([X, pulses(start, width)], 30)
    for named in (start, start + width / 3, start + width):
        found = mean([X, pulses(start, width)], 30, pulse_times=named, rtol=1e-6)
        assert found == pytest.approx(1, 1e-6)
    assert mean([X, lambda t: 1.0 * (t > 40)], 30, pulse_times=[]) == 0


def test_a_span_that_is_too_long_to_search_warns():
    with pytest.warns(fcs.AccuracyWarning, match="cannot be searched.*pulse_times"):
        mean([X, lambda t: 1.0 * (abs(t - 5e4) < 1e-4)], 1e5, rtol=1e-4)


@pytest.mark.parametrize("drive", [lambda _: 0.0, lambda t: 0 * np.cos(t), lambda t: 0.0 * (t > 1)])
def test_a_function_that_is_plainly_constant_does_not_warn(drive):
    assert mean([X, drive], 1) == 0
