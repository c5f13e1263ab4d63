"""The density of an integrated homodyne current, against closed forms."""

import numpy as np
import pytest
import qutip
from scipy import special, stats
from scipy.integrate import quad_vec

import qutip_fcs as fcs
from qutip_fcs import Current

SM, GROUND, EXCITED = qutip.destroy(2), qutip.basis(2, 0), qutip.basis(2, 1)


def assert_density(found, exact, rows=slice(1, None)):
    step = found.counts[1] - found.counts[0]
    assert found.continuous
    assert abs(found.density[rows] - exact).max() * step <= found.error <= 1e-8
    assert found.probabilities.sum(axis=1) == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e7])
def test_vacuum_noise_in_any_unit_of_time(scale):
    c, times = SM / scale**0.5, scale * np.array([2, 2.01, 2.5, 5])
    found = fcs.distribution(0 * SM, GROUND, times, [c], current=Current.homodyne(c))
    assert_density(found, stats.norm.pdf(found.counts, 0, np.sqrt(times[1:, None] - times[0])))
    assert found.probabilities[0, found.counts == 0] == 1


@pytest.mark.parametrize(("strength", "efficiency"), [(1.5, 0.6), (20, 1)])
def test_readout_of_a_qubit_that_decays(strength, efficiency):
    probe, decay, span = strength * qutip.sigmaz(), 0.05, 4
    signal, drift = Current.homodyne(probe, 0, efficiency), 2 * strength * efficiency**0.5
    found = fcs.distribution(0 * SM, EXCITED, [0, span], [probe, decay**0.5 * SM], current=signal)

    def after_a_decay_at(t):
        return np.exp(-decay * t) * stats.norm.pdf(found.counts, drift * (span - 2 * t), span**0.5)

    decayed, _ = quad_vec(after_a_decay_at, 0, span, epsabs=1e-14, epsrel=1e-13)
    assert_density(found, after_a_decay_at(span) + decay * decayed)


@pytest.mark.parametrize(
    ("state", "phase"),
    [
        (qutip.basis(4, 3), 0.0),
        (qutip.squeeze(40, 0.5) * qutip.basis(40), 0.0),
        ((qutip.coherent(40, 2.5) + qutip.coherent(40, -2.5)).unit(), np.pi / 2),
        (qutip.coherent(12, 0.3 + 0.6j), 1.0),
    ],
)
def test_a_cavity_that_empties_at_a_constant_flux(state, phase):
    """The record is then a quadrature of the first state, here seen through a little loss."""
    a, span = qutip.destroy(state.shape[0]), 0.99
    c = qutip.QobjEvo([a, lambda t: (1 - t) ** -0.5])
    found = fcs.distribution(0 * a, state, [0, span], [c], current=Current.homodyne(c, phase))
    x, n = np.linspace(-14, 14, 2801), np.arange(state.shape[0])
    waves = special.eval_hermitenorm(n[:, None], x) * np.sqrt(stats.norm.pdf(x))
    amplitudes = state.full()[:, 0] * np.exp(-1j * phase * n) / np.sqrt(special.factorial(n))
    blur = stats.norm.pdf(found.counts[:, None], span * x, np.sqrt(span * (1 - span)))
    assert_density(found, blur @ abs(amplitudes @ waves) ** 2 * 0.01)


def test_a_record_and_the_click_of_the_decay():
    probe, span = qutip.sigmaz(), 1.5
    currents = [SM, Current.homodyne(probe)]
    found = fcs.joint_distribution(0 * SM, EXCITED, [0, span], [probe, SM], currents=currents)
    y = found.counts[1]

    def after_a_decay_at(t):
        return np.exp(-t) * stats.norm.pdf(y, 2 * (span - 2 * t), span**0.5) * (y[1] - y[0])

    exact = [after_a_decay_at(span), quad_vec(after_a_decay_at, 0, span, epsabs=1e-15)[0], 0 * y]
    assert found.continuous == (False, True)
    assert abs(found.probabilities[-1, :3] - exact).max() <= found.error <= 1e-8


def test_heterodyne_detection_of_a_coherent_field():
    field, c_ops = 0.8 - 0.5j, [(0.8 - 0.5j) * qutip.qeye(2) for _ in range(2)]
    currents = [Current.homodyne(c_ops[0]), Current.homodyne(c_ops[1], np.pi / 2)]
    found = fcs.joint_distribution(0 * SM, GROUND, [0, 1], c_ops, currents=currents)
    x, y = (
        stats.norm.pdf(counts, 2 * mean) * (counts[1] - counts[0])
        for counts, mean in zip(found.counts, (field.real, field.imag), strict=True)
    )
    assert abs(found.probabilities[-1] - np.outer(x, y)).max() <= found.error <= 1e-8
