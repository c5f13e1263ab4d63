"""Preconditioners as users see them: linear operators on the full, column-stacked state."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from qutip_fcs._inputs.matrices import describe, is_matrix, read
from qutip_fcs._linalg.backends.protocol import Inverse
from qutip_fcs._models.protocol import Model
from qutip_fcs._models.sector.layout import Layout
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError


class Preconditioner(LinearOperator):
    """One of our own inverses. Handed back for the same sector, it is used with no conversion.

    Factors cannot all be pickled, so it is stored as `source`, an unprepared copy of its solver.
    """

    def __init__(self, inverse: Inverse, layout: Layout, model: Model, source: Any) -> None:
        super().__init__(complex, (model.unknowns, model.unknowns))
        self._inverse, self._layout, self._model = inverse, layout, model
        self._source = source

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self._source, "preconditioner")

    def _matvec(self, x: Array) -> Array:
        matrix, layout = self._model.read_matrix(x.ravel(), "x", unit=False), self._layout
        real, imaginary = (
            layout.unpack(self._inverse.solve(first + second))
            for first, second in self._model.real_parts(layout, matrix)
        )
        return self._model.flatten(real + 1j * imaginary)


class _UserInverse:
    """The user's approximate inverse of the full generator, cut down to the sector."""

    exact = False
    #: The user chose it, so it gets twice the GMRES steps of our own incomplete LU.
    step_budget = 200
    description = "the given preconditioner"

    def __init__(
        self, action: Callable[[Array], Any], layout: Layout, model: Model, method: str
    ) -> None:
        self._action, self._layout, self._model, self.method = action, layout, model, method

    def solve(self, b: Array) -> Array:
        model = self._model
        vector = model.flatten(self._layout.unpack(b))
        image = np.asarray(self._action(vector if vector.imag.any() else vector.real)).ravel()
        if image.size != model.unknowns:
            raise ModelError(
                f"`preconditioner` must return a vector of length {model.unknowns}, "
                f"got length {image.size}."
            )
        if not np.isfinite(image).all():
            return np.full_like(b, np.nan)
        return self._layout.pack(model.read_matrix(image, "preconditioner", unit=False))

    def solve_transposed(self, b: Array) -> Array:
        """It has no transpose, so a solver that needs one moves on to its own inverse."""
        return np.full_like(b, np.nan)


def as_inverse(value: Any, layout: Layout, model: Model, method: str) -> Inverse:
    """Read the option ``preconditioner``."""
    model.require("preconditioner")
    size = model.unknowns
    if tuple(getattr(value, "shape", (size, size))) != (size, size):
        raise ModelError(
            f"`preconditioner` must have shape {(size, size)}, like the generator, got shape "
            f"{value.shape}. Take it from a model of the same dimension."
        )
    if isinstance(value, Preconditioner) and layout.same_as(value._layout):
        return value._inverse
    if is_matrix(value):
        value = sp.csr_array(read(value, "preconditioner").entries.sparse()).dot
    action = getattr(value, "solve", value)
    if not callable(action):
        raise ModelError(
            "`preconditioner` must be an `FCSSolver.preconditioner`, a matrix, a LinearOperator, a "
            f"function, or an object with a `solve` method, got {describe(value)}."
        )
    return _UserInverse(action, layout, model, "given" if method == "auto" else method)
