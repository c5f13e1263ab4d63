"""What all models of `FCSSolver.from_generator` share: their arguments, and states as vectors."""

from typing import Any

import numpy as np
import qutip
import scipy.sparse as sp

from qutip_fcs._inputs.current import Channel
from qutip_fcs._inputs.matrices import Entries, describe, numeric_array
from qutip_fcs._inputs.stored_forms import stored_matrix
from qutip_fcs._models.protocol import Model
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

# A trace this far below the terms of its sum is rounding, and cannot normalise a state.
_NO_TRACE = 1e-12


def read_vector(value: Any, name: str, size: int) -> Array:
    """Read a row or a column of finite numbers: a list, an array, a sparse matrix or a Qobj."""
    given = value.full() if isinstance(value, qutip.Qobj) else value
    if sp.issparse(given) and np.prod(given.shape) == size:
        given = given.toarray()
    vector = numeric_array(given)
    if vector is None or vector.shape not in ((size,), (1, size), (size, 1)):
        raise ModelError(
            f"`{name}` must be a vector of {size} numbers, in the basis of `A`, got "
            f"{describe(value)}. Flatten a matrix in the order that `A` acts on."
        )
    if not np.isfinite(vector).all():
        raise ModelError(f"`{name}` must be finite, got a NaN or an infinity.")
    return np.array(vector.ravel(), complex)


class VectorModel(Model):
    """A model that the user gave as a matrix A and a trace vector. Its states are vectors."""

    name = "a generator"
    matrix: Entries
    trace: Array
    #: Whether A was a QuTiP superoperator, whose stacking is known.
    is_super = False

    def _as_matrix(self, vector: Array) -> Any:
        """Return a vector in the form that the layout packs; `flatten` undoes this."""
        return sp.diags_array(vector, format="csr")

    def read_matrix(self, value: Any, name: str, *, unit: bool = True) -> Any:
        vector = read_vector(value, name, self.matrix.dimension)
        if unit:
            total = self.trace @ vector
            if abs(total) <= _NO_TRACE * (abs(self.trace) @ abs(vector)):
                raise ModelError(
                    f"`{name}` must be a state, with a non-zero `trace @ {name}`, got {total:.3g}."
                )
            vector *= self._trace_factor / total
        return self._as_matrix(vector)

    @property
    def _trace_factor(self) -> complex:
        """The value of ``trace @ x`` for the x that the solvers take to have unit trace."""
        return 1.0

    def write_matrix(self, matrix: Any) -> Array:
        vector = self.flatten(matrix)
        return vector if vector.imag.any() else vector.real.copy()

    def write_state(self, matrix: Any) -> Array:
        return self.write_matrix(matrix / self._trace_factor)

    def shaped_like(self, result: Any, given: Any) -> Any:
        return result

    def _like_generator(self, channels: list[Channel]) -> list[Channel]:
        """Check that each jump is a matrix like A, and forget its QuTiP dimensions."""
        size = self.matrix.dimension
        if channels[0].homodyne:
            raise ModelError(
                "`current` must count jumps of a generator, got a homodyne current, whose operator "
                "is unknown in the basis of `A`. Pass H and `c_ops` to `FCSSolver` instead."
            )
        for channel in channels:
            if (got := channel.operand.entries.dimension) != size:
                raise ModelError(
                    f"`{channel.operand.name}` must have shape {(size, size)}, like `A`, got shape "
                    f"{(got, got)}. A jump is the term of `A` that is counted: for a collapse "
                    "operator c, it is the map X -> c X c† in the basis of `A`."
                )
        return [c._replace(operand=c.operand._replace(space=None, is_super=True)) for c in channels]

    def stored(self) -> dict[str, Any]:
        return {
            "matrices": [stored_matrix(self.matrix)],
            "trace": self.trace,
            "superoperator": self.is_super,
        }
