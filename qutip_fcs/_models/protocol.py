"""The protocol of a model: what the statistics need, whatever its kind."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import qutip
import scipy.sparse as sp
from qutip.core.dimensions import Dimensions

from qutip_fcs._inputs.current import Channel, Current, channels
from qutip_fcs._inputs.jumps.containment import is_superoperator
from qutip_fcs._inputs.matrices import Entries, Operand, read_state
from qutip_fcs._inputs.stored_forms import stored_matrix, stored_space
from qutip_fcs._linalg.operators.operator import Jump, norm
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

from . import sharing
from .counted import Counted
from .sector.generator import SectorGenerator
from .sector.layout import Layout

# An initial state must be Hermitian and non-negative up to this, which allows for its rounding.
_ROUNDED_STATE = 1e-9
# A given steady state that is further than this from the true one is a mistake, not a rough one.
_ROUGH_STATE = 0.05
# A state is taken to be transposed if it is wrong by more than rounding, and its transpose is this
# many times closer.
_WRONG_STATE, _CLOSER = 1e-6, 10


def _frobenius_norm(matrix: Any) -> float:
    return norm(matrix.data if sp.issparse(matrix) else matrix)


class Model(ABC):
    """A checked model. It keeps its own copy of everything that the user passed.

    A new kind implements the abstract methods. The others suit one whose state is a density matrix.
    """

    #: What messages call it.
    name: ClassVar[str]
    #: The quantities of the processes that it counts by name.
    quantities: ClassVar[tuple[str, ...]] = ()
    #: Whether its basis shows which states are positive. If not, some statistics use dense methods.
    shows_positivity: ClassVar[bool] = True
    #: The number of basis states.
    dimension: int
    #: QuTiP's description of the Hilbert space, if any argument had one.
    space: Any = None

    @abstractmethod
    def generator(
        self,
        start: Entries | None,
        counted: Sequence[Counted],
        extra: Sequence[Entries],
        known: Layout | None = None,
    ) -> SectorGenerator:
        """Return the equation of motion on the entries that matter.

        These are reached from the state `start` (or from the whole diagonal) and from the matrices
        in `extra`, through the generator and the counting terms. The layout `known` may be reused.
        """

    @abstractmethod
    def _counted(self, channels: list[Channel]) -> list[Counted]:
        """Check that the model contains the channels, and group those that count alike."""

    @abstractmethod
    def matrices(self) -> list[Entries]:
        """Return the matrices that define the model. A checkpoint holds their fingerprint."""

    @property
    def unknowns(self) -> int:
        """The size of the full generator."""
        return self.dimension**2

    def sector_unknowns(self, layout: Layout) -> int:
        """Return how many of the `unknowns` a sector keeps."""
        return layout.size

    def require(self, statistic: str) -> None:  # noqa: B027 (most kinds have them all)
        """Refuse, with the reason, a method of `FCSSolver` that this kind cannot give."""

    def read_current(self, current: Current) -> list[Counted]:
        """Check one of the user's currents, and return its counting terms."""
        return self.counted(channels(current))

    def counted(self, channels: list[Channel]) -> list[Counted]:
        """Do the same for constant channels."""
        for process in (channel.process for channel in channels):
            if process is not None and process.quantity not in self.quantities:
                raise ModelError(
                    f"`{process}` needs `system` to be {process.needs}, got {self.name}. Pass that "
                    "object itself, or count jumps."
                )
        return self._counted(channels)

    def shared(self, currents: Sequence[Current]) -> list[tuple[Counted, tuple[float, ...]]]:
        """Return the counting terms of currents measured together, with their weights in each."""
        return sharing.shared(self, currents)

    def largest_share(self, channels: list[Channel]) -> float:
        """Return the largest factor by which the counted rates exceed the model's; 0 for none."""
        raise NotImplementedError

    def is_gain(self, operand: Operand) -> bool:
        """Tell a jump that holds rates from one that holds amplitudes."""
        return is_superoperator(operand, self.dimension, self.space)

    def stored(self) -> dict[str, Any]:
        """Return what a pickled solver keeps of it, in Python's own types and NumPy arrays."""
        return {
            "matrices": list(map(stored_matrix, self.matrices())),
            "dims": stored_space(self.space),
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Model":
        """Undo `stored`, as it was in any release."""
        raise NotImplementedError

    def as_operand(self, jump: Entries, share: float) -> Operand:
        """Return a share of one of the jumps of `counted`, as if the user had given it."""
        return Operand(jump.scaled(share), "current", None, True)

    def copies_of(self, jump: Entries) -> int | None:
        """Return how many of the model's jumps equal this one, if it lists its jumps."""
        return None

    def read_matrix(self, value: Any, name: str, *, unit: bool = True) -> Any:
        """Read a state, or any operand of the generator if not `unit`, as a matrix."""
        return read_state(value, name, self.dimension, self.space, unit=unit)

    def check_state(self, state: Any, name: str) -> None:
        """Refuse a `rho0` or a `rhoss` that is no state. It comes from `read_matrix`."""
        defect, least = _frobenius_norm(state - state.conj().T), state.diagonal().real.min()
        if max(defect, -least) > (_ROUNDED_STATE if name == "rho0" else _ROUGH_STATE):
            raise ModelError(
                f"`{name}` must be a Hermitian state with no negative population, got a "
                f"non-Hermitian part of size {defect:.2g} and a least population of {least:.2g}."
            )

    def check_rhoss(self, given: Any, true: Any) -> None:
        """Refuse a given steady state that is far from the one that was computed."""
        distance, transposed = _frobenius_norm(given - true), _frobenius_norm(given.T - true)
        if distance > max(_WRONG_STATE, _CLOSER * transposed):
            cause = "Its transpose is stationary: it was probably unstacked by rows, not columns."
        elif distance > _ROUGH_STATE * _frobenius_norm(true):
            cause = "It is not stationary, or belongs to another model."
        else:
            return
        raise ModelError(
            f"`rhoss` must be the steady state of this model, got a state at a distance of "
            f"{distance:.2g} from it. {cause} Leave `rhoss` out to have it computed."
        )

    def check_generator(self, drazin: Drazin) -> None:  # noqa: B027 (most kinds need none)
        """Do the checks of the model that need its steady state or its inverse."""

    def check_jumps(self, drazin: Drazin, jumps: Sequence[Jump]) -> None:  # noqa: B027
        """Do the same for the counting terms of one request."""

    def real_parts(self, layout: Layout, matrix: Any) -> list[list[Array]]:
        """Return the packed X and Y of any matrix X + iY, each as two terms to be added exactly."""
        # Each triangle is packed exactly, and a slow mode would magnify the rounding of their sum.
        halves = sp.csr_array(sp.triu(matrix)), sp.csr_array(sp.tril(matrix, -1))
        return [[layout.pack(phase * half) for half in halves] for phase in (1, -1j)]

    def entry_errors(self, error: float) -> Array | float:
        """Return the errors of the user's entries, given one for all entries of a packed vector."""
        return error

    def write_state(self, matrix: Any) -> Any:
        """Return a state of unit trace in the form that the user expects."""
        return self.write_matrix(matrix)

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
