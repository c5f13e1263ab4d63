"""The recursion for cumulants of Flindt, Novotný, Braggio, Sassetti and Jauho (2008).

The tilted generator is L(s) = L + sum_t f_t(s) J_t, with f_t(0) = 0. Differentiating
L(s) rho(s) = theta(s) rho(s) at s = 0, with tr rho(s) = 1, gives for each order n

    y_n = sum_{0 < m <= n} C(n, m) L_m rho_{n-m},     c_n = tr y_n,
    L rho_n = sum_{0 < m <= n} C(n, m) c_m rho_{n-m} - y_n.

With several counting fields, n and m are tuples.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import product
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.operators.operator import Jump
from qutip_fcs._linalg.precision.wide import Scalar, Vector, combine, head_sum, narrow
from qutip_fcs._linalg.solvers.entrywise import safe_norm
from qutip_fcs._linalg.steady_state.drazin import Drazin, Stage
from qutip_fcs._support.arrays import Array

Index = tuple[int, ...]


class Term(NamedTuple):
    """One f_t(s) J_t of the tilted generator."""

    jump: Jump
    #: The derivative of f_t at zero, of the given order. Exact, so that nothing cancels wrongly.
    derivative: Callable[[Index], Fraction]
    #: Whether the entries of J_t were rounded one by one, as in turning them by a phase.
    rounded: bool = False
    #: Whether J_t is the identity, which reads exactly nothing from the traceless states.
    is_identity: bool = False


class Forcing(NamedTuple):
    """A small change of the equations."""

    #: A traceless addition to the source of each state, the steady one too.
    sources: Mapping[Index, Vector]
    #: Additions to some y_n, which change c_n as well as the source.
    gains: Mapping[Index, Vector]


class Pass(NamedTuple):
    """The outcome of one pass through all orders."""

    cumulants: dict[Index, Scalar]
    #: The state rho_n of each order that a higher cumulant needs, with its latest correction.
    stages: dict[Index, Stage]
    #: For each cumulant, the sum over the terms t of the modulus of their contributions.
    absolute_traces: dict[Index, float]
    #: In a double-double pass, the sizes of the terms in the source of each state.
    source_terms: dict[Index, Array]

    @property
    def values(self) -> Array:
        return np.array([float(value) for value in self.cumulants.values()])

    @property
    def states(self) -> dict[Index, Vector]:
        return {k: stage.vector for k, stage in self.stages.items()}


def _orders_up_to(n: Index) -> Iterator[Index]:
    """Yield all m <= n, zero first."""
    return product(*(range(k + 1) for k in n))


def orders_needed(wanted: Sequence[Index]) -> list[Index]:
    """Return the orders `wanted` and all below them, from zero up."""
    return sorted({m for n in wanted for m in _orders_up_to(n)}, key=sum)


class Recursion:
    """The recursion for the orders `wanted` and all below them."""

    def __init__(self, drazin: Drazin, terms: Sequence[Term], wanted: Sequence[Index]) -> None:
        self.drazin, self.terms = drazin, terms
        self.zero, *self.orders = orders_needed(wanted)
        self._has_state = {m for n in wanted for m in _orders_up_to(n) if m != n}
        self._derivatives = [{m: term.derivative(m) for m in self.orders} for term in terms]
        #: For each n, the triples m, n - m and C(n, m).
        self.splits = {
            n: [
                (
                    m,
                    tuple(a - b for a, b in zip(n, m, strict=True)),
                    math.prod(map(math.comb, n, m)),
                )
                for m in _orders_up_to(n)
                if any(m)
            ]
            for n in self.orders
        }
        self._as_floats = [{m: float(d) for m, d in row.items()} for row in self._derivatives]

    def sources(self, n: Index, t: int, *, exact: bool = False) -> list[tuple[Scalar, Index]]:
        """Return the factor and the order of each state that term `t` acts on, in y_n."""
        derivatives = (self._derivatives if exact else self._as_floats)[t]
        return [(c * derivatives[m], rest) for m, rest, c in self.splits[n] if derivatives[m]]

    def _dark_level(self, n: Index, stages: dict[Index, Stage]) -> float:
        """Return the size of a source in which the rounding of a dark state does not stand out."""
        return self.drazin.admixture**0.5 * sum(
            abs(float(factor)) * safe_norm(term.jump.readout) * safe_norm(narrow(stages[k].vector))
            for t, term in enumerate(self.terms)
            for factor, k in self.sources(n, t)
        )

    def run(
        self,
        number: int,
        previous: dict[Index, Vector],
        reduction: float,
        forcing: Forcing | None = None,
    ) -> Pass:
        """Do pass `number`, improving the states of the one before.

        Each solve cuts its residual by `reduction`.
        """
        drazin, exact = self.drazin, number >= self.drazin.first_wide
        populations = drazin.generator.populations
        if forcing:
            start, source = previous[self.zero], forcing.sources[self.zero]
            steady = drazin.improve(number, source, start, reduction, unit_trace=True)
        else:
            steady = drazin.steady(number, reduction)
        stages = {self.zero: steady}
        result = Pass({}, stages, {}, {})
        for n in self.orders:
            gains = [
                term.jump(combine([(factor, stages[k].vector) for factor, k in sources]))
                for t, term in enumerate(self.terms)
                if (sources := self.sources(n, t, exact=exact))
            ]
            if forcing and n in forcing.gains:
                gains.append(forcing.gains[n])
            traces = [head_sum(gain, populations) for gain in gains]
            result.cumulants[n] = sum(traces)
            result.absolute_traces[n] = sum(abs(float(trace)) for trace in traces)
            if n in self._has_state:
                parts = [
                    (c * result.cumulants[m], stages[rest].vector) for m, rest, c in self.splits[n]
                ]
                parts += [(-1.0, gain) for gain in gains]
                if forcing:
                    parts.append((1.0, forcing.sources[n]))
                source, sizes = combine(parts), None
                if exact:
                    sizes = narrow(combine([(abs(f), abs(narrow(v))) for f, v in parts]))
                    result.source_terms[n] = sizes
                    if drazin.admixture:
                        drazin.check_source(source, safe_norm(sizes) + self._dark_level(n, stages))
                stages[n] = drazin.improve(number, source, previous.get(n), reduction, sizes)
        return result
