"""Runs an equation of our own through one of QuTiP's integrators."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import qutip
from qutip.solver.integrator import IntegratorException

from .._errors import ConvergenceError
from .._typing import Array
from .pulses import Segment

Derivative = Callable[[float, Array], Array]


def integrators() -> dict[str, Any]:
    """Return QuTiP's integrators that need nothing of an equation but its right-hand side."""
    known = qutip.MESolver.avail_integrators().items()
    return {
        name: kind for name, kind in known if kind.supports_blackbox and kind.support_time_dependant
    }


class _Equation(qutip.QobjEvo):
    """Any right-hand side, in the form that the integrators call."""

    def __init__(self, derivative: Derivative, size: int) -> None:
        super().__init__(qutip.qzero(size, dtype="dia"))
        self._derivative = derivative

    def matmul_data(self, t: float, state: Any, out: Any = None, scale: complex = 1) -> Any:
        change = self._derivative(t, state.as_ndarray().ravel())
        if out is None:
            return qutip.data.Dense(scale * change[:, None], copy=False)
        out.as_ndarray()[:, 0] += scale * change
        return out


def integrate(
    derivative: Derivative,
    y: Array,
    times: Array,
    segments: Sequence[Segment],
    options: Mapping[str, Any],
) -> Iterator[Array]:
    """Yield the complex vector y at each of the rising times, the first of which is its own."""
    kind = integrators()[options["method"]]
    equation, now, pending = _Equation(derivative, len(y)), float(times[0]), list(times[::-1])
    while pending and pending[-1] <= now:
        pending.pop()
        yield y
    for end, max_step in segments:
        if end <= now or not pending:
            continue
        limit = min(max_step, options.get("max_step") or np.inf)
        # A step beyond the segment, interpolated back, could sample a pulse that it never checked.
        settings = {**options, "max_step": limit if limit < np.inf else 0, "interpolate": False}
        integrator = kind(
            equation, {key: settings[key] for key in kind.integrator_options if key in settings}
        )
        integrator.set_state(now, qutip.data.Dense(y[:, None]))
        while pending and now < end:
            target = min(float(pending[-1]), end)
            if target - now > 4e-16 * abs(target):
                y = _advance(integrator, target)
            now = target
            while pending and pending[-1] <= now:
                pending.pop()
                yield y


def _advance(integrator: Any, time: float) -> Array:
    try:
        with warnings.catch_warnings():
            # SciPy warns of a failure that QuTiP then raises.
            warnings.filterwarnings("ignore", "(lsoda|_?zvode|dop853):", UserWarning)
            y = integrator.integrate(time)[1].to_array().ravel()
        failure = "" if np.isfinite(y).all() else "the state is not finite"
    except IntegratorException as error:
        failure = str(error)
    if failure:
        raise ConvergenceError(
            f"The integration to t = {time:g} failed: {failure}. Check that the coefficients stay "
            'finite; for a stiff model set the option method="bdf" or "lsoda".'
        )
    return np.asarray(y)
