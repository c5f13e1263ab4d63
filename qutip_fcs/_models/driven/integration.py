"""Runs an equation of our own through one of QuTiP's integrators."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import qutip
from qutip.solver.integrator import IntegratorException

from qutip_fcs._inputs.coefficients.pulses import Segment, resolution
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ConvergenceError

from .scipy_ode import fail_cleanly

Derivative = Callable[[float, Array], Array]

# Evaluations within rounding of one time, after which an integrator counts as stuck.
_MOST_TRIES = 200
# To be stuck again within this many roundings of the time is no second switch, but a failure.
_STUCK_AGAIN = 1e4
# The span is about 2 to this power in the integrators' unit, far above their least step.
_SPAN_BITS = 24


def _takes_a_function(kind: Any) -> bool:
    """Tell whether an integrator calls ``derivative(t, state)``; those of QuTiP 5.3 do not."""
    return getattr(kind, "rhs_format", None) == "callable"


def _takes_an_operator(kind: Any) -> bool:
    return (
        not hasattr(kind, "rhs_format") and kind.supports_blackbox and kind.support_time_dependant
    )


def integrators() -> dict[str, Any]:
    """Return QuTiP's integrators that need nothing of an equation but its right-hand side."""
    known = qutip.MESolver.avail_integrators().items()
    return {
        name: kind for name, kind in known if _takes_a_function(kind) or _takes_an_operator(kind)
    }


class _Stuck(Exception):
    """The steps have shrunk to nothing, at a switch that sampling did not find."""


class _Equation(qutip.QobjEvo):
    """Any right-hand side between two times, in the form that the integrators call."""

    def __init__(
        self, derivative: Derivative, size: int, start: float, end: float, span: float
    ) -> None:
        super().__init__(qutip.qzero(size, dtype="dia"))
        self._derivative, self._span = derivative, span
        #: The integrators' unit of time: they have a fixed least step. A power of 2 rounds nothing.
        self.unit = 2.0 ** (math.frexp(span)[1] - _SPAN_BITS)
        # At either end, a coefficient that switches there must keep its value from inside.
        self._first, self._last = start + resolution(start, span), end - resolution(end, span)
        self._anchor, self._latest, self._tries = start, start, 0

    def _watch(self, t: float, y: Array) -> None:
        reach = 4 * resolution(t, self._span)
        if abs(t - self._anchor) > reach:
            self._anchor, self._tries = t, 0
        self._tries += t != self._latest
        self._latest = t
        if self._tries > _MOST_TRIES:
            raise _Stuck(t + 2 * reach, y.copy())

    def matmul_data(self, t: float, state: Any, out: Any = None, scale: complex = 1) -> Any:
        t, y = t * self.unit, state.as_ndarray().ravel()
        self._watch(t, y)
        change = self._derivative(min(max(t, self._first), self._last), y) * (scale * self.unit)
        if out is None:
            return qutip.data.Dense(change[:, None], copy=False)
        out.as_ndarray()[:, 0] += change
        return out


def _started(equation: _Equation, now: float, y: Array, max_step: float, options: Any) -> Any:
    kind, limit = integrators()[options["method"]], min(max_step, options.get("max_step") or np.inf)
    # A step beyond the segment, interpolated back, could sample a pulse that it never checked.
    settings = {**options, "interpolate": False}
    settings["max_step"] = limit / equation.unit if limit < np.inf else 0
    integrator = kind(
        equation.matmul_data if _takes_a_function(kind) else equation,
        {key: settings[key] for key in kind.integrator_options if key in settings},
    )
    fail_cleanly(integrator)
    integrator.set_state(now / equation.unit, qutip.data.Dense(y[:, None]))
    return integrator


def integrate(
    derivative: Derivative,
    y: Array,
    times: Array,
    segments: Sequence[Segment],
    options: Mapping[str, Any],
) -> Iterator[Array]:
    """Yield the complex vector y at each of the rising times, the first of which is its own."""
    now, span = float(times[0]), segments[-1].end - float(times[0])
    ahead, integrator, stuck_at = list(segments[::-1]), None, -np.inf
    for time in times.tolist():
        while time - now > resolution(time, span):
            end, max_step = ahead[-1]
            if end - now <= resolution(end, span) and len(ahead) > 1:
                ahead.pop()
                integrator = None
                continue
            if integrator is None:
                equation = _Equation(derivative, len(y), now, end, span)
                integrator = _started(equation, now, y, max_step, options)
            try:
                now = min(time, end) if len(ahead) > 1 else time
                y = _advance(integrator, now, equation.unit)
            except _Stuck as stuck:
                (now, y), integrator = stuck.args, None
                if now - stuck_at < _STUCK_AGAIN * resolution(now, span):
                    raise _failed(now, "its steps shrank to nothing") from None
                stuck_at = now
        yield y


def _failed(time: float, cause: str) -> ConvergenceError:
    return ConvergenceError(
        f"The integration to t = {time:g} failed: {cause}. Check that the coefficients stay "
        'finite; for a stiff model set the option method="bdf" or "lsoda".'
    )


def _advance(integrator: Any, time: float, unit: float) -> Array:
    try:
        y = integrator.integrate(time / unit)[1].to_array().ravel()
    except IntegratorException as error:
        raise _failed(time, str(error)) from error
    if not np.isfinite(y).all():
        raise _failed(time, "the state is not finite")
    return np.asarray(y)
