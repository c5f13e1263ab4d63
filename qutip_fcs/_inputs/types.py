"""The types of the public arguments, for editors and type checkers."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeVar, Union

import numpy as np
import qutip
import scipy.sparse as sp
from numpy.typing import NDArray

if TYPE_CHECKING:
    from qutip.piqs.piqs import Dicke
    from qutip.solver.heom import HEOMSolver

Matrix: TypeAlias = qutip.Qobj | NDArray[Any] | sp.sparray | sp.spmatrix
#: Constant, or in any form that `qutip.mesolve` takes.
Operator: TypeAlias = Matrix | qutip.QobjEvo | Sequence[Any] | Callable[..., qutip.Qobj]
Operators: TypeAlias = Sequence[Operator] | Operator
System: TypeAlias = Union[Operator, qutip.MESolver, "HEOMSolver", "Dicke", None]
State: TypeAlias = Matrix | Sequence[complex]
Reals: TypeAlias = float | Sequence[float] | NDArray[np.floating[Any] | np.integer[Any]]
FloatArray: TypeAlias = NDArray[np.float64]
ComplexArray: TypeAlias = NDArray[np.complex128]
Options: TypeAlias = Mapping[str, Any]
Method: TypeAlias = Literal["auto", "direct", "ilu", "amg", "no-jump"]
Kind: TypeAlias = Literal["ordinary", "factorial"]
#: The type of the keys of a dict of currents. For a single current it is None.
Name = TypeVar("Name", bound=Hashable)
