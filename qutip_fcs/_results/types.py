"""The results that are a dict if the currents have names, for editors and type checkers."""

from typing import TYPE_CHECKING, Any, TypeAlias

from qutip_fcs._inputs.types import FloatArray

from .cumulants import Cumulants

NamedCumulants: TypeAlias = dict[Any, Cumulants]
NamedArrays: TypeAlias = dict[Any, FloatArray]

if TYPE_CHECKING:
    from typing_extensions import TypeVar

    #: What a `Problem`'s own current gives.
    Result = TypeVar("Result", bound=Cumulants | NamedCumulants, covariant=True, default=Any)
    #: The same, for all the points of a sweep.
    Table = TypeVar("Table", bound=FloatArray | NamedArrays, default=Any)
else:
    # Python has no defaults for these before 3.13.
    from typing import TypeVar

    Result, Table = TypeVar("Result"), TypeVar("Table")
