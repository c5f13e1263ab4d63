"""The preconditioner of `floquet`. P is the evolution over one period."""

import numpy as np
import scipy.linalg as la

from qutip_fcs._support.arrays import Array

from .dynamics import Dynamics

# The rates between the modes are averaged over this many times in a period.
_SAMPLES = 48
# A preconditioner needs the modes only roughly: to this relative and this absolute tolerance.
_RTOL, _ATOL = 1e-7, 1e-9
# So that P - 1 has an inverse, each coherence gets this share of the typical decay, plus the second
# number. The populations get the same share of that.
_EXTRA_DECAY, _LEAST_DECAY = 1e-3, 1e-12


class SecularInverse:
    """Inverts P - 1 in the secular approximation, in the basis of the Floquet modes."""

    def __init__(self, dynamics: Dynamics, period: float) -> None:
        d, times = dynamics.dimension, np.linspace(0, period, _SAMPLES + 1)

        def schroedinger(t: float, y: Array) -> Array:
            return -1j * dynamics.hamiltonian_times(t, y.reshape(d, d)).ravel()

        start = np.eye(d, dtype=complex).ravel()
        path = [
            y.reshape(d, d).T
            for y in dynamics.integrate(schroedinger, start, times, _RTOL, _ATOL, states=0)
        ]
        triangle, self._basis = la.schur(path[-1], output="complex")
        transfers, elastic = np.zeros((d, d)), np.zeros((d, d), complex)
        for t, propagator in zip(times[:-1], path, strict=False):
            modes, operators = propagator @ self._basis, dynamics.hamiltonian_and_jumps(t)
            for jump in operators[1] if operators else ():
                turned = modes.conj().T @ jump @ modes * (period / _SAMPLES) ** 0.5
                transfers += abs(turned) ** 2
                elastic += np.outer(turned.diagonal(), turned.diagonal().conj())
        decay, phases = transfers.sum(axis=0), np.exp(1j * np.angle(triangle.diagonal()))
        least = _EXTRA_DECAY * min(float(decay.mean()) / d, 1.0) + _LEAST_DECAY
        damping = np.exp(elastic - 0.5 * (decay[:, None] + decay) - least)
        self._gains = 1 / (np.outer(phases, phases.conj()) * damping - 1)
        rates = transfers - np.diag(decay + _EXTRA_DECAY * least)
        self._populations = np.linalg.pinv(la.expm(rates) - np.eye(d))

    def __call__(self, stacked: Array) -> Array:
        basis = self._basis
        x = basis.conj().T @ stacked.reshape(basis.shape, order="F") @ basis
        populations = self._populations @ x.diagonal()
        x *= self._gains
        np.fill_diagonal(x, populations)
        return np.asarray((basis @ x @ basis.conj().T).ravel(order="F"))
