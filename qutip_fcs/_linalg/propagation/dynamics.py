"""A model's equation of motion on its sector, and what is counted along the way."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import scipy.sparse as sp

from qutip_fcs._linalg.operators.operator import Operator
from qutip_fcs._support.arrays import EPS, Array

from .schedule import Schedule

#: Signals of a schedule by their numbers. They stand for their product, so none stands for 1.
Product = tuple[int, ...]
#: A complex operator on the kept basis states: the sum of each matrix times its product.
Expanded = Sequence[tuple[sp.csr_array, Product]]


class Modulated(Operator):
    """A map that depends on the signals itself. Only a matrix-free `Dynamics` can hold one.

    `apply` takes typical values of the signals, and so gives only its size.
    """

    @abstractmethod
    def apply_at(self, signals: Array, vectors: Array) -> Array:
        """Multiply each of the real rows."""

    def apply_wide(self, x: Any) -> NoReturn:
        raise TypeError("A modulated map has no one value.")

    def matrix(self) -> NoReturn:
        raise TypeError("A modulated map has no one matrix.")


class Term(NamedTuple):
    """A real map on the sector, times a product of signals."""

    operator: Operator
    signals: Product = ()
    #: Whether it is a commutator with a Hamiltonian, and holds no dissipation.
    coherent: bool = False


class Weight(NamedTuple):
    """What a detection adds to one current: a number, times a product of signals."""

    scale: float
    signals: Product = ()


class Detector(NamedTuple):
    """With z the sum of its weights times their fields, it adds f(z) J to the generator.

    J is the sum of `terms`. f(z) is `strength` (e^z - 1) for jumps, where `strength` is the
    efficiency, and otherwise `strength` z^`power`. So a homodyne current has two detectors: one
    of power 1 for its signal, and one of power 2, with half the identity, for its white noise.
    """

    terms: tuple[Term, ...]
    #: One for each current.
    weights: tuple[Weight, ...]
    strength: float = 1.0
    #: 0 for jumps.
    power: int = 0


@dataclass(frozen=True, eq=False)
class Dynamics:
    """dx/dt = (the sum of `terms`) x, over the span of `schedule`. That sum conserves the trace.

    Vectors are laid out as in `_linalg.operators.operator`.
    """

    size: int
    populations: int
    schedule: Schedule
    terms: tuple[Term, ...]
    detectors: tuple[Detector, ...]
    #: If the other unknowns are coherences: the row and the column of each, as the positions of
    #: their populations.
    coherences: tuple[Array, Array] | None = None
    #: If the model has that form, a function that returns its Hamiltonian and collapse operators.
    lindblad_form: Callable[[], tuple[Expanded, Sequence[Expanded]]] | None = None
    #: If true, the matrices of the terms are too full to form, and only `apply` is used.
    matrix_free: bool = False
    #: The relative error of the entries of the terms.
    uncertainty: float = EPS
    #: How negative a probability may be, within the order of an approximation.
    negativity: float = 0.0

    def of_current(self, which: int) -> "Dynamics":
        """Return the dynamics with just one of its currents."""
        own = (d._replace(weights=(d.weights[which],)) for d in self.detectors)
        return replace(self, detectors=tuple(d for d in own if d.weights[0].scale))

    @cached_property
    def uncounted(self) -> "Dynamics":
        """The dynamics with no detectors."""
        return replace(self, detectors=())


#: It takes the name of a stage, and the share of it that is done.
Progress = Callable[[str, float], None]
Derivative = Callable[[float, Array], Array]
#: It takes dy/dt, a complex y, rising times from its own on, `rtol` and `atol`. It yields y at each
#: later time, and evaluates dy/dt only within them.
Integrator = Callable[[Derivative, Array, Array, float, float], Iterator[Array]]


def _silent(_stage: str, _share: float) -> None:
    """Report nothing."""


class Control(NamedTuple):
    """The user's options."""

    rtol: float
    progress: Progress = _silent
    max_step: float = float("inf")
    #: It can only tighten the absolute tolerance of the steps, on which the error estimates rest.
    atol: float = float("inf")
    #: If given, it takes all the steps. A matrix-free `Dynamics` needs one.
    integrator: Integrator | None = None
