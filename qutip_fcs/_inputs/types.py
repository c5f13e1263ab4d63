"""The types of the public arguments, for editors and type checkers."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, Union

import numpy as np
import qutip
from numpy.typing import NDArray

if TYPE_CHECKING:
    from qutip.piqs.piqs import Dicke
    from qutip.solver.heom import HEOMSolver


class QuantumObject(Protocol):
    """A `Qobj` or a `QobjEvo`. QuTiP ships no types, so their names would stand for anything."""

    def dag(self) -> Any: ...


class HasLiouvillian(Protocol):
    """A `MasterEquation`, which a lower layer cannot name."""

    def liouvillian(self) -> Any: ...


class SparseMatrix(Protocol):
    """The same for SciPy's sparse matrices and arrays."""

    def tocsr(self) -> Any: ...


Matrix: TypeAlias = QuantumObject | NDArray[Any] | SparseMatrix
#: Constant, or in any form that `qutip.mesolve` takes.
Operator: TypeAlias = Matrix | Sequence[Any] | Callable[..., Any]
Operators: TypeAlias = Iterable[Operator] | Operator
System: TypeAlias = Union[Operator, HasLiouvillian, qutip.MESolver, "HEOMSolver", "Dicke", None]
State: TypeAlias = Matrix | Sequence[Any]
Reals: TypeAlias = float | Sequence[float] | NDArray[np.floating[Any] | np.integer[Any]]
#: A real function of time, in any style of a QuTiP coefficient.
TimeFunction: TypeAlias = Callable[..., Any]
Weights: TypeAlias = Reals | TimeFunction | Sequence[float | TimeFunction]
FloatArray: TypeAlias = NDArray[np.float64]
ComplexArray: TypeAlias = NDArray[np.complex128]
Options: TypeAlias = Mapping[str, Any]
Method: TypeAlias = Literal["auto", "direct", "ilu", "amg", "no-jump"]
Kind: TypeAlias = Literal["ordinary", "factorial"]
Integer: TypeAlias = int | np.integer[Any]
