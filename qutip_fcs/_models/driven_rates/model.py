"""dp/dt = W(t) p with its counted transitions, checked at all times, as a `Dynamics`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.coefficients.drives import Drives, Named
from qutip_fcs._inputs.current import Current, functions_of
from qutip_fcs._inputs.process import Process
from qutip_fcs._linalg.operators.operator import Matrix
from qutip_fcs._linalg.propagation.dynamics import Detector, Dynamics, Expanded, Term, Weight
from qutip_fcs._models.kind_in_time import (
    KindInTime,
    narrow_indices,
    timed_weight,
    weight_operators,
)
from qutip_fcs._models.sector import graphs
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError, ModelWarning, warn

from .reading import read_probabilities, read_rates
from .signs import Signs, scaled

_AS_IN_MODEL = (
    "Count each transition once, with its rate in the model. If that depends on time, so must the "
    "jump, as in [J0, [J1, f]]."
)


@dataclass
class _Jump:
    terms: Expanded
    efficiency: float
    #: The user's own object: the same object always means the same jump.
    source: Any
    #: By the position of each current that it feeds.
    weights: dict[int, Weight]


def _column_sums(terms: Expanded) -> Expanded:
    """Keep the gains and the losses apart, so that their sum is judged by their sizes."""
    sums = []
    for matrix, product in terms:
        for part in (matrix.real.maximum(0), matrix.real.minimum(0)):
            sums.append((sp.csr_array(part.sum(axis=0).reshape(1, -1)), product))
    return sums


def _total(jumps: Sequence[_Jump], *, detected: bool = False) -> Expanded:
    return [term for j in jumps for term in scaled(j.terms, j.efficiency if detected else 1.0)]


class DrivenRates:
    def __init__(self, system: Any, args: Any, times: Array, drives: Drives) -> None:
        self._args, self._times, self._drives = args, times, drives
        #: By the identity of what the user gave, which is kept with it.
        self._named: dict[int, tuple[Any, Named]] = {}
        self._system = read_rates(system, "H", args, times)
        self._size = self._system.shape[0]

    def _read(self, jump: Any) -> Named:
        if id(jump) not in self._named:
            operator = read_rates(jump, "current", self._args, self._times)
            if operator.shape != self._system.shape:
                raise ModelError(
                    f"`current` must have shape {self._system.shape}, like the rate matrix, got "
                    f"shape {operator.shape}. A jump holds the counted rates, in their places."
                )
            self._named[id(jump)] = jump, Named(operator, "current")
        return self._named[id(jump)][1]

    def _operators_of(self, current: Current) -> list[Named]:
        if current.phase is not None:
            raise ModelError(
                "`current` must count transitions of a rate equation, got a homodyne one."
            )
        for process in (jump for jump in current.jumps if isinstance(jump, Process)):
            raise ModelError(
                f"`{process}` needs `H` to be {process.needs}, got a rate equation. Pass that "
                "object itself, or count jumps."
            )
        return list(map(self._read, current.jumps))

    def _jumps(self, current: Current, position: int) -> list[_Jump]:
        columns = current.jumps, current.weights, functions_of(current), current.efficiency
        return [
            _Jump(
                self._drives.expanded(self._read(jump).operator, "current"),
                float(efficiency),
                jump,
                {position: timed_weight(number, function, self._drives, self._args)},
            )
            for jump, number, function, efficiency in zip(*columns, strict=True)
        ]

    def built(self, rho0: Any, currents: Sequence[Current], *, together: bool) -> KindInTime:
        named = [
            Named(self._system, "H"),
            *(one for c in currents for one in self._operators_of(c)),
        ]
        functions = weight_operators(currents, self._args, float(self._times[0]))
        named += (Named(weight, "weights") for weight in functions)
        self._drives.survey(named)
        self._rates = self._drives.expanded(self._system, "H")
        each = [self._jumps(current, k) for k, current in enumerate(currents)]
        schedule = self._drives.schedule()
        self._signs = Signs(schedule)
        self._check_model()
        for jumps in each:
            self._check_counted(_total(jumps), "`current` counts")
        jumps = self._shared(each) if together else [jump for own in each for jump in own]
        groups: dict[tuple[tuple[Weight, ...], float], list[_Jump]] = {}
        for jump in jumps:
            weights = tuple(jump.weights.get(k, Weight(0.0)) for k in range(len(currents)))
            groups.setdefault((weights, jump.efficiency), []).append(jump)
        # Only their sum is a rate if [J0, [J1, f]] was read as two jumps.
        for group in groups.values():
            self._check_signs(_total(group), "current", on_diagonal=True)

        start = None if rho0 is None else read_probabilities(rho0, self._size)
        states = self._reached(start)
        detectors = tuple(
            Detector(_terms(_total(group), states), weights, efficiency)
            for (weights, efficiency), group in groups.items()
            if efficiency and any(weight.scale for weight in weights)
        )
        terms = _terms(self._rates, states, conserving=True)
        dynamics = Dynamics(len(states), len(states), schedule, terms, detectors)

        def written(x: Array) -> Array:
            return np.bincount(states, x, self._size)

        operators = [one.operator for one in named]
        stats = {"hilbert dimension": self._size, "dimension": self._size, "sector": len(states)}
        state = None if start is None else start[states]
        return KindInTime(dynamics, state, written, stats, operators)

    def _reached(self, start: Array | None) -> Array:
        if start is None:
            return np.arange(self._size)
        steps = [matrix.nonzero() for matrix, _ in self._rates]
        targets, sources = np.hstack([np.empty((2, 0), int), *steps])
        return graphs.reachable(targets, sources, self._size, np.flatnonzero(start))

    def _check_signs(self, terms: Expanded, name: str, *, on_diagonal: bool) -> None:
        if bad := self._signs.negative(terms, on_diagonal=on_diagonal):
            raise ModelError(
                f"`{name}` must hold real transition rates, none negative, got {bad.value:.6g} "
                f"{bad.place()}."
            )
        if bad := self._signs.nonzero(scaled(terms, -1j)):
            raise ModelError(
                f"`{name}` must hold real transition rates, got an imaginary part of "
                f"{bad.value:.6g} {bad.place()}."
            )

    def _check_model(self) -> None:
        self._check_signs(self._rates, "H", on_diagonal=False)
        if leak := self._signs.nonzero(_column_sums(self._rates)):
            transposed = [(sp.csr_array(matrix.T), product) for matrix, product in self._rates]
            advice = (
                "Set each diagonal entry to minus the sum of the rates in its column."
                if self._signs.nonzero(_column_sums(transposed))
                else "Its rows do, so it is transposed: pass W.T."
            )
            raise ModelError(
                f"`H` must have columns that sum to zero as a rate matrix (dp/dt = W p), got "
                f"{leak.value:.6g} in column {leak.column} at t = {leak.time:.6g}. {advice}"
            )

    def _excess(self, counted: Expanded) -> Any:
        return self._signs.negative([*self._rates, *scaled(counted, -1)], on_diagonal=False)

    def _check_counted(self, counted: Expanded, subject: str, remedy: str = _AS_IN_MODEL) -> None:
        if excess := self._excess(counted):
            raise ModelError(
                f"{subject} more than the model contains: a rate that is too large by "
                f"{-excess.value:.6g} {excess.place()}. {remedy}"
            )

    def _shared(self, each: Sequence[list[_Jump]]) -> list[_Jump]:
        """Merge the jumps that several currents have in common, as `sharing.shared` does."""
        known: list[_Jump] = []
        for new in (jump for jumps in each for jump in jumps):
            if found := self._same(known, new):
                if found.efficiency != new.efficiency:
                    raise ModelError(
                        "A jump that `currents` share must have one efficiency, got "
                        f"{found.efficiency:g} and {new.efficiency:g}."
                    )
                found.weights |= new.weights
            else:
                known.append(new)
        remedy = "List each current's jumps one by one, so that shared ones can be recognised."
        self._check_counted(_total(known, detected=True), "`currents` together detect", remedy)
        return known

    def _same(self, known: Sequence[_Jump], new: _Jump) -> _Jump | None:
        equal = [j for j in known if not self._signs.nonzero([*j.terms, *scaled(new.terms, -1)])]
        free = [jump for jump in equal if not jump.weights.keys() & new.weights.keys()]
        if not free:
            return None
        if found := next((jump for jump in free if jump.source is new.source), None):
            return found
        if self._excess(scaled(new.terms, len(equal) + 1)):
            return free[0]
        warn(
            "Two of `currents` hold equal jumps as separate objects, and the model has room "
            "for both, so they count as different jumps. To share one, pass the same object.",
            ModelWarning,
        )
        return None


def _terms(expanded: Expanded, states: Array, *, conserving: bool = False) -> tuple[Term, ...]:
    """Return one term for each product. If `conserving`, its diagonal is set by its rates."""
    sums: dict[tuple[int, ...], sp.csr_array] = {}
    for matrix, product in expanded:
        own = sp.csr_array(matrix.real)[states][:, states]
        sums[product] = sums[product] + own if product in sums else own
    return tuple(
        Term(Matrix(narrow_indices(_conserving(matrix) if conserving else matrix)), product)
        for product, matrix in sums.items()
    )


def _conserving(matrix: sp.csr_array) -> sp.csr_array:
    rates = matrix - sp.diags_array(matrix.diagonal())
    return sp.csr_array(rates - sp.diags_array(np.ravel(rates.sum(axis=0))))
