"""A hierarchy (HEOM) as a model: it counts what its baths exchange, and its system's jumps."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from qutip_fcs._inputs.current import Channel, Current
from qutip_fcs._inputs.matrices import Entries, read
from qutip_fcs._inputs.stored_forms import (
    restored_matrix,
    restored_space,
    stored_matrix,
    stored_space,
)
from qutip_fcs._models.counted import Counted, Weighted
from qutip_fcs._models.liouvillian import trace_defect
from qutip_fcs._models.protocol import Model
from qutip_fcs._models.sector import graphs
from qutip_fcs._models.sector.generator import SectorGenerator
from qutip_fcs._models.sector.layout import Layout
from qutip_fcs._support.errors import Caught, ModelError, collected_warnings

from .baths import Bath, baths_of
from .couplings import check_hermiticity
from .currents import CurrentReader
from .equations import (
    Equations,
    check_solver,
    copied_exponents,
    restored_exponents,
    stored_exponents,
)
from .sector import HierarchyLayout, HierarchySector
from .terminators import find_terminators
from .terms import Hierarchy
from .tilt import Tilt

# A statistic is listed once its error includes the truncations of the hierarchy.
_SUPPORTED = (
    "cumulants",
    "covariance",
    "joint_cumulant",
    "spectrum",
    "cross_spectrum",
    "rhoss",
    "stats",
)
_NO_TIMES = (
    "A bath's exchange has no detection times, and for the system's jumps there is no error "
    "estimate, as a truncated hierarchy need not be positive or stable. Use `spectrum`."
)
_NO_EIGENVALUE = (
    "A truncated hierarchy need not be positive, so its leading eigenvalue at a finite field "
    "may not be the generating function. Use `cumulants`, which are its Taylor coefficients."
)
_REASONS = {
    "drazin": (
        "Its state includes the auxiliary operators, which an operator of the system does not "
        "fix. Use `covariance` or `spectrum` for fluctuations."
    ),
    "preconditioner": (
        "It would act on the auxiliary operators too. Use `sweep`, which reuses a factorisation "
        "from point to point."
    ),
    **dict.fromkeys(("correlation", "g2", "waiting_times"), _NO_TIMES),
    **dict.fromkeys(("scgf", "rate_function"), _NO_EIGENVALUE),
}
_NO_ESTIMATE = (
    "There is no estimate of what its truncations cost. Use `cumulants`, `covariance`, "
    "`joint_cumulant`, `spectrum` or `cross_spectrum`."
)


def _refusal(statistic: str) -> ModelError:
    reason = _REASONS.get(statistic, _NO_ESTIMATE)
    return ModelError(f"`{statistic}` is not available for a hierarchy. {reason}")


class HierarchyModel(Model):
    """A neighbouring hierarchy is made from `equations` alone: it is solved, and never checked."""

    name = "a hierarchy"
    quantities = ("particles", "energy", "heat")

    def __init__(
        self, equations: Equations, baths: Sequence[Bath] = (), ambiguous: Sequence[Bath] = ()
    ) -> None:
        self.equations, self.baths = equations, baths
        #: The baths whose terminator, if they have one, cannot be told from other dissipation.
        self.ambiguous = ambiguous
        self.dimension, self.space = math.isqrt(equations.system.shape[0]), equations.space
        #: What the check of the steady state found, once it has been made.
        self.state_warnings: Caught | None = None
        self._reader = CurrentReader(equations, baths)

    @classmethod
    def of(cls, solver: Any, name: str = "system") -> "HierarchyModel":
        check_solver(solver, name)
        system, ados = read(solver.L_sys(0), f"{name}.L_sys"), solver.ados
        trace_defect(system.entries, math.isqrt(system.entries.dimension))
        exponents = copied_exponents(ados.exponents)
        return cls.of_parts(system.entries, system.space, exponents, int(ados.max_depth))

    @classmethod
    def of_parts(
        cls, liouvillian: Entries, space: Any, exponents: Sequence[Any], depth: int
    ) -> "HierarchyModel":
        system, baths = liouvillian.sparse(), baths_of(exponents)
        check_hermiticity(baths)
        found, ambiguous = find_terminators(system, baths)
        places, deltas = [b.places for b in baths], [found.get(b, 0.0) for b in baths]
        return cls(Equations(system, space, exponents, depth, places, deltas), baths, ambiguous)

    def stored(self) -> dict[str, Any]:
        return {
            "matrices": [stored_matrix(Entries.of(self.equations.system))],
            "dims": stored_space(self.space),
            "depth": self.equations.depth,
            **stored_exponents(self.equations.exponents),
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Model:
        (system,), space = map(restored_matrix, stored["matrices"]), restored_space(stored["dims"])
        return cls.of_parts(system, space, restored_exponents(stored), stored["depth"])

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        return Hierarchy(self.equations.system, self.equations.exponents, self.equations.depth)

    @cached_property
    def tilt(self) -> Tilt:
        return Tilt(self._hierarchy, self.equations)

    @property
    def unknowns(self) -> int:
        return round(self.equations.unknowns)

    def matrices(self) -> list[Entries]:
        return self.equations.matrices()

    def require(self, statistic: str) -> None:
        if statistic not in _SUPPORTED:
            raise _refusal(statistic)

    def _counted(self, channels: list[Channel]) -> list[Counted]:
        return self._reader.counted(channels)

    def shared(self, currents: Sequence[Current]) -> list[Weighted]:
        # This refuses the processes of other models. `shared` repeats any warning.
        with collected_warnings():
            for current in currents:
                self.read_current(current)
        return self._reader.shared(currents)

    def generator(
        self,
        start: Entries | None,
        counted: Sequence[Counted],
        extra: Sequence[Entries],
        known: Layout | None = None,
    ) -> SectorGenerator:
        if start is not None:
            raise ModelError(
                "`rho0` must be left out for a hierarchy, whose auxiliary operators it does not "
                "give. If there are several steady states, build the HEOMSolver from the blocks "
                "of H and of the coupling operators on the states that `rho0` can reach."
            )
        generator, size = Entries.of(self._hierarchy.generator), self._hierarchy.size
        # The terms that count particles are among the generator's own, so they add no steps.
        others = [group for group in counted if not group.exchange or group.exchange.is_energy]
        maps = [generator, *(matrix for group in others for matrix in self.tilt.matrices(group))]
        targets, sources = (np.concatenate([m[axis] for m in maps]) for axis in (0, 1))
        diagonal = np.arange(self.dimension) * (self.dimension + 1)
        kept = graphs.reachable(targets, sources, size, diagonal)
        layout = HierarchyLayout(self.dimension, kept, size)
        return HierarchySector(layout, generator, self._hierarchy)
