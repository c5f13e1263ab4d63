"""Integrates a model's generators on their sector."""

from collections.abc import Mapping, Sequence
from typing import Any

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._models.counted import Counted
from qutip_fcs._support.arrays import Array

from .dynamics import Detection, DrivenDynamics
from .model import DrivenModel


class SectorDynamics(DrivenDynamics):
    """States are the sector's real vectors, as complex arrays: a tilted state is not Hermitian."""

    def __init__(
        self, model: DrivenModel, counted: Sequence[Counted], start: Any, options: Mapping[str, Any]
    ) -> None:
        super().__init__(model, options)
        generators = model.generators(None if start is None else Entries.of(start), counted, ())
        self._layout = generators.constant.layout
        self.dimension, self.size = self._layout.populations, self._layout.size
        self.diagonal = slice(self.dimension)
        self.generator = generators.total().apply
        self.detections = [
            Detection(generators.counting(c).apply, c.weight, c.efficiency, c.homodyne)
            for c in counted
        ]

    def flatten(self, matrix: Any) -> Array:
        return self.unpack(self._layout.pack(matrix))

    def unflatten(self, state: Array) -> Any:
        return self._layout.unpack(self.pack(state))

    def pack(self, state: Array) -> Array:
        return state.real.copy()

    def unpack(self, x: Array) -> Array:
        return x.astype(complex)
