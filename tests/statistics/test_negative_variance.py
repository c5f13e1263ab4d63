"""No call returns a negative variance silently, and none warns of a variance of zero."""

import numpy as np
import pytest
import qutip

import qutip_fcs as fcs

sm, sx, sz = qutip.sigmam(), qutip.sigmax(), qutip.sigmaz()
ground = qutip.basis(2, 1)
RABI, COHERENCE = 0.4, 0.1
# Resonance fluorescence has these closed forms for any rate at which the coherence decays.
MEAN = RABI**2 / (2 * (COHERENCE + RABI**2))
FANO = 1 - RABI**2 * (1 + COHERENCE) / (COHERENCE + RABI**2) ** 2
NOISE = MEAN * FANO


def atom(coherence=COHERENCE):
    """Its coherence outlives what decay allows, so it is not completely positive."""
    dephasing = (coherence - 0.5) / 2 * qutip.lindblad_dissipator(sz)
    return qutip.liouvillian(RABI / 2 * sx, [sm]) + dephasing


def negative(what):
    return pytest.warns(fcs.ModelWarning, match=f"{what}.* is negative")


pytestmark = pytest.mark.filterwarnings("ignore:`current`:qutip_fcs.ModelWarning")

NOISES = {
    "cumulants": lambda L: fcs.cumulants(L, current=sm, order=3)[1],
    "factorial": lambda L: fcs.cumulants(L, current=sm, kind="factorial").noise,
    "dict": lambda L: fcs.cumulants(L, current={"light": sm})["light"].noise,
    "covariance": lambda L: fcs.FCSSolver(L).covariance([sm, sm])[1, 1],
    "joint": lambda L: fcs.FCSSolver(L).joint_cumulant([sm, sm], (0, 2)),
    "joint with itself": lambda L: fcs.FCSSolver(L).joint_cumulant([sm, sm], (1, 1)),
    "joint with a multiple": lambda L: (
        fcs.FCSSolver(L).joint_cumulant([sm, [(sm, -3)]], (1, 1)) / -3
    ),
    "spectrum at 0": lambda L: fcs.FCSSolver(L).spectrum(sm, [0])[0],
    "spectrum": lambda L: fcs.FCSSolver(L).spectrum(sm, [1e-5, 9])[0],
    "cross spectrum": lambda L: fcs.FCSSolver(L).cross_spectrum([sm, sm], [1e-5])[0, 0, 0].real,
    "floquet": lambda L: fcs.floquet_cumulants(L, 1.0, current=sm).noise,
    "transient": lambda L: np.diff(
        fcs.transient_cumulants(L, ground, [0, 100, 101], current=sm).values[1:, 1]
    )[0],
}


@pytest.mark.parametrize("call", NOISES)
def test_negative_noise_warns(call):
    with negative("The (noise|spectrum|variance)"):
        assert NOISES[call](atom()) == pytest.approx(NOISE, rel=1e-5)


def test_a_sweep_repeats_the_warning():
    def build(coherence):
        return fcs.Problem(atom(coherence), current=sm)

    with negative("The noise"):
        fcs.sweep(build, [0.5, COHERENCE], progress_bar=False)


def test_negative_variance_of_waiting_times_warns():
    with negative("variance"):
        waits = fcs.FCSSolver(atom()).waiting_times(sm)
    assert waits.variance == pytest.approx(FANO / MEAN**2)


def test_negative_probabilities_are_refused():
    with negative("variance"), pytest.raises(fcs.ConvergenceError, match="completely positive"):
        fcs.distribution(atom(), ground, [0, 30], current=sm)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_an_indefinite_covariance_warns_though_each_noise_is_positive(unit):
    # A part of the light is closer to Poissonian than the whole, whose noise is negative.
    with negative("combination"):
        matrix = fcs.FCSSolver(atom(0.2)).covariance([0.4**0.5 * sm, [(0.6**0.5 * sm, unit)]])
    assert (matrix.diagonal() > 0).all()
    assert np.linalg.det(matrix) < 0


def test_a_negative_covariance_is_silent():
    solver = fcs.FCSSolver(atom(0.5))
    assert solver.joint_cumulant([sm, [(sm, -1)]], (1, 1)) < 0
    assert solver.joint_cumulant([0.5**0.5 * sm, [(0.4**0.5 * sm, 1)]], (1, 1)) < 0


def test_a_variance_of_zero_is_silent():
    dot = fcs.gallery.quantum_dot()
    solver, net = fcs.FCSSolver(dot), [(dot.c_ops[0], 1), (dot.c_ops[1], -1)]
    for kind in ("ordinary", "factorial"):
        assert solver.cumulants(net, kind=kind).noise == pytest.approx(0, abs=1e-14)
    matrix = solver.covariance([*dot.c_ops[:2], net])
    assert np.linalg.eigvalsh(matrix)[:2] == pytest.approx([0, 0], abs=1e-14)
    spectra = solver.cross_spectrum([*dot.c_ops[:2], net], [1e-9, 1.0])
    assert np.linalg.det(spectra.T) == pytest.approx([0, 0], abs=1e-14)
    emitted = fcs.transient_cumulants(0 * sz, qutip.basis(2, 0), [0, 60, 90], [sm], current=sm)
    assert emitted.values[-1] == pytest.approx([1, 0], abs=1e-7)
