"""What every kind of input provides, and the parts that the quantum kinds share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import qutip
import scipy.sparse as sp
from qutip.core.dimensions import Dimensions

from .._linalg.operator import Generator, Jump
from .._typing import Array
from . import graphs
from .current import Channel
from .layout import Layout
from .matrices import Entries, Operand, read_state


class Counted(NamedTuple):
    """Jumps that count alike, checked against the model and in the form that it works with."""

    jumps: list[Entries]
    weight: float
    efficiency: float
    #: If true there is one jump, and its quadrature is measured.
    homodyne: bool = False


class Restriction(Generator):
    """A model's generator on one sector."""

    def __init__(self, layout: Layout, decay: Array) -> None:
        self.layout = layout
        self.size, self.populations = layout.size, layout.populations
        self.singles = layout.populations
        #: The total decay rate of each kept basis state.
        self._decay = decay
        self._order: Array | None = None

    @abstractmethod
    def jump(self, counted: Counted) -> Jump | None:
        """Return the counting term, or None if it leads out of this sector."""

    @abstractmethod
    def _state_steps(self) -> tuple[Array, Array]:
        """Return the targets and sources of all steps between the kept basis states."""

    @cached_property
    def _levels(self) -> tuple[Array, Array]:
        return graphs.levels(*self._state_steps(), self._decay)

    @cached_property
    def rate(self) -> float:  # type: ignore[override]
        rate = float(self._decay.mean() / max(self._levels[0].mean(), 1.0))
        return rate or float(self.magnitudes.max()) or 1.0

    @property
    def depth(self) -> int:  # type: ignore[override]
        return int(self._levels[0].max())

    def elimination_order(self) -> Array:
        if self._order is None:
            self._order = self._down_the_levels()
        return self._order

    def states_of_unknowns(self) -> tuple[Array, Array]:
        return self._states_of_unknowns

    @cached_property
    def _states_of_unknowns(self) -> tuple[Array, Array]:
        layout = self.layout
        local = np.empty(layout.dimension, np.int64)
        local[layout.states] = np.arange(self.populations)
        first, second = (layout.per_unknown(local[side]) for side in layout.node_entries())
        return first, second

    def keep_order_of(self, other: "Restriction") -> None:
        """Take over the ordering of a generator with the same layout, if its levels are ours."""
        if other._order is not None and np.array_equal(self._levels[0], other._levels[0]):
            self._order = other._order

    def _down_the_levels(self) -> Array:
        """Order the nodes as the jumps pass through them."""
        level, rank = np.zeros((2, self.layout.dimension), np.int64)
        level[self.layout.states], rank[self.layout.states] = self._levels
        rank[np.lexsort((rank, level))] = np.arange(len(rank))
        rows, columns = self.layout.node_entries()
        low, high = np.minimum(rank[rows], rank[columns]), np.maximum(rank[rows], rank[columns])
        return np.lexsort((-(low * len(rank) + high), -(level[rows] + level[columns])))


class Model(ABC):
    """A checked model. It keeps its own copy of everything that the user passed."""

    #: The number of basis states.
    dimension: int
    #: QuTiP's description of the Hilbert space, if any argument had one.
    space: Any = None

    @property
    def unknowns(self) -> int:
        """The size of the full generator."""
        return self.dimension**2

    @abstractmethod
    def counted(self, channels: list[Channel]) -> list[Counted]:
        """Check that the model contains the channels, and group those that count alike."""

    @abstractmethod
    def restrict(
        self,
        start: Entries | None,
        counted: Sequence[Counted],
        extra: Sequence[Entries],
        known: Layout | None = None,
    ) -> Restriction:
        """Return the generator on the entries that matter.

        These are reached from the state `start` (or from the whole diagonal) and from the matrices
        in `extra`, through the generator and the counting terms. The layout `known` may be reused.
        """

    @abstractmethod
    def matrices(self) -> list[Entries]:
        """Return the matrices that define the model."""

    def as_operand(self, jump: Entries, share: float) -> Operand:
        """Return a share of one of the jumps of `counted`, as if the user had given it."""
        return Operand(jump.scaled(share), "current", None, True)

    def copies_of(self, jump: Entries) -> int | None:
        """Return how many of the model's jumps equal this one, if it lists its jumps."""
        return None

    def read_matrix(self, value: Any, name: str, *, unit: bool = True) -> Any:
        """Read a state, or any operand of the generator if not `unit`, as a matrix."""
        return read_state(value, name, self.dimension, self.space, unit=unit)

    def write_matrix(self, matrix: Any) -> Any:
        """Return a matrix in the form that the user expects."""
        dense = isinstance(matrix, np.ndarray)
        data = qutip.data.Dense(matrix) if dense else sp.csr_matrix(matrix, dtype=complex)
        dims = None if self.space is None else Dimensions(self.space, self.space)
        return qutip.Qobj(data, dims=dims, copy=not dense)

    def shaped_like(self, result: Any, given: Any) -> Any:
        """Stack an operator that `write_matrix` returned, if the user gave a stacked one."""
        stacked = isinstance(given, qutip.Qobj) and given.isoperket
        return qutip.operator_to_vector(result) if stacked else result

    def flatten(self, matrix: Any) -> Array:
        """Return a matrix as the vector that the full generator acts on."""
        return np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix).ravel(order="F")


def grouped(channels: list[Channel], jumps: list[list[Entries]]) -> list[Counted]:
    """Gather the jumps of the channels that have the same weight and efficiency."""
    groups: dict[tuple[float, float], list[Entries]] = {}
    for channel, found in zip(channels, jumps, strict=True):
        groups.setdefault((channel.weight, channel.efficiency), []).extend(found)
    return [Counted(found, *key) for key, found in groups.items() if found and all(key)]
