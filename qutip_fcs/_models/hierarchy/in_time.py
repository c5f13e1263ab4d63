"""A hierarchy and its neighbours as `Dynamics`, from a state with uncorrelated baths."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._linalg.operators.operator import Matrix
from qutip_fcs._linalg.propagation.dynamics import Detector, Dynamics, Product, Term, Weight
from qutip_fcs._linalg.propagation.schedule import Schedule
from qutip_fcs._models.counted import Counted
from qutip_fcs._models.kind_in_time import Timed, narrow_indices
from qutip_fcs._models.sector import graphs
from qutip_fcs._support.arrays import Array

from .driven_system import DrivenSystem
from .equations import Equations
from .sector import HierarchyLayout
from .terms import Hierarchy
from .tilt import Tilt

#: Matrices on the whole hierarchy, each with its product of signals.
_Parts = list[tuple[Entries, Product]]


class _Draft(NamedTuple):
    """A `Detector` before the sector is known."""

    parts: _Parts
    weights: tuple[Weight, ...]
    strength: float = 1.0
    power: int = 0


class Started(NamedTuple):
    dynamics: Dynamics
    state: Array
    layout: HierarchyLayout


def _scaled(weights: Sequence[Weight], factor: float) -> tuple[Weight, ...]:
    return tuple(weight._replace(scale=factor * weight.scale) for weight in weights)


class HierarchyInTime:
    """`equations` has the mean Liouvillian of `system`, and `start` is the system's state."""

    def __init__(
        self, equations: Equations, system: DrivenSystem, schedule: Schedule, start: Any
    ) -> None:
        constant = sp.csr_array(equations.system - system.mean_drive)
        self._hierarchy = hierarchy = Hierarchy(constant, equations.exponents, equations.depth)
        self._tilt, self._schedule = Tilt(hierarchy, equations), schedule
        self._drives = [(hierarchy.everywhere(m), product) for m, product in system.varying]
        self._start = start.toarray() if sp.issparse(start) else np.asarray(start)

    def for_cumulants(self, groups: Sequence[Timed], order: int) -> Started:
        """Return the dynamics of one current. With any energy, it holds only up to `order`."""
        drafts: list[_Draft] = []
        for group, weights in groups:
            if group.exchange is None:
                drafts += self._of_system(group, weights)
            elif group.exchange.is_energy:
                drafts += self._of_energy(group, weights, groups if order > 1 else ())
            else:
                halves = zip(self._tilt.matrices(group), (0.5, -0.5), strict=True)
                drafts += (_Draft([(m, ())], _scaled(weights, half)) for m, half in halves)
        return self._started(drafts)

    def for_distribution(self, groups: Sequence[Timed]) -> Started:
        """Return the dynamics of particles and jumps, in which each term adds a whole count."""
        drafts: list[_Draft] = []
        for group, weights in groups:
            if group.exchange is None:
                drafts += self._of_system(group, weights)
            else:
                whole = zip(self._tilt.from_right(group.exchange), (1, -1), strict=True)
                drafts += (_Draft([(m, ())], _scaled(weights, sign)) for m, sign in whole)
        return self._started(drafts)

    def _of_system(self, group: Counted, weights: tuple[Weight, ...]) -> list[_Draft]:
        parts: _Parts = [(self._tilt.matrices(group)[0], ())]
        if not group.homodyne:
            return [_Draft(parts, weights, group.efficiency)]
        half = Entries.of(sp.eye_array(self._hierarchy.size, format="csr") / 2)
        return [
            _Draft(parts, weights, group.efficiency**0.5, 1),
            _Draft([(half, ())], weights, 1.0, 2),
        ]

    def _of_energy(
        self, group: Counted, weights: tuple[Weight, ...], partners: Sequence[Timed]
    ) -> Iterator[_Draft]:
        """Yield the first order, and the second in its own field and in those of `partners`.

        The second needs a constant weight for every energy.
        """
        tilt, exchange = self._tilt, group.exchange
        assert exchange is not None
        first: _Parts = [(tilt.matrices(group)[0], ())]
        first += ((Entries.of(tilt.first_order_of_drive(exchange, m)), p) for m, p in self._drives)
        yield _Draft(first, weights, power=1)
        for other, ((scale, signals),) in partners:
            driven = tilt.second_order_of_drives(exchange, other, self._drives)
            second: _Parts = [(tilt.second_order(exchange, other), signals)]
            second += ((Entries.of(rows), product) for rows, product in driven)
            if any(len(matrix.values) for matrix, _ in second):
                yield _Draft(second, weights, scale / weights[0].scale, 2)

    def _started(self, drafts: Sequence[_Draft]) -> Started:
        generator: _Parts = [(Entries.of(self._hierarchy.generator), ())]
        generator += ((Entries.of(matrix), product) for matrix, product in self._drives)
        parts = [*generator, *(part for draft in drafts for part in draft.parts)]
        layout = self._layout([matrix for matrix, _ in parts])

        def terms(parts: _Parts) -> tuple[Term, ...]:
            forms = ((narrow_indices(layout.real_form(m)), product) for m, product in parts)
            return tuple(Term(Matrix(m), product) for m, product in forms if m.nnz or not product)

        detectors = tuple(Detector(terms(draft.parts), *draft[1:]) for draft in drafts)
        dynamics = Dynamics(
            layout.size, layout.populations, self._schedule, terms(generator), detectors
        )
        return Started(dynamics, layout.pack(self._start), layout)

    def _layout(self, matrices: Sequence[Entries]) -> HierarchyLayout:
        """Keep what the initial state reaches, unless it never acts on the trace."""
        dimension, size = len(self._start), self._hierarchy.size
        targets, sources = (np.concatenate([m[axis] for m in matrices]) for axis in (0, 1))
        diagonal = np.arange(dimension) * (dimension + 1)
        occupied = np.flatnonzero((abs(self._start) + abs(self._start.T)).ravel())
        reached = graphs.reachable(targets, sources, size, np.union1d(diagonal, occupied))
        felt = graphs.reachable(sources, targets, size, diagonal)
        return HierarchyLayout(dimension, np.intersect1d(reached, felt), size)
