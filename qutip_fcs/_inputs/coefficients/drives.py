"""Turns the time-dependent operators of one model into matrices and a `Schedule`."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import qutip
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries, read
from qutip_fcs._linalg.propagation.dynamics import Expanded, Product
from qutip_fcs._linalg.propagation.schedule import Schedule
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import AccuracyWarning, ModelError, warn
from qutip_fcs._support.qutip_settings import core_settings

from .composition import Leaf, Polynomial, leaves, polynomial
from .interpolation import schedule_of
from .low_rank import OperatorSource
from .search import Sampling, Search, look_together
from .sources import ScalarSource

__all__ = ["Drives", "Named", "Sampling"]

# The imaginary part of a weight is rounding below this share of it.
_REAL = 1e-12
# Terms with one signal have cancelled if their sum is below this share of them.
_CANCELLED = 0.01
# What a basis misses of an operator matters once it could act by this much over the span.
_NOTICEABLE = 1e-6


class Named(NamedTuple):
    operator: qutip.QobjEvo
    #: The argument, for messages.
    name: str
    #: Whether it is a jump whose phase means nothing.
    any_phase: bool = False


class _Signals:
    """Signals of order one, of which no two are proportional."""

    def __init__(self, start: float, end: float) -> None:
        self._empty, self._each = Schedule.empty(start, end), list[Schedule]()
        self._joined: Schedule | None = self._empty

    def of_channel(self, schedule: Schedule, channel: int) -> Polynomial:
        series, errors = schedule.series[:, channel], schedule.errors[:, channel]
        if not series[:, 1:].any() and (series[:, 0] == series[0, 0]).all():
            return {(): complex(series[0, 0])} if series[0, 0] else {}
        peak = np.unravel_index(abs(series).argmax(), series.shape)
        for number, known in enumerate(self._each):
            if known.series[:, 0].shape == series.shape and np.array_equal(
                known.edges, schedule.edges
            ):
                if not known.series[:, 0][peak]:
                    continue
                factor = series[peak] / known.series[:, 0][peak]
                off = abs(series / factor - known.series[:, 0]).sum(axis=1)
                if (
                    off <= errors / abs(factor) + known.errors[:, 0] + 4 * EPS * known.bounds[:, 0]
                ).all():
                    known.errors[:, 0] = np.maximum(known.errors[:, 0], off)
                    self._joined = None
                    return {(number,): complex(factor)}
        # A power of 2 rounds nothing.
        scale = 2.0 ** math.frexp(series[peak])[1]
        self._each.append(
            Schedule(schedule.edges, series[:, None] / scale, errors[:, None] / scale)
        )
        self._joined = None
        return {(len(self._each) - 1,): complex(scale)}

    def of_rounding(self) -> int:
        """Return a new signal that is zero, within a few roundings."""
        zero = Schedule(self._empty.edges, np.zeros((1, 1, 1)), np.full((1, 1), 4 * EPS))
        self._each, self._joined = [*self._each, zero], None
        return len(self._each) - 1

    def schedule(self) -> Schedule:
        self._joined = self._joined or Schedule.joined(self._each)
        return self._joined


def _parts(operator: qutip.QobjEvo) -> tuple[list[tuple[qutip.Qobj, Any]], list[Any], Any]:
    """Return the matrices with their coefficients, the other elements, and the function of one."""
    pairs, others, functions = [], [], []
    for term, element in zip(operator.to_list(), operator._getstate()["elements"], strict=True):
        if isinstance(term, qutip.Qobj):
            pairs.append((term, None))
        elif isinstance(term[0], qutip.Qobj):
            pairs.append((term[0], term[1]))
        else:
            others.append(element)
            functions.append(partial(term[0], **term[1]) if callable(term[0]) else None)
    return pairs, others, functions[0] if len(functions) == 1 else None


class Drives:
    """Collects the real signals of a model, over the span of `times`."""

    def __init__(self, times: Array, sampling: Sampling = Sampling()) -> None:  # noqa: B008
        self._times, self._sampling = times, sampling
        self._signals = _Signals(times[0], times[-1])
        self._searches: dict[Any, Search] = {}
        self._polynomials: dict[Any, Polynomial] = {}
        self._expansions: dict[Any, list[tuple[sp.csr_array, Polynomial]]] = {}
        #: Keys hold the identities of these, which must not be reused.
        self._kept: list[Any] = []

    def _new_searches(self, operator: qutip.QobjEvo, name: str, any_phase: bool) -> None:
        pairs, others, function = _parts(operator)
        self._kept.append(operator)
        for leaf in (leaf for _, c in pairs if c is not None for leaf in leaves(c)):
            if leaf.function is not None and leaf.key not in self._searches:
                source = ScalarSource(leaf.function, name)
                self._searches[leaf.key] = Search(source, self._times, self._sampling)
        if others and (key := (*map(id, others), any_phase)) not in self._searches:
            whole = OperatorSource(
                others, function, operator.shape[0], name, any_phase and not pairs
            )
            self._searches[key] = Search(whole, self._times, self._sampling)

    def survey(self, operators: Iterable[Named]) -> None:
        """Search named operators together, so that a pulse in one is looked for in all."""
        count = len(self._searches)
        with core_settings(auto_tidyup=False):
            for named in operators:
                if not named.operator.isconstant:
                    self._new_searches(*named)
            if len(self._searches) > count:
                look_together(list(self._searches.values()))

    def _of_leaf(self, leaf: Leaf, name: str) -> Polynomial:
        if leaf.key not in self._polynomials:
            if leaf.function is None:
                schedule = schedule_of(leaf.coefficient, self._times[0], self._times[-1], name)
            else:
                schedule = self._searches[leaf.key].schedule
            found = self._polynomials[leaf.key] = {}
            for channel, phase in enumerate((1, 1j)[: schedule.signals]):
                for product, factor in self._signals.of_channel(schedule, channel).items():
                    found[product] = found.get(product, 0) + phase * factor
        return self._polynomials[leaf.key]

    def _of_elements(
        self, elements: Sequence[Any], any_phase: bool
    ) -> list[tuple[sp.csr_array, Polynomial]]:
        if (key := (*map(id, elements), any_phase)) not in self._expansions:
            source, fit = self._searches[key].source, self._searches[key].schedule
            assert isinstance(source, OperatorSource)
            if source.missed ** (1 + any_phase) * np.ptp(self._times) > _NOTICEABLE:
                warn(
                    f"A function in `{source.name}` returns entries of up to {source.missed:.1g} "
                    "that are lost in the rounding of its largest. Give the large terms apart, in "
                    "list format.",
                    AccuracyWarning,
                )
            fit = Schedule(fit.edges, fit.series, fit.errors + source.missed)
            self._expansions[key] = [
                (matrix, self._signals.of_channel(fit, channel))
                for channel, matrix in enumerate(source.matrices())
            ]
        return self._expansions[key]

    def _terms(
        self, operator: qutip.QobjEvo, name: str, any_phase: bool
    ) -> Iterator[tuple[Any, Polynomial]]:
        pairs, others, _ = _parts(operator)
        for qobj, coefficient in pairs:
            factors: Polynomial = (
                {(): 1.0}
                if coefficient is None
                else polynomial(coefficient, partial(self._of_leaf, name=name))
            )
            yield read(qobj, name).entries, factors
        for matrix, factors in self._of_elements(others, any_phase) if others else ():
            yield Entries.of(matrix), factors

    def entries(
        self, operator: qutip.QobjEvo, name: str, any_phase: bool = False
    ) -> list[tuple[Entries, Product]]:
        """Return complex matrices that, times their products of signals, add up to `operator`.

        No product comes twice. The arguments are those of `Named`.
        """
        self.survey([Named(operator, name, any_phase)])
        sums: dict[Product, Entries] = {}
        for matrix, factors in self._terms(operator, name, any_phase):
            for product, factor in factors.items() if len(matrix.values) else ():
                new = total = matrix if factor == 1 else matrix.scaled(factor)
                if product in sums:
                    total = Entries.of(sums[product].matrix() + new.matrix())
                    if (
                        product
                        and EPS / _CANCELLED * new.largest()
                        < total.largest()
                        < _CANCELLED * new.largest()
                    ):
                        # The two functions are proportional only within their rounding.
                        sums[(*product, self._signals.of_rounding())] = new
                sums[product] = total
        return [(matrix, product) for product, matrix in sums.items() if matrix.values.any()]

    def expanded(self, operator: qutip.QobjEvo, name: str) -> Expanded:
        """Return the same as sparse matrices, of which there is at least one."""
        found = [(matrix.sparse(), product) for matrix, product in self.entries(operator, name)]
        return found or [(sp.csr_array(operator.shape, dtype=complex), ())]

    def weight(
        self, function: Callable[..., Any], args: Mapping[str, Any] | None, name: str
    ) -> tuple[float, Product]:
        """Return a real function, in any style of a QuTiP coefficient, as a factor and signals."""
        operator = as_operator(function, args, float(self._times[0]), name)
        terms = {product: complex(m.values[0]) for m, product in self.entries(operator, name)}
        largest = max(map(abs, terms.values()), default=0.0)
        if any(abs(factor.imag) > _REAL * largest for factor in terms.values()):
            raise ModelError(f"`{name}` must be real, got a function with an imaginary part.")
        terms = {product: z for product, z in terms.items() if abs(z.real) > _REAL * largest}
        if len(terms) > 1:
            # A weight is one product, so a sum of coefficients is fitted as one function.
            coefficient = qutip.coefficient(function, args=dict(args or {}))
            return self.weight(lambda t: coefficient(t).real, None, name)
        return next(((z.real, product) for product, z in terms.items()), (0.0, ()))

    def least_periodic(self) -> list[tuple[float, int]]:
        """Return times, and numbers of spans after which some function is far from repeating."""
        found: list[tuple[float, int]] = []
        for search in self._searches.values():
            # A function need not be defined for ever.
            with suppress(ValueError, IndexError, TypeError, ArithmeticError):
                found += search.least_periodic()
        return found

    def schedule(self) -> Schedule:
        """Return all the signals so far. Later calls only add to them."""
        return self._signals.schedule()


def as_operator(function: Any, args: Mapping[str, Any] | None, time: float, name: str) -> Any:
    """Return a function, which is tried at that time, as an operator on one state."""
    try:
        coefficient = qutip.coefficient(function, args=dict(args or {}))
        complex(coefficient(time))
    except (TypeError, ValueError, KeyError, NameError, IndexError) as error:
        raise ModelError(
            f"`{name}` must be numbers, or functions of time that return one, with their `args`: "
            f"{type(error).__name__}: {error}"
        ) from error
    return qutip.QobjEvo([qutip.qeye(1), coefficient], compress=False)
