"""The two ways to add the counting field: as a series around zero, or at given values.

The states of either are an array [batch, lane, unknown]. A series has one batch, with a lane for
each derivative of the state. Fields have a batch for each, and any number of vectors in its lanes.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qutip_fcs._linalg.operators.operator import norm
from qutip_fcs._support.arrays import Array

from .dynamics import Detector, Dynamics


def _weights(dynamics: Dynamics, signals: Array, currents: int) -> Array:
    """Return the weights as [..., detector, current], given the signals on their last axis."""
    found = np.empty((*signals.shape[:-1], len(dynamics.detectors), currents))
    for d, detector in enumerate(dynamics.detectors):
        for c, (scale, product) in enumerate(detector.weights):
            found[..., d, c] = scale * signals[..., list(product)].prod(-1) if product else scale
    return found


@dataclass(frozen=True, eq=False)
class Series:
    """The derivatives with respect to the field of a dynamics with one current, up to `order`."""

    dynamics: Dynamics
    order: int
    #: "ordinary" or "factorial".
    kind: str = "ordinary"
    #: For how long it counts.
    duration: float = math.inf

    @cached_property
    def unit(self) -> float:
        """Counts are in this unit, so that their cumulants compare and no power overflows.

        It is the largest weight of a jump. A continuous current has a unit too, in which the terms
        of power 1 and 2 are alike, or about the width of its white noise if that is less.
        """
        if self.kind != "ordinary":
            return 1.0
        detectors, bounds = self.dynamics.detectors, self.dynamics.schedule.bounds.max(axis=0)
        weights, sizes = abs(_weights(self.dynamics, bounds, 1)[:, 0]), [0.0, 0.0, 0.0]
        for detector, weight in zip(detectors, weights.tolist(), strict=True):
            if detector.power == 0:
                sizes[0] = max(sizes[0], weight)
            elif detector.power <= 2:
                sizes[detector.power] += weight**detector.power * self._size(detector, bounds)
        if sizes[2] and (sizes[1] or self.duration < math.inf):
            alike = sizes[2] / sizes[1] if sizes[1] else math.inf
            return max(sizes[0], min(alike, math.sqrt(sizes[2] * self.duration)))
        return float(weights.max(initial=0.0)) or 1.0

    def _size(self, detector: Detector, bounds: Array) -> float:
        probe = np.cos(np.arange(self.dynamics.size) ** 2.0)
        sizes = (
            norm(t.operator.apply(probe)) * bounds[[*t.signals]].prod() for t in detector.terms
        )
        return float(abs(detector.strength) * sum(sizes) / norm(probe))

    def factors(self, signals: Array) -> Array:
        """Return the k-th derivative of each detector's f(z), as [..., detector, k], in `unit`.

        `signals` are values of the schedule, on their last axis. k runs from 0 to `order`.
        """
        weights = _weights(self.dynamics, signals, 1) / self.unit
        # The factorial cumulants take the derivatives of (1 + z)^weight.
        falling = np.arange(self.order) * (self.kind == "factorial")
        found = np.zeros((*weights.shape[:-1], self.order + 1))
        found[..., 1:] = np.cumprod(weights - falling, axis=-1)
        for d, detector in enumerate(self.dynamics.detectors):
            if power := detector.power:
                found[..., d, :] *= math.factorial(power) * (np.arange(self.order + 1) == power)
            found[..., d, :] *= detector.strength
        return found

    @cached_property
    def binomials(self) -> Array:
        """N over k, for both up to `order`."""
        orders = range(self.order + 1)
        return np.array([[math.comb(n, k) for k in orders] for n in orders], float)


@dataclass(frozen=True, eq=False)
class Fields:
    """The generating function, the mean of exp(fields @ counts), at each row of `fields`."""

    dynamics: Dynamics
    #: By field and current. They are imaginary.
    fields: Array

    def factors(self, signals: Array) -> Array:
        """Return each detector's f(z), as [..., detector, field]."""
        found = _weights(self.dynamics, signals, self.fields.shape[1]) @ self.fields.T
        for d, detector in enumerate(self.dynamics.detectors):
            z = found[..., d, :]
            z[:] = detector.strength * (z**detector.power if detector.power else np.expm1(z))
        return np.asarray(found)


Tilt = Series | Fields
