"""Checks counted jumps against a ready-made Liouvillian, whose collapse operators are unknown."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries, Operand
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError, ModelWarning, warn

from .containment import REMEDY, check_rates, largest_ratio, too_much
from .span import SLACK, choi_indices

_GAINS_ONLY = (
    "Do not pass a whole dissipator, or put signs into a superoperator: list each jump with its "
    "weight."
)
# The most directions in which a gain term is compared with a large Liouvillian.
_DIRECTIONS = 16
# The rounding of a Choi matrix, for each basis state and relative to its largest entry: for a
# Liouvillian, whose entries are sums, and for a gain term. Chosen by trial.
_LIOUVILLIAN_ROUNDING, _GAIN_ROUNDING = 1e-14, 8 * EPS
# The least share of a counted rate that the model is said to have, so that the ratio is finite.
_LEAST_SHARE = 1e-13


def check_gain(gain: Operand, dimension: int) -> None:
    """Refuse a superoperator that takes the maximally mixed state to no positive rate."""
    rows, columns, values, _ = gain.entries
    rates = values[(rows % (dimension + 1) == 0) & (columns % (dimension + 1) == 0)].real
    if len(values) and rates.sum() <= SLACK * gain.entries.largest():
        raise ModelError(
            f"`{gain.name}` must be a gain term, `sprepost(c, c.dag())`, got a superoperator whose "
            f"rates sum to {rates.sum():.3g}. {_GAINS_ONLY}"
        )


class _ChoiMatrices:
    """The Choi matrices of a gain term and of a Liouvillian, without its evolution between jumps.

    That evolution lies along the identity of each block. `labels` gives each state's block, and
    the action on coherences between blocks is left out.
    """

    def __init__(self, gain: Entries, liouvillian: Entries, labels: Array) -> None:
        d = len(labels)
        parts = []
        for m in (gain, liouvillian):
            kept = labels[m.columns // d] == labels[m.columns % d]
            parts.append((m.values[kept], *(index[kept] for index in choi_indices(m, d))))
        used = np.zeros(d * d, bool)
        used[:: d + 1] = True
        for _, rows, columns in parts:
            used[rows] = used[columns] = True
        place = used.cumsum() - 1
        self.size, self._diagonal = int(place[-1]) + 1, place[:: d + 1]
        self._labels, self._sizes = labels, np.bincount(labels)[labels]
        self.matrices = [_matrix(v, place[i], place[j], self.size) for v, i, j in parts]

    def traceless(self, vectors: Array) -> Array:
        """Project out the identity of each block, in place."""
        sums = np.zeros((len(self._labels), *vectors.shape[1:]), complex)
        np.add.at(sums, self._labels, vectors[self._diagonal])
        vectors[self._diagonal] -= (sums[self._labels].T / self._sizes).T
        return vectors

    def krylov_basis(self, gain_noise: float, noise: float) -> Array:
        """Return orthonormal directions: all, or a Krylov basis that starts from the gain term."""
        if self.size <= 2 * _DIRECTIONS:
            return self.traceless(np.eye(self.size, dtype=complex))
        start = self.traceless(np.random.default_rng(0).standard_normal(self.size) + 0j)
        first = self.traceless(self.matrices[0] @ start) / np.linalg.norm(start)
        pending = [(first, gain_noise / self.size**0.5)]
        basis = np.zeros((self.size, 0), complex)
        while pending and basis.shape[1] < _DIRECTIONS:
            vector, floor = pending.pop(0)
            floor += SLACK * float(np.linalg.norm(vector))
            for _ in range(2):
                vector = self.traceless(vector - basis @ (vector.conj() @ basis).conj())
            if (length := np.linalg.norm(vector)) > floor:
                basis = np.column_stack([basis, vector / length])
                gained, own = (matrix @ basis[:, -1] for matrix in self.matrices)
                pending += [(self.traceless(gained), gain_noise), (own, noise)]
        return basis


def _matrix(values: Array, rows: Array, columns: Array, size: int) -> Any:
    if size > 2 * _DIRECTIONS:
        return sp.csr_array((values, (rows, columns)), shape=(size, size))
    return Entries(rows, columns, values, size).dense()


def _projected(
    gain: Entries, liouvillian: Entries, labels: Array
) -> tuple[Array, Array, float, float]:
    """Return the two Choi matrices in the Krylov basis, and then the rounding of each."""
    choi = _ChoiMatrices(gain, liouvillian, labels)
    noise = _LIOUVILLIAN_ROUNDING * len(labels) * liouvillian.largest()
    # A coherent field in the gain term drops out, but its rounding stays.
    gain_noise = _GAIN_ROUNDING * len(labels) * gain.largest()
    basis = choi.krylov_basis(gain_noise, noise)
    counted, own = (basis.conj().T @ (matrix @ basis) for matrix in choi.matrices)
    return counted, own, gain_noise, noise


def _transfers(gain: Entries, liouvillian: Entries, dimension: int) -> list[sp.csr_array]:
    """Return the rates of both between basis states, unless the model has negative ones."""
    diagonal = np.arange(dimension, dtype=np.int64) * (dimension + 1)
    transfers = [m.sparse()[diagonal][:, diagonal] for m in (gain, liouvillian)]
    # A Redfield tensor can have them, and then its rates set no limit on a counted one.
    non_negative = (transfers[1] - sp.diags_array(transfers[1].diagonal())).real.min() >= 0
    return transfers if non_negative else []


def largest_share(gain: Entries, liouvillian: Entries, labels: Array) -> float:
    """Return the factor by which a gain term exceeds the Liouvillian's; refuse a foreign one."""
    counted, own, gain_noise, noise = _projected(gain, liouvillian, labels)
    if not counted.size or (rates := np.linalg.eigvalsh(counted))[-1] <= gain_noise:
        return 0.0
    model_rates, directions = np.linalg.eigh(own)
    dissipative = model_rates > noise
    inside, outside = (
        directions[:, dissipative] / np.sqrt(model_rates[dissipative]),
        directions[:, ~dissipative],
    )
    share, foreign = (
        float(np.linalg.eigvalsh(part.conj().T @ counted @ part).max(initial=0.0))
        for part in (inside, outside)
    )
    # These show a jump that is too slow to stand out from the rounding of the others.
    if transfers := _transfers(gain, liouvillian, len(labels)):
        share = max(share, largest_ratio(*transfers))
    slack = SLACK * abs(model_rates).max() + noise
    lindblad = model_rates[0] >= -slack and rates[0] >= -SLACK * rates[-1] - gain_noise
    if not share or (lindblad and foreign > max(SLACK * rates[-1] + gain_noise, share * slack)):
        raise too_much(math.inf)
    return share


def _is_foreign(gain: Entries, liouvillian: Entries, labels: Array) -> bool:
    """Tell whether Lindblad jumps are no terms of a Liouvillian that has negative rates.

    A Redfield term has just two directions for each bath. A jump that was added to it has one of
    its own, which goes when the jump is taken out again. Secular jumps lie outside those
    directions, unless the Liouvillian has all that there are, or all that the jumps have.
    """
    counted, own, gain_noise, noise = _projected(gain, liouvillian, labels)
    (rates, directions), added = np.linalg.eigh(own), np.linalg.eigvalsh(counted)
    slack, least = SLACK * abs(rates).max() + noise, SLACK * added[-1] + gain_noise
    if rates[0] >= -slack or added[0] < -least:
        return False
    outside = directions[:, abs(rates) <= slack]
    if np.linalg.eigvalsh(outside.conj().T @ counted @ outside).max(initial=0.0) > least + slack:
        return True
    rank, rest = (
        np.count_nonzero(abs(x) > slack) for x in (rates, np.linalg.eigvalsh(own - counted))
    )
    return bool(rest == rank and rank in (len(labels) ** 2 - 1, np.count_nonzero(added > least)))


def check_superoperator(
    gain: Entries, liouvillian: Entries, labels: Array, reached: Callable[[], Array]
) -> None:
    """Refuse a gain term that would leave negative rates if taken from the Liouvillian.

    Too high a rate between basis states, or along the gain term itself, is an error. In any other
    direction it only warns, because a non-secular Redfield tensor has negative rates of its own.
    `reached` returns the labels of the blocks that the populations reach.
    """
    counted, own, gain_noise, noise = _projected(gain, liouvillian, labels)
    if not counted.size:
        return
    noise += gain_noise
    rates, directions = np.linalg.eigh(counted)
    available = np.vdot(directions[:, -1], own @ directions[:, -1]).real
    model_rates = np.linalg.eigvalsh(own)
    slack = SLACK * abs(model_rates).max() + noise
    if (
        model_rates[0] < -slack
        and rates[-1] < 2 * available
        and _is_foreign(gain, liouvillian, reached())
    ):
        warn(
            "`current` counts Lindblad jumps that are no terms of this Liouvillian, which has "
            "negative rates, as a non-secular Redfield tensor has. Secular jumps miss what its "
            "coherences carry. Pass `MasterEquation(H, a_ops)` as the system, and count "
            "`Current.heat(tag)` or `Current.particles(tag)`.",
            ModelWarning,
        )
        return
    if rates[-1] > available + SLACK * rates[-1] + noise:
        raise too_much(rates[-1] / max(available, _LEAST_SHARE * rates[-1]))
    if transfers := _transfers(gain, liouvillian, len(labels)):
        check_rates(*transfers)
    if model_rates[0] < -slack:
        return
    if rates[0] < -SLACK * rates[-1] - noise:
        problem = f"is not a gain term: it has a negative rate, {rates[0]:.3g}. {_GAINS_ONLY}"
    elif (least := np.linalg.eigvalsh(own - counted)[0]) < -slack:
        problem = (
            f"counts more than the model contains: the uncounted jumps have a rate of {least:.3g}. "
            f"Check that it is in the basis of the Liouvillian. {REMEDY}"
        )
    else:
        return
    warn(f"`current` {problem} (With a non-secular Redfield term, this is expected.)", ModelWarning)
