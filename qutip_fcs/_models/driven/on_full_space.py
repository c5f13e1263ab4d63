"""Integrates whole, column-stacked density matrices, with QuTiP's `QobjEvo` as the generator."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import qutip
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries, qobj_matrix, read
from qutip_fcs._models.counted import Counted
from qutip_fcs._models.sector.layout import Layout
from qutip_fcs._support.arrays import Array

from .dynamics import Action, Detection, DrivenDynamics
from .frame import Frame, fast_energies
from .integration import Derivative
from .model import DrivenModel

# From this dimension on, and this share of non-zero entries, H is quicker as a dense matrix.
_LEAST_DENSE, _DENSE_SHARE = 20, 0.15


def _acting(superoperator: qutip.QobjEvo, t: float, states: Array) -> Array:
    stacked = qutip.data.Dense(np.ascontiguousarray(states).T, copy=False)
    return np.asarray(superoperator.matmul_data(t, stacked).as_ndarray().T)


def _with_dense_commutator(H: qutip.QobjEvo, rest: Action, t: float, states: Array) -> Array:
    """Add -i[H, X]: as a superoperator, a dense H would have the cube of its size in entries."""
    h = H(t).full().T
    transposed = states.reshape(len(states), *h.shape)
    return np.asarray(
        rest(t, states) - 1j * (transposed @ h - h @ transposed).reshape(states.shape)
    )


class FullSpaceDynamics(DrivenDynamics):
    def __init__(
        self, model: DrivenModel, counted: Sequence[Counted], options: Mapping[str, Any]
    ) -> None:
        super().__init__(model, options)
        self.dimension, self.size = model.dimension, model.unknowns
        self.diagonal = slice(None, None, self.dimension + 1)
        self.generator = self._generator()
        self.detections = [
            Detection(partial(_acting, c.varying.operator), c.weight, c.efficiency, c.homodyne)
            for c in counted
            if c.varying
        ]

    def _generator(self) -> Action:
        model, d = self.model, self.dimension
        H = model.system
        filled = len(Entries.of(qobj_matrix(H(float(model.sample_times()[0])))).values)
        dense = not H.issuper and d >= _LEAST_DENSE and filled >= _DENSE_SHARE * d * d
        action = partial(_acting, model.liouvillian(with_hamiltonian=not dense))
        return partial(_with_dense_commutator, H, action) if dense else action

    def flatten(self, matrix: Any) -> Array:
        return np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix).ravel(order="F")

    def unflatten(self, state: Array) -> Array:
        return state.reshape((self.dimension,) * 2, order="F")

    @cached_property
    def _layout(self) -> Layout:
        return Layout(
            self.dimension, np.arange(self.dimension), *np.triu_indices(self.dimension, 1)
        )

    def pack(self, state: Array) -> Array:
        return self._layout.pack(self.unflatten(state))

    def unpack(self, x: Array) -> Array:
        return self.flatten(self._layout.unpack(x))

    def hamiltonian_and_jumps(self, t: float) -> tuple[Array, list[Array]] | None:
        H, c_ops = self.model.system, self.model.c_ops
        if any(operator.issuper for operator in (H, *c_ops)):
            return None
        return H(t).full(), [c(t).full() for c in c_ops]

    def hamiltonian_times(self, t: float, kets: Array) -> Array:
        return _acting(self.model.system, t, kets)

    def integrate(
        self,
        derivative: Derivative,
        y: Array,
        times: Array,
        rtol: float,
        atol: float,
        *,
        states: int,
    ) -> Iterator[Array]:
        run = partial(super().integrate, y=y, times=times, rtol=rtol, atol=atol, states=states)
        if self._energies is None or not states:
            return run(derivative)
        frame = Frame(self._energies, states, float(times[0]))
        return map(frame.to_lab, times, run(partial(frame.derivative, derivative)))

    @cached_property
    def _energies(self) -> Array | None:
        # A constant model comes to rest in the lab frame, which allows the longest steps of all.
        H = self.model.system
        if H.issuper or self.constant:
            return None
        return fast_energies([read(H(t), "H").entries for t in self.model.sample_times()])
