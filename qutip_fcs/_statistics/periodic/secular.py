"""A preconditioner for strong drives: the secular approximation, between the Floquet modes."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as la

from qutip_fcs._linalg.propagation.dynamics import Dynamics, Expanded
from qutip_fcs._linalg.solvers.gmres import Map
from qutip_fcs._support.arrays import Array

# The rates between the modes are averaged over at least this many times in a period.
_SAMPLES = 32
# The tolerance of the modes, whose phases must be known better than their decay in a period.
_TOLERANCE = 1e-11
# So that P - 1 has an inverse, each coherence gets this share of the typical decay, plus the second
# number. The populations get the same share of that.
_EXTRA_DECAY, _LEAST_DECAY = 1e-3, 1e-14
# The modes are full matrices, which may have this many times the entries of the sector.
_FULLER = 50
# They are kept at all the samples, in at most this many numbers.
_MOST_NUMBERS = 3e7


def _times(operator: Expanded, signals: Array, matrix: Array) -> Array:
    total = np.zeros_like(matrix)
    for part, product in operator:
        total += signals[[*product]].prod() * (part @ matrix)
    return total


def _propagators(dynamics: Dynamics, hamiltonian: Expanded) -> Iterator[tuple[Array, float, Array]]:
    """Yield the signals, the duration and the propagator amid each part; then the end."""
    from scipy.integrate import solve_ivp

    schedule, d = dynamics.schedule, dynamics.populations
    widths, now = np.diff(schedule.edges), np.eye(d, dtype=complex)
    for piece, width in enumerate(widths):

        def slope(share: float, y: Array, piece: int = piece) -> Array:
            signals = schedule.within(piece, np.array(share))
            return -1j * widths[piece] * _times(hamiltonian, signals, y.reshape(d, d)).ravel()

        count = int(np.ceil(_SAMPLES * width / widths.sum()))
        shares = np.append((np.arange(count) + 0.5) / count, 1.0)
        path = solve_ivp(
            slope, (0, 1), now.ravel(), "DOP853", shares, rtol=_TOLERANCE, atol=_TOLERANCE
        )
        *inside, now = path.y.T.reshape(-1, d, d)
        for signals, propagator in zip(schedule.within(piece, shares), inside, strict=False):
            yield signals, width / count, propagator
    yield np.zeros(schedule.signals), 0.0, now


def secular_inverse(dynamics: Dynamics) -> Map | None:
    """Return an approximate inverse of P - 1, or None if the model has no modes that fit."""
    d = dynamics.populations
    if dynamics.lindblad_form is None or dynamics.coherences is None:
        return None
    if d**2 > min(
        _FULLER * dynamics.size, _MOST_NUMBERS / (_SAMPLES + len(dynamics.schedule.edges))
    ):
        return None
    (hamiltonian, jumps), (rows, columns) = dynamics.lindblad_form(), dynamics.coherences
    *path, (_, _, last) = _propagators(dynamics, hamiltonian)
    triangle, basis = la.schur(last, output="complex")
    transfers, elastic = np.zeros((d, d)), np.zeros((d, d), complex)
    for signals, duration, propagator in path:
        modes = propagator @ basis
        for jump in jumps:
            turned = modes.conj().T @ _times(jump, signals, modes) * duration**0.5
            transfers += abs(turned) ** 2
            elastic += np.outer(turned.diagonal(), turned.diagonal().conj())
    decay, angles = transfers.sum(axis=0), np.angle(triangle.diagonal())
    least = _EXTRA_DECAY * min(float(decay.mean()) / d, 1.0) + _LEAST_DECAY
    gains = 1 / np.expm1(
        1j * (angles[:, None] - angles) + elastic - 0.5 * (decay[:, None] + decay) - least
    )
    rates = transfers - np.diag(decay + _EXTRA_DECAY * least)
    # The corner is (exp(rates) - 1) / rates, so the change keeps its digits.
    corner = la.expm(np.block([[rates, np.eye(d)], [np.zeros((d, 2 * d))]]))[:d, d:]
    of_populations = np.linalg.pinv(corner @ rates)

    def inverse(b: Array) -> Array:
        x = np.diag(b[:d] / 2).astype(complex)
        x[rows, columns] = b[d::2] + 1j * b[d + 1 :: 2]
        x = basis.conj().T @ (x + x.conj().T) @ basis
        populations = of_populations @ x.diagonal()
        x *= gains
        np.fill_diagonal(x, populations)
        x = basis @ x @ basis.conj().T
        return np.concatenate([x.diagonal().real, x[rows, columns].view(float)])

    return inverse
