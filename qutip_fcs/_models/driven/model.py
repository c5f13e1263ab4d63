"""A time-dependent Lindblad model, in any form that `mesolve` takes."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import qutip
import scipy.sparse as sp

from qutip_fcs._inputs.coefficients import pulses
from qutip_fcs._inputs.coefficients.varying import as_sparse, read_varying
from qutip_fcs._inputs.current import Current, channels, is_jump
from qutip_fcs._inputs.matrices import Entries, describe, qobj_matrix, read, read_state
from qutip_fcs._models.sector.layout import Layout
from qutip_fcs._models.system import read_model
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError, collected_warnings, warn
from qutip_fcs._support.qutip_settings import core_settings

from .frame import Frame, fast_energies
from .integration import Derivative, integrate
from .scipy_ode import reserved

#: Takes a time and column-stacked states, one in each row.
Action = Callable[[float, Array], Array]

# Irrational, so as to miss the zeros and the edges of a drive.
_FRACTIONS = (np.arange(1, 6) * 0.6180339887498949) % 1
# QuTiP merges terms that are equal to within its tolerances, whatever their units.
_EXACT = {"atol": 0.0, "rtol": 1e-12}


class Detection(NamedTuple):
    action: Action
    weight: float
    efficiency: float
    homodyne: bool


def _acting(superoperator: qutip.QobjEvo, t: float, states: Array) -> Array:
    stacked = qutip.data.Dense(np.ascontiguousarray(states).T, copy=False)
    return np.asarray(superoperator.matmul_data(t, stacked).as_ndarray().T)


def _gain(jump: qutip.QobjEvo) -> qutip.QobjEvo:
    return jump if jump.issuper else qutip.sprepost(jump, jump.dag())


def _with_dense_commutator(H: qutip.QobjEvo, rest: Action, t: float, states: Array) -> Array:
    """Add -i[H, X]: as a superoperator, a dense H would have the cube of its size in entries."""
    h = H(t).full().T
    transposed = states.reshape(len(states), *h.shape)
    return np.asarray(
        rest(t, states) - 1j * (transposed @ h - h @ transposed).reshape(states.shape)
    )


class DrivenModel:
    """The generator and the counting terms, checked at sample times of the span `times`."""

    def __init__(
        self,
        H: Any,
        c_ops: Any,
        current: Current,
        args: Any,
        times: Array,
        options: Mapping[str, Any],
    ) -> None:
        if args is not None and not isinstance(args, Mapping):
            raise ModelError(f"`args` must be a dict, got {describe(args)}.")
        c_ops = [] if c_ops is None else [c_ops] if is_jump(c_ops) else c_ops
        if not isinstance(c_ops, list | tuple):
            raise ModelError(
                f"`c_ops` must be a list of collapse operators, got {describe(c_ops)}."
            )
        self._options, self._span = options, (float(times[0]), float(times[-1]))
        with core_settings(**_EXACT):
            self._system = read_varying(H, "H", None, args, times)
            dims = self._system._dims[0]
            self.space = dims.oper[0] if self._system.issuper else dims
            convert = partial(read_varying, space=self.space, args=args, times=times)
            self._c_ops = [convert(c, f"c_ops[{k}]") for k, c in enumerate(c_ops)]
            self._jumps = [convert(jump, "current") for jump in current.jumps]
        self.dimension = int(self.space.size)
        self._operators = [self._system, *self._c_ops, *self._jumps]
        self.constant = all(operator.isconstant for operator in self._operators)
        self._features = pulses.find_features(self._operators, times)
        self._check(current)
        with core_settings(**_EXACT):
            self.generator = self._generator()
            self.detections = self._detections(current)

    def _sample_times(self) -> Array:
        start, end = self._span
        centres = self._features.pulses.mean(axis=1)
        some = centres[:: max(len(centres) // 8, 1)]
        return np.concatenate(
            [start + (end - start) * _FRACTIONS[: 1 if self.constant else None], some]
        )

    def _check(self, current: Current) -> None:
        """Put the model, frozen at each sample time, through the checks of a constant one."""
        for operator in (self._system, *self._c_ops):
            read(operator(self._span[0]), "H" if operator is self._system else "c_ops")
        with collected_warnings() as caught:
            for t in self._sample_times():
                c_ops, jumps = ([op(t) for op in ops] for ops in (self._c_ops, self._jumps))
                if c_ops and not self.constant:
                    # The dissipation may be off at this time. The identity does nothing, and
                    # keeps the model from being refused for that.
                    off = not any(len(read(c, "c_ops").entries.values) for c in c_ops)
                    c_ops = [qutip.qeye(self.space)] if off else c_ops
                frozen = Current(jumps, current.weights, current.efficiency)
                frozen.phase = current.phase
                read_model(self._system(t), c_ops).counted(channels(frozen))
        for warning in caught[:1]:
            warn(*warning)

    def _generator(self) -> Action:
        H, d = self._system, self.dimension
        c_ops = [as_sparse(c) for c in self._c_ops]
        filled = len(Entries.of(qobj_matrix(H(float(self._sample_times()[0])))).values)
        if H.issuper:
            return partial(_acting, as_sparse(H))
        terms = [c if c.issuper else qutip.lindblad_dissipator(c) for c in c_ops]
        dense = d >= 20 and filled >= 0.15 * d * d
        terms += [] if dense else [qutip.liouvillian(as_sparse(H))]
        total = sum(terms[1:], terms[0])
        total.compress()
        action = partial(_acting, total)
        return partial(_with_dense_commutator, H, action) if dense else action

    def _detections(self, current: Current) -> list[Detection]:
        jumps = [as_sparse(jump) for jump in self._jumps]
        if current.phase is not None:
            c = jumps[0] * np.exp(-1j * current.phase)
            action = partial(_acting, qutip.spre(c) + qutip.spost(c.dag()))
            return [Detection(action, 1.0, float(current.efficiency[0]), homodyne=True)]
        groups: dict[tuple[float, float], list[qutip.QobjEvo]] = {}
        for jump, *key in zip(jumps, current.weights, current.efficiency, strict=True):
            if all(key):
                groups.setdefault((float(key[0]), float(key[1])), []).append(_gain(jump))
        return [
            Detection(partial(_acting, sum(gains[1:], gains[0])), *key, homodyne=False)
            for key, gains in groups.items()
        ]

    def read_state(self, rho0: Any) -> Array:
        """Return an initial state, column-stacked."""
        raw = self.space.as_list() == [self.dimension] and not hasattr(self.space, "idx2state")
        matrix = read_state(rho0, "rho0", self.dimension, None if raw else self.space)
        matrix = matrix.toarray() if sp.issparse(matrix) else matrix
        least = np.linalg.eigvalsh(matrix).min()
        if abs(matrix - matrix.conj().T).max() > 1e-9 or least < -1e-7:
            raise ModelError(
                f"`rho0` must be a ket, or a Hermitian matrix with no negative eigenvalue, got "
                f"{describe(rho0)} whose least eigenvalue is {least:.2g}."
            )
        return np.asarray(matrix.ravel(order="F"))

    def write_state(self, stacked: Array) -> qutip.Qobj:
        matrix = stacked.reshape((self.dimension,) * 2, order="F")
        return qutip.Qobj(matrix, dims=[self.space, self.space])

    @cached_property
    def _layout(self) -> Layout:
        return Layout(
            self.dimension, np.arange(self.dimension), *np.triu_indices(self.dimension, 1)
        )

    def pack(self, stacked: Array) -> Array:
        """Return a Hermitian state as a real vector, with its populations first."""
        return self._layout.pack(stacked.reshape((self.dimension,) * 2, order="F"))

    def unpack(self, x: Array) -> Array:
        return np.asarray(self._layout.unpack(x).ravel(order="F"))

    def hamiltonian_and_jumps(self, t: float) -> tuple[Array, list[Array]] | None:
        """Return them as dense matrices, unless the model has superoperators."""
        if any(operator.issuper for operator in (self._system, *self._c_ops)):
            return None
        return self._system(t).full(), [c(t).full() for c in self._c_ops]

    def hamiltonian_times(self, t: float, kets: Array) -> Array:
        """Multiply each row of `kets` by the Hamiltonian."""
        return _acting(self._system, t, kets)

    def reserved_integrator(self) -> AbstractContextManager[Any]:
        """Return the context in which to call `integrate` and to read what it yields."""
        return reserved(self._options.get("method", self._default_method(self.dimension**2)))

    def _default_method(self, size: int) -> str:
        # LSODA turns implicit when a long run becomes stiff, at the price of a dense Jacobian.
        return "lsoda" if self.constant and size <= 400 else "vern7"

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
        """Yield y, which starts with `states` density matrices, at times within the span."""
        whole = [pulses.Segment(self._span[1], np.inf)]
        segments = whole if self.constant else pulses.segments(self._features, *self._span)
        default = self._default_method(len(y))
        options = {"method": default, "nsteps": 10**9, "rtol": rtol, "atol": atol, **self._options}
        if self._energies is None or not states:
            return integrate(derivative, y, times, segments, options)
        frame = Frame(self._energies, states, float(times[0]))
        path = integrate(partial(frame.derivative, derivative), y, times, segments, options)
        return map(frame.to_lab, times, path)

    @cached_property
    def _energies(self) -> Array | None:
        # A constant model comes to rest in the lab frame, which allows the longest steps of all.
        if self._system.issuper or self.constant:
            return None
        return fast_energies([read(self._system(t), "H").entries for t in self._sample_times()])

    def check_period(self) -> None:
        """Refuse a model that does not repeat after its span, which starts at 0."""
        period, defined = self._span[1], pulses.last_defined(self._operators)
        starts = np.append(self._sample_times(), period * (np.arange(1, 24) * 2**0.5 % 1))
        starts = starts[starts + period <= defined]
        if defined < period * (1 - 1e-9):
            raise ModelError(
                f"`H` must be defined up to `T` = {period:g}, got times up to {defined:g}."
            )
        parts = np.random.default_rng(0).standard_normal((2, 1, self.dimension**2))
        probe = parts[0] + 1j * parts[1]
        for action in (self.generator, *(detection.action for detection in self.detections)):
            images = [action(t, probe) for t in (*period * _FRACTIONS, *starts)]
            varying = max(float(np.linalg.norm(image - images[0])) for image in images)
            allowed = 1e-7 * varying + 1e-12 * float(np.linalg.norm(images[0]))
            for t, image in zip(starts, images[len(_FRACTIONS) :], strict=True):
                if (gap := float(np.linalg.norm(action(t + period, probe) - image))) > allowed:
                    raise ModelError(
                        f"`H`, `c_ops` and `current` must have the period `T` = {period:g}, but "
                        f"at t = {t:.3g} and t + T they differ by {gap / max(varying, gap):.1g} "
                        "of the drive. For an angular frequency w, T = 2 pi / w."
                    )
