"""A Lindblad model that may depend on time, in any form that `mesolve` takes."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import qutip
import scipy.sparse as sp

from qutip_fcs._inputs.coefficients import pulses
from qutip_fcs._inputs.coefficients.varying import as_sparse, read_varying
from qutip_fcs._inputs.current import Channel, Current, channels, is_jump
from qutip_fcs._inputs.matrices import Entries, describe, read
from qutip_fcs._inputs.options import check_args
from qutip_fcs._inputs.process import Process
from qutip_fcs._models.counted import Counted
from qutip_fcs._models.generators import Generators
from qutip_fcs._models.liouvillian import LiouvillianModel
from qutip_fcs._models.protocol import Model
from qutip_fcs._models.sector.layout import Layout
from qutip_fcs._models.system import read_model
from qutip_fcs._models.varying import Varying
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError, collected_warnings, warn
from qutip_fcs._support.qutip_settings import core_settings

#: The shares of the span at which a model is checked. They are irrational, so as to miss the zeros
#: and the edges of a drive.
FRACTIONS = (np.arange(1, 6) * 0.6180339887498949) % 1
# QuTiP merges terms that are equal to within its tolerances, whatever their units.
_EXACT = {"atol": 0.0, "rtol": 1e-12}
# The model is also checked at the centres of about this many of its pulses.
_CHECKED_PULSES = 8


class DrivenModel(Model):
    """Operators over the span of `times`, which is also the grid of bare arrays of coefficients.

    Read and use it with QuTiP's tidy-up off, as QuTiP builds some terms only on evaluating them.
    """

    name = "a Hamiltonian with `c_ops`, or a Liouvillian"

    def __init__(self, H: Any, c_ops: Any, args: Any, times: Array) -> None:
        check_args(args)
        c_ops = [] if c_ops is None else [c_ops] if is_jump(c_ops) else c_ops
        if not isinstance(c_ops, list | tuple):
            raise ModelError(
                f"`c_ops` must be a list of collapse operators, got {describe(c_ops)}."
            )
        self._given_c_ops = list(c_ops)
        self._times, self.span = times, (float(times[0]), float(times[-1]))
        with core_settings(**_EXACT):
            self.system = read_varying(H, "H", None, args, times)
            dims = self.system._dims[0]
            self.space = dims.oper[0] if self.system.issuper else dims
            self._read = partial(read_varying, space=self.space, args=args, times=times)
            self.c_ops = [self._read(c, f"c_ops[{k}]") for k, c in enumerate(c_ops)]
        self.dimension = int(self.space.size)
        #: These two grow by the jumps of each current that is read.
        self.operators = [self.system, *self.c_ops]
        self.features = pulses.find_features(self.operators, times)

    @property
    def is_constant(self) -> bool:
        return all(operator.isconstant for operator in self.operators)

    def sample_times(self) -> Array:
        start, end = self.span
        centres = self.features.pulses.mean(axis=1)
        fractions = FRACTIONS[: 1 if self.is_constant else None]
        some = centres[:: max(len(centres) // _CHECKED_PULSES, 1)]
        return np.concatenate([start + (end - start) * fractions, some])

    def frozen(self, t: float) -> Model:
        """Return the constant model with the operators of time t, which checks them."""
        c_ops = [c(t) for c in self.c_ops]
        # The dissipation may be off at this time. The identity does nothing, and keeps the model
        # from being refused for that.
        if c_ops and not self.is_constant:
            off = not any(len(read(c, "c_ops").entries.values) for c in c_ops)
            c_ops = [qutip.qeye(self.space)] if off else c_ops
        return read_model(self.system(t), c_ops)

    def _checked(self, channels_at: Callable[[float], list[Channel]]) -> list[Counted]:
        """Check the model and a current at each sample time, and return the terms at the first."""
        for operator in (self.system, *self.c_ops):
            read(operator(self.span[0]), "H" if operator is self.system else "c_ops")
        with collected_warnings() as caught:
            found = [self.frozen(t).counted(channels_at(t)) for t in self.sample_times().tolist()]
        for warning in caught[:1]:
            warn(*warning)
        return found[0]

    def _counted(self, channels: list[Channel]) -> list[Counted]:
        pairs = [(c.operand.entries.sparse(), c.weight) for c in channels]
        current = Current(pairs, efficiency=[c.efficiency for c in channels])
        current.phase = 0.0 if channels[0].homodyne else None
        return self.read_current(current)

    def as_given(self, current: Any) -> Any:
        """In list format, [A, [B, f]] is one operator if `c_ops` says so, and else two jumps."""
        return [(current, 1.0)] if any(current is c for c in self._given_c_ops) else current

    def read_current(self, current: Current) -> list[Counted]:
        """Return the counting terms, each as a superoperator that may depend on time."""
        for process in (jump for jump in current.jumps if isinstance(jump, Process)):
            self.counted(channels(Current([process])))
        with core_settings(**_EXACT):
            jumps = [self._read(jump, "current") for jump in current.jumps]
        self.operators += jumps
        self.features = self.features.joined(pulses.find_features(jumps, self._times))

        def channels_at(t: float) -> list[Channel]:
            frozen = Current([jump(t) for jump in jumps], current.weights, current.efficiency)
            frozen.phase = current.phase
            return channels(frozen)

        self._checked(channels_at)
        with core_settings(**_EXACT):
            return self._counting_terms(list(map(as_sparse, jumps)), current)

    def _counting_terms(self, jumps: list[qutip.QobjEvo], current: Current) -> list[Counted]:
        if current.phase is not None:
            c = jumps[0] * np.exp(-1j * current.phase)
            signal = Varying(qutip.spre(c) + qutip.spost(c.dag()), *self.span)
            return [Counted([], 1.0, float(current.efficiency[0]), homodyne=True, varying=signal)]
        groups: dict[tuple[float, float], list[qutip.QobjEvo]] = {}
        for jump, *key in zip(jumps, current.weights, current.efficiency, strict=True):
            if all(key):
                gain = jump if jump.issuper else qutip.sprepost(jump, jump.dag())
                groups.setdefault((float(key[0]), float(key[1])), []).append(gain)
        return [
            Counted([], *key, varying=Varying(sum(gains[1:], gains[0]), *self.span))
            for key, gains in groups.items()
        ]

    def liouvillian(self, *, with_hamiltonian: bool = True) -> qutip.QobjEvo:
        with core_settings(**_EXACT):
            if self.system.issuper:
                return as_sparse(self.system)
            c_ops = map(as_sparse, self.c_ops)
            terms = [c if c.issuper else qutip.lindblad_dissipator(c) for c in c_ops]
            terms += [qutip.liouvillian(as_sparse(self.system))] if with_hamiltonian else []
            total = sum(terms[1:], terms[0])
            total.compress()
        return total

    def generators(
        self,
        start: Entries | None,
        counted: Sequence[Counted],
        extra: Sequence[Entries],
        known: Layout | None = None,
    ) -> Generators:
        d = self.dimension
        whole = Varying(self.liouvillian(), *self.span).expansion().mapped(_trace_preserving)
        parts = [whole, *(group.varying.expansion() for group in counted if group.varying)]
        matrices = [m for part in parts for m in (part.constant, *(m for m, _ in part.terms))]
        steps = Counted(list(map(Entries.of, matrices)), 1.0, 1.0)
        if any(part.remainder for part in parts):
            extra = [Entries.of(np.ones((d, d)))]
        constant = _ConstantPart(Entries.of(whole.constant), d)
        found = constant.generators(start, [*counted, steps], extra)
        varying = whole.varying_part()
        return found._replace(varying=varying and varying.mapped(found.of_superoperator))

    def matrices(self) -> list[Entries]:
        return self._samples

    @cached_property
    def _samples(self) -> list[Entries]:
        operators = [Varying(operator, *self.span) for operator in (self.system, *self.c_ops)]
        return [Entries.of(np.diag(self.span)), *(m for one in operators for m in one.samples)]


def _trace_preserving(superoperator: sp.csr_array) -> sp.csr_array:
    """Return each column's leak of trace to a population. The leaks of all terms add up to zero."""
    d = math.isqrt(superoperator.shape[0])
    leaks = np.asarray(superoperator[:: d + 1].sum(axis=0)).ravel()
    (columns,) = leaks.nonzero()
    first, second = np.divmod(columns, d)
    # Half goes to each of a coherence's two states, which keeps the map Hermiticity preserving.
    index = np.concatenate([first, second]) * (d + 1), np.tile(columns, 2)
    returned = sp.csr_array((np.tile(leaks[columns] / 2, 2), index), shape=superoperator.shape)
    return sp.csr_array(superoperator - returned)


class _ConstantPart(LiouvillianModel):
    """It is no model by itself, and may have no dissipation, so it is not checked."""

    def __init__(self, liouvillian: Entries, dimension: int) -> None:
        self.liouvillian, self.dimension, self.uncertainty = liouvillian, dimension, EPS
