"""The Liouvillian of a hierarchy's system, where it depends on time."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev, legendre

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._linalg.propagation.dynamics import Expanded
from qutip_fcs._linalg.propagation.schedule import Schedule
from qutip_fcs._models.liouvillian import trace_defect
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

# Hermiticity is kept to this share of the largest entry, which allows for the fit of the signals.
_HERMITIAN = 1e-9
# It is looked at after these shares of the span, which miss the zeros of an ordinary drive.
_SHARES = np.array([0.2360679775, 0.6180339887, 0.8541019662])


class DrivenSystem:
    """The sum of `terms`, whose signals are those of `schedule`."""

    def __init__(self, terms: Expanded, schedule: Schedule, size: int) -> None:
        self._schedule, self._zero = schedule, sp.csr_array((size, size), dtype=complex)
        self._constant = sum((matrix for matrix, product in terms if not product), self._zero)
        self.varying = [(matrix, product) for matrix, product in terms if product]
        for snapshot in self.snapshots:
            _check(snapshot)

    @cached_property
    def _samples(self) -> tuple[Array, Array, Array]:
        """Gauss's weights over the span, and there the coefficients and their slopes, by term."""
        schedule, widths = self._schedule, np.diff(self._schedule.edges)
        nodes, weights = legendre.leggauss(2 * schedule.series.shape[2])
        series = np.moveaxis(schedule.series, (2, 1), (0, 1))
        values = chebyshev.chebval(nodes, series)
        slopes = chebyshev.chebval(nodes, chebyshev.chebder(series)) * 2 / widths[:, None]
        products, changes = [], []
        for own in ([*product] for _, product in self.varying):
            others = (np.delete(values[own], k, axis=0).prod(axis=0) for k in range(len(own)))
            products.append(values[own].prod(axis=0).ravel())
            changes.append(np.ravel(sum(map(np.multiply, slopes[own], others))))
        shares = np.outer(widths, weights).ravel() / (2 * widths.sum())
        return shares, np.array(products), np.array(changes)

    def _drive(self, coefficients: Array) -> sp.csr_array:
        terms = zip(coefficients, self.varying, strict=True)
        return sum((c * matrix for c, (matrix, _) in terms), self._zero)

    @cached_property
    def mean_drive(self) -> sp.csr_array:
        """The mean over time of the terms that vary."""
        return self._drive(self._samples[1] @ self._samples[0]) if self.varying else self._zero

    @property
    def mean(self) -> sp.csr_array:
        return sp.csr_array(self._constant + self.mean_drive)

    @cached_property
    def snapshots(self) -> list[sp.csr_array]:
        """The Liouvillian at a few times, among them those at which each term is at an extreme."""
        if not self.varying:
            return [self._constant]
        shares, values, _ = self._samples
        spread = shares.cumsum().searchsorted(_SHARES)
        chosen = np.concatenate([spread, values.argmin(axis=1), values.argmax(axis=1)])
        distinct = np.unique(values[:, chosen], axis=1)
        return [sp.csr_array(self._constant + self._drive(column)) for column in distinct.T]

    @property
    def frequency(self) -> float:
        """The root mean square frequency of the fastest term, which gives the levels sidebands."""
        if not self.varying:
            return 0.0
        shares, values, slopes = self._samples
        variances = (values - (values @ shares)[:, None]) ** 2 @ shares
        moving = variances > 0
        return float(np.sqrt((slopes**2 @ shares)[moving] / variances[moving]).max(initial=0.0))


def _check(liouvillian: sp.csr_array) -> None:
    dimension, entries = math.isqrt(liouvillian.shape[0]), Entries.of(liouvillian)
    if not len(entries.values):
        return
    trace_defect(entries, dimension)
    swap = np.arange(dimension**2).reshape(dimension, dimension).T.ravel()
    defect = abs(liouvillian[swap][:, swap].conj() - liouvillian).max()
    if defect > _HERMITIAN * entries.largest():
        raise ModelError(
            "The system of a HEOMSolver must have a Hermitian Hamiltonian at all times, got a "
            f"non-Hermitian part of size {defect / 2:.2g}. Give each term of a drive with its "
            "adjoint, and the conjugate coefficient."
        )
