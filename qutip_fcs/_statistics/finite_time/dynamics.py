"""What the time-dependent statistics need of a model, and their equation of motion."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from qutip_fcs._linalg.operators.operator import norm
from qutip_fcs._support.arrays import Array

Progress = Callable[[str, float], None]

# Progress is reported in steps of this share of the span.
_PROGRESS_STEP = 0.05
# A stray trace decays at this share of the generator's norm, so that it adds no stiffness.
_TRACE_DAMPING = 0.1


class Detection(Protocol):
    @property
    def action(self) -> Callable[[float, Array], Array]: ...
    @property
    def weight(self) -> float: ...
    @property
    def efficiency(self) -> float: ...
    @property
    def homodyne(self) -> bool: ...


class Dynamics(Protocol):
    """Its actions take a time, and flat, complex states as the rows of an array."""

    #: The number of populations, and of all the entries of a state.
    dimension: int
    size: int
    #: Where the populations are.
    diagonal: slice
    constant: bool

    @property
    def generator(self) -> Callable[[float, Array], Array]: ...
    @property
    def detections(self) -> Sequence[Detection]: ...

    def integrate(
        self,
        derivative: Callable[[float, Array], Array],
        y: Array,
        times: Array,
        rtol: float,
        atol: float,
        *,
        states: int,
    ) -> Iterator[Array]: ...
    def pack(self, state: Array) -> Array: ...
    def unpack(self, x: Array) -> Array: ...
    def hamiltonian_and_jumps(self, t: float) -> tuple[Array, list[Array]] | None: ...
    def hamiltonian_times(self, t: float, kets: Array) -> Array: ...


def reporting(
    derivative: Callable[[float, Array], Array], times: Array, progress: Progress, stage: str
) -> Callable[[float, Array], Array]:
    """Return the same derivative, which also says how far the integrator has come."""
    start, span, shown = float(times[0]), float(times[-1] - times[0]), 0.0

    def reported(t: float, y: Array) -> Array:
        nonlocal shown
        if shown + _PROGRESS_STEP <= (t - start) / span < 1:
            shown = (t - start) / span
            progress(stage, shown)
        return derivative(t, y)

    return reported


class CumulantEquation:
    """The recursion of `recursion`, as a differential equation.

    With rho(s, t) the tilted state normalised to trace 1, and K(s, t) the generating function,
    d rho / dt = L(s) rho - rho dK / dt. Its derivatives at s = 0 stay bounded, so the cumulants
    come out directly, and never as small differences of large moments. Counts are in `unit`.
    """

    def __init__(self, dynamics: Dynamics, order: int, kind: str = "ordinary") -> None:
        self._dynamics, self.order = dynamics, order
        weights = [abs(d.weight) for d in dynamics.detections if kind == "ordinary"]
        self.unit = max(weights, default=1.0)
        n, k = np.arange(1, order + 1)[:, None], np.arange(order)
        self._lags = np.maximum(n - k, 0)
        self._binomials = np.array(
            [[math.comb(a, b) * (b < a) for b in range(order)] for a in range(1, order + 1)], float
        )
        # An implicit integrator can take long steps only if a stray trace also decays.
        self._damping = 0.0
        if dynamics.constant:
            probe = np.random.default_rng(0).standard_normal((1, dynamics.size)) + 0j
            self._damping = _TRACE_DAMPING * norm(dynamics.generator(0.0, probe)) / norm(probe)
        self._terms = []
        self._white = np.zeros((order, order))
        for d in dynamics.detections:
            factors = d.efficiency * (d.weight / self.unit) ** self._lags
            if kind == "factorial":
                # These are the derivatives of (1 + z)^weight.
                factors = d.efficiency * np.cumprod([1.0, *(d.weight - k)])[self._lags]
            elif d.homodyne:
                factors = math.sqrt(d.efficiency) * (self._lags == 1)
                self._white = self._binomials * (self._lags == 2)
            self._terms.append((d.action, self._binomials * factors))

    def join(self, states: Array) -> Array:
        """Return the start of an integration, from the first `order` derivatives of rho."""
        return np.concatenate([states.ravel(), np.zeros(self.order)])

    def split(self, y: Array) -> tuple[Array, Array]:
        return y[: -self.order].reshape(self.order, -1), y[-self.order :].real

    def __call__(self, t: float, y: Array) -> Array:
        states, diagonal = self.split(y)[0], self._dynamics.diagonal
        # A trace that rounding leaves in one order would grow in the next ones as a power of time.
        traces = states[:, diagonal].sum(axis=1)
        traces[0] -= 1
        stray = traces[:, None] * states[0]
        states = states - stray
        gains = self._white @ states
        for action, factors in self._terms:
            gains = gains + factors @ action(t, states)
        rates = np.zeros(self.order + 1)
        rates[1:] = gains[:, diagonal].sum(axis=1).real
        change = self._dynamics.generator(t, states) - self._damping * stray
        change[1:] += gains[:-1] - (self._binomials * rates[self._lags])[:-1] @ states
        return np.concatenate([change.ravel(), rates[1:]])
