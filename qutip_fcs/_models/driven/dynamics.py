"""What the finite-time statistics integrate: the part that both forms of the state share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from qutip_fcs._inputs.coefficients import pulses
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

from .integration import Derivative, integrate
from .model import FRACTIONS, DrivenModel
from .scipy_ode import reserved

#: Takes a time and states, one in each row.
Action = Callable[[float, Array], Array]

# LSODA turns implicit when a long run becomes stiff. Up to this size its dense Jacobian is cheap.
_LARGEST_FOR_LSODA = 400
# No limit: a stuck integrator is noticed by its steps, not by their number.
_MOST_STEPS = 10**9
# More shares of a period at which to compare the model with itself one period later.
_MORE_FRACTIONS = np.arange(1, 24) * 2**0.5 % 1
# A grid of times may end this share short of the period, through rounding.
_GRID_ROUNDING = 1e-9
# A model repeats if it does so to this share of its drive, plus this share of all its terms. The
# first allows for a period that is given to eight digits, and the second for rounding.
_PERIOD_MISMATCH, _ROUNDING = 1e-7, 1e-12


class Detection(NamedTuple):
    action: Action
    weight: float
    efficiency: float
    homodyne: bool


class DrivenDynamics(ABC):
    """A model and one current, for `_statistics.finite_time.dynamics.Dynamics`."""

    dimension: int
    size: int
    diagonal: slice
    generator: Action
    detections: list[Detection]

    def __init__(self, model: DrivenModel, options: Mapping[str, Any]) -> None:
        self.model, self._options, self.constant = model, options, model.is_constant

    @abstractmethod
    def flatten(self, matrix: Any) -> Array:
        """Return a density matrix as a state to integrate."""

    @abstractmethod
    def unflatten(self, state: Array) -> Any:
        """Undo `flatten`."""

    @abstractmethod
    def pack(self, state: Array) -> Array:
        """Return a Hermitian state as a real vector, with its populations first."""

    @abstractmethod
    def unpack(self, x: Array) -> Array:
        """Undo `pack`."""

    def hamiltonian_and_jumps(self, t: float) -> tuple[Array, list[Array]] | None:
        """Return them as dense matrices, if the model has that form."""
        return None

    def hamiltonian_times(self, t: float, kets: Array) -> Array:
        """Multiply each row of `kets` by the Hamiltonian of `hamiltonian_and_jumps`."""
        raise NotImplementedError

    def reserved_integrator(self) -> AbstractContextManager[Any]:
        """Return the context in which to call `integrate` and to read what it yields."""
        return reserved(self._options.get("method", self._default_method(self.size)))

    def _default_method(self, size: int) -> str:
        return "lsoda" if self.constant and size <= _LARGEST_FOR_LSODA else "vern7"

    def integrate(
        self,
        derivative: Derivative,
        y: Array,
        times: Array,
        rtol: float,
        atol: float,
        *,
        states: int,
    ) -> Iterator[Array]:
        """Yield y, which starts with `states` states, at times within the span."""
        span = self.model.span
        whole = [pulses.Segment(span[1], np.inf)]
        segments = whole if self.constant else pulses.segments(self.model.features, *span)
        default = {"method": self._default_method(len(y)), "nsteps": _MOST_STEPS}
        options = {**default, "rtol": rtol, "atol": atol, **self._options}
        return integrate(derivative, y, times, segments, options)

    def check_period(self, name: str) -> None:
        """Refuse a model that does not repeat after its span, which the argument `name` gave."""
        period, defined = self.model.span[1], pulses.last_defined(self.model.operators)
        starts = np.append(self.model.sample_times(), period * _MORE_FRACTIONS)
        starts = starts[starts + period <= defined]
        if defined < period * (1 - _GRID_ROUNDING):
            raise ModelError(
                f"`H` must be defined up to `{name}` = {period:g}, got times up to {defined:g}."
            )
        parts = np.random.default_rng(0).standard_normal((2, 1, self.size))
        probe = parts[0] + 1j * parts[1]
        for action in (self.generator, *(detection.action for detection in self.detections)):
            images = [action(t, probe) for t in (*period * FRACTIONS, *starts)]
            varying = max(float(np.linalg.norm(image - images[0])) for image in images)
            allowed = _PERIOD_MISMATCH * varying + _ROUNDING * float(np.linalg.norm(images[0]))
            for t, image in zip(starts, images[len(FRACTIONS) :], strict=True):
                if (gap := float(np.linalg.norm(action(t + period, probe) - image))) > allowed:
                    raise ModelError(
                        f"`H`, `c_ops` and `current` must have the period `{name}` = {period:g}, "
                        f"but at t = {t:.3g} and a period later they differ by "
                        f"{gap / max(varying, gap):.1g} of the drive. For an angular frequency w, "
                        "the period is 2 pi / w."
                    )
