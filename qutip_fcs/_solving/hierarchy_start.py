"""Reads a hierarchy, its initial state and its currents for the finite-time calls."""

import time
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import qutip

from qutip_fcs._inputs.coefficients.drives import Drives, Named
from qutip_fcs._inputs.coefficients.varying import read_varying
from qutip_fcs._inputs.current import Current, without_functions
from qutip_fcs._inputs.matrices import Entries, read
from qutip_fcs._inputs.solvers import is_hierarchy, refuse_c_ops
from qutip_fcs._linalg.propagation.dynamics import Control
from qutip_fcs._linalg.propagation.propagate import Accuracy, evolved
from qutip_fcs._models.counted import Weighted
from qutip_fcs._models.driven.model import read_initial_state
from qutip_fcs._models.hierarchy.driven_system import DrivenSystem
from qutip_fcs._models.hierarchy.equations import Equations, check_tiers, copied_exponents
from qutip_fcs._models.hierarchy.in_time import HierarchyInTime, Started
from qutip_fcs._models.hierarchy.model import HierarchyModel
from qutip_fcs._models.hierarchy.tags import refuse_tags
from qutip_fcs._models.kind_in_time import Timed, timed_groups, weight_operators
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError, collected_warnings

from .driven import Given, listed
from .hierarchy_checks import HierarchyChecks
from .integration_options import Integration

# The state only weighs the system's transitions, so its mean is taken over this many intervals,
# and this roughly.
_INTERVALS, _ROUGH = 8, Accuracy(1e-4, 1e-6)


class HierarchyStart:
    """`model` has the system's mean Liouvillian, and `groups` the terms of all the currents."""

    def __init__(
        self,
        H: Any,
        rho0: Any,
        times: Array,
        c_ops: Any,
        current: Any,
        args: Any,
        options: Any,
        *,
        together: bool = False,
    ) -> None:
        self._began, self.times, self.span = time.perf_counter(), times, float(np.ptp(times))
        self.control, sampling, _ = Integration.of(options)
        system, c_ops, current, rho0, args = Given.of(H, c_ops, current, rho0, args)
        refuse_c_ops(system, c_ops)
        refuse_tags(current)
        (currents, self.names), drives = listed(current), Drives(times, sampling)
        drives.survey(
            Named(w, "weights") for w in weight_operators(currents, args, float(times[0]))
        )
        self.model, self._system = _read(system, args, times, drives)
        self._start = self._read_state(rho0)
        for jump in (jump for one in currents for jump in one.jumps):
            _refuse_varying(jump)
        self.groups = timed_groups(self.model, currents, drives, args, together=together)
        self._check_jumps_at_all_times(currents, together)
        self._schedule, self.count = drives.schedule(), len(currents)
        #: The options of the hierarchies that a result is only compared with.
        self.quiet = Control(self.control.rtol, max_step=self.control.max_step)

    def _read_state(self, rho0: Any) -> Any:
        from qutip.solver.heom import HierarchyADOsState

        if isinstance(rho0, HierarchyADOsState):
            raise ModelError(
                "`rho0` must be a state of the system alone, got one with auxiliary operators. The "
                "first measurement of a bath would change such a correlated state. Start earlier, "
                "from a state of the system, with a weight that is 0 until the counting begins."
            )
        return read_initial_state(rho0, self.model.dimension, self.model.space)

    def _check_jumps_at_all_times(self, currents: Sequence[Current], together: bool) -> None:
        """The mean of a dissipation that varies can hold a jump that it lacks at times."""
        if all(group.exchange for group, _ in self.groups) or not self._system.varying:
            return
        plain = list(map(without_functions, currents))
        for snapshot in self._system.snapshots:
            model = HierarchyModel(self.model.equations._replace(system=snapshot), self.model.baths)
            try:
                with collected_warnings():
                    _ = model.shared(plain) if together else list(map(model.read_current, plain))
            except ModelError as error:
                raise ModelError(
                    "`current` must count jumps that the system of the hierarchy has at all times, "
                    f"got one that it lacks at some. There: {error}"
                ) from error

    def of_current(self, which: int) -> list[Timed]:
        return [(group, (own[which],)) for group, own in self.groups if own[which].scale]

    def at_largest(self, groups: Sequence[Timed]) -> list[Weighted]:
        """Give each weight that depends on time its largest size."""
        bounds = self._schedule.bounds.max(axis=0)
        return [
            (group, tuple(w.scale * float(bounds[[*w.signals]].prod()) for w in weights))
            for group, weights in groups
        ]

    def in_time(self, equations: Equations) -> HierarchyInTime:
        """Return the user's hierarchy, or a neighbour."""
        return HierarchyInTime(equations, self._system, self._schedule, self._start)

    @property
    def frequency(self) -> float:
        """How far from its own energies the drive, or a short span, takes the system."""
        return max(self._system.frequency, 1 / self.span)

    def checks(self, started: Started) -> HierarchyChecks:
        """Return the checks of the baths, as the system sees them over the whole span."""
        edges, states = np.linspace(*self._schedule.span, _INTERVALS + 1), [started.state]
        for start, end in pairwise(edges):
            (state,) = evolved(started.dynamics, states[-1][None], start, end, _ROUGH, self.quiet)
            states.append(state)
        mean = started.layout.unpack(np.mean(states, axis=0))
        return HierarchyChecks(self.model, mean, self._system.snapshots)

    def stats(self, started: Started) -> dict[str, Any]:
        return {
            "hilbert dimension": self.model.dimension,
            "dimension": self.model.unknowns,
            "sector": started.dynamics.size,
            "run time": time.perf_counter() - self._began,
        }


def _read(
    solver: Any, args: Any, times: Array, drives: Drives
) -> tuple[HierarchyModel, DrivenSystem]:
    if not is_hierarchy(solver):
        constant = solver.equations.system
        return solver, DrivenSystem([(constant, ())], drives.schedule(), constant.shape[0])
    check_tiers(solver, "H")
    if solver.L_sys.isconstant:
        return _read(HierarchyModel.of(solver, "H"), args, times, drives)
    liouvillian = read_varying(solver.L_sys, "H.L_sys", None, args, times)
    terms = drives.expanded(liouvillian, "H.L_sys")
    system = DrivenSystem(terms, drives.schedule(), liouvillian.shape[0])
    space = read(liouvillian(times[0]), "H.L_sys").space
    exponents, depth = copied_exponents(solver.ados.exponents), int(solver.ados.max_depth)
    return HierarchyModel.of_parts(Entries.of(system.mean), space, exponents, depth), system


def _refuse_varying(jump: Any) -> None:
    if isinstance(jump, list) or (isinstance(jump, qutip.QobjEvo) and not jump.isconstant):
        raise ModelError(
            "A counted jump of a hierarchy must be constant, got one that depends on time. To "
            "weigh a constant jump by a function, pass the pair `(jump, function)`."
        )
