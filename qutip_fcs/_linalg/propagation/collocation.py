"""One implicit step: the equations of Radau's collocation, solved as a band matrix.

The generator is taken at each node, so it may change at will within the step. Arrays are
[node, batch, lane, unknown], and hold the change since the start of the step.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs

from qutip_fcs._support.arrays import Array

from .entries import Entries
from .equation import source
from .radau import radau
from .run import Run
from .tilt import Series

#: Near this number of nodes the work for a given time is least, at tolerances around 1e-10.
NODES = 12


class Band(NamedTuple):
    """An order of the unknowns that keeps the entries near the diagonal."""

    #: The unknown at each position, and the position of each unknown.
    order: Array
    positions: Array
    #: The diagonals on either side, once each unknown stands for all its nodes.
    width: int

    @classmethod
    def of(cls, entries: Entries) -> "Band":
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        places = entries.rows.astype(np.int32), entries.columns.astype(np.int32)
        pattern = sp.csr_array((np.ones(len(places[0])), places), (entries.size,) * 2)
        order = reverse_cuthill_mckee(pattern)
        positions = order.argsort()
        distances = abs(positions[entries.rows] - positions[entries.columns])
        return cls(order, positions, NODES * int(distances.max(initial=1)))

    @property
    def stored(self) -> int:
        """The numbers that LAPACK keeps for one batch."""
        return NODES * len(self.order) * (3 * self.width + 1)


def _summing(targets: Array, size: int) -> sp.csr_array:
    """Return the matrix that adds each number to its target."""
    count = len(targets)
    return sp.csr_array((np.ones(count), (targets, np.arange(count))), (size, count))


def _summed(summing: sp.csr_array, numbers: Array) -> Array:
    flat = numbers.reshape(int(np.prod(numbers.shape[:-1])), -1)
    return np.asarray((summing @ flat.T).T.reshape(*numbers.shape[:-1], -1))


class Collocation:
    """What the steps of one run share."""

    def __init__(self, run: Run, band: Band) -> None:
        self.run, self.band, self.rule = run, band, radau(NODES)

    @cached_property
    def groups(self) -> Array:
        """The group of each entry."""
        entries = self.run.entries
        return np.arange(entries.groups).repeat(np.diff(entries.starts))

    @cached_property
    def into_rows(self) -> sp.csr_array:
        entries = self.run.entries
        return _summing(self.groups * entries.size + entries.rows, entries.groups * entries.size)

    @cached_property
    def into_band(self) -> tuple[sp.csr_array, Array, Array]:
        """What adds up the entries in one place, and the column and diagonal of each place."""
        entries, (_, positions, width) = self.run.entries, self.band
        keys = positions[entries.rows] * entries.size + positions[entries.columns]
        places, targets = np.unique(keys, return_inverse=True)
        rows, columns = np.divmod(places, entries.size)
        return _summing(targets, len(places)), columns, 2 * width + NODES * (rows - columns)


class Step:
    """The step of length `h` from `states`, for some batches. `improve` solves for `changes`."""

    def __init__(
        self, shared: Collocation, signals: Array, h: float, states: Array, batches: Array
    ) -> None:
        run, self._shared, self._states, self._h = shared.run, shared, states, h
        entries, self._series = run.entries, run.tilt if isinstance(run.tilt, Series) else None
        self._head = run.tilt.dynamics.populations
        self._values = entries.values * entries.coefficients(signals)[:, entries.products]
        self._factors = run.tilt.factors(signals)
        # By node, batch and group: what the generator takes of each. A series takes only its own.
        self._shares = np.zeros((NODES, len(states), entries.groups), states.dtype)
        self._shares[..., 0] = 1
        if self._series is None:
            self._shares[..., 1:] = self._factors[..., batches].transpose(0, 2, 1)
        self._largest = abs(states[:, 0, : self._head]).argmax(axis=1)
        self._solve = self._factorised()
        self.changes = np.zeros((NODES, *states.shape), states.dtype)
        #: By node: the cumulants since the start of the step. Fields have none.
        self.cumulants = np.zeros((NODES, self._series.order if self._series else 0))

    def _factorised(self) -> Callable[[Array], Array]:
        shared, (batches, _, size) = self._shared, self._states.shape
        (order, positions, width), nodes = shared.band, np.arange(NODES)
        summing, columns, diagonals = shared.into_band
        matrix = np.zeros((batches, size, NODES, 3 * width + 1), self._states.dtype)
        values = _summed(summing, self._values[:, None] * self._shares[..., shared.groups])
        matrix[:, columns, :, diagonals] = -values.T
        matrix[:, :, nodes, 2 * width + nodes[:, None] - nodes] += (
            shared.rule.derivative[0] / self._h
        )
        factorise, substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (matrix,))
        packed = matrix.reshape(-1, 3 * width + 1).T
        factors, pivots, _ = factorise(packed, width, width, overwrite_ab=True)

        def solve(right: Array) -> Array:
            stacked = right[..., order].transpose(2, 1, 3, 0).reshape(right.shape[2], -1)
            found = substitute(factors, width, width, stacked.T, pivots)[0]
            found = found.T.reshape(-1, batches, size, NODES).transpose(3, 1, 0, 2)
            return np.asarray(found[..., positions])

        return solve

    def _images(self, lanes: slice) -> Array:
        """Return each group's image of some lanes, as [node, batch, lane, group, unknown]."""
        states = self._states[:, lanes] + self.changes[:, :, lanes]
        products = self._values[:, None, None] * states[..., self._shared.run.entries.columns]
        return _summed(self._shared.into_rows, products).reshape(
            *states.shape[:3], -1, states.shape[3]
        )

    def _correct(self, lanes: slice, gain: Array | None = None) -> None:
        images, changes = self._images(lanes), self.changes[:, :, lanes]
        if gain is None:
            gain = np.einsum("nbg,nblgi->nbli", self._shares[..., 1:], images[..., 1:, :])
            leak = gain[..., : self._head].sum(axis=-1)
        else:
            leak = np.zeros(1)
        slopes = np.tensordot(self._shared.rule.derivative[0] / self._h, changes, 1)
        residual = images[..., 0, :] + gain - slopes
        # The generator conserves the trace. Its rounding does not, and a long step would show it.
        stray = leak - (slopes + residual)[..., : self._head].sum(axis=-1)
        residual[:, np.arange(len(self._states)), :, self._largest] += stray.transpose(1, 0, 2)
        changes += self._solve(residual)

    def improve(self) -> None:
        """Solve for what is left of the residual. A series goes from each lane to the next."""
        if (series := self._series) is None:
            self._correct(slice(None))
            return
        size = self._states.shape[2]
        images = np.zeros((NODES, len(series.dynamics.detectors), series.order, size))
        gain, rates = np.zeros((NODES, size)), np.zeros((NODES, series.order))
        for n in range(1, series.order + 1):
            self._correct(slice(n - 1, n), gain[:, None, None])
            images[:, :, n - 1] = self._images(slice(n - 1, n))[:, 0, 0, 1:]
            lanes = self._states[0, :n] + self.changes[:, 0, :n]
            gain, rates[:, n - 1] = source(
                series, self._factors, lanes, images[:, :, :n], rates[:, : n - 1]
            )
        self.cumulants = self._h * self._shared.rule.integral @ rates
