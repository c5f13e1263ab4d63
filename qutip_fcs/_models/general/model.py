"""A generator in a basis that is not recognised."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.current import Channel
from qutip_fcs._inputs.matrices import Entries, Operand
from qutip_fcs._linalg.operators.operator import Jump
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._linalg.tilted.dense_eigenvalue import DENSE_LIMIT
from qutip_fcs._models.counted import Counted, grouped
from qutip_fcs._models.sector import graphs
from qutip_fcs._models.sector.generator import SectorGenerator
from qutip_fcs._models.sector.layout import Layout
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError

from . import checks
from .coordinates import TOLERATED_LEAK, Coordinates, coordinates, unbalances
from .generator import GeneralSector, Rounded, VectorLayout, is_real, summed
from .vectors import VectorModel

_DENSE_STATISTICS = ("correlation", "g2", "waiting_times", "scgf", "rate_function")
# The relative error of an entry: the user's rounding, and that of our change of coordinates.
_ENTRY_ERROR = 2 * EPS
# A change of basis leaves noise up to this share of the largest entry, even where there are none.
_BASIS_NOISE = 1e-12
# The peak memory for each entry of A, over its copies and their errors.
_BYTES_PER_ENTRY = 250.0


class TraceLeak(Exception):
    """``trace @ A`` is not zero. The argument is the column that shows it best."""


def _leaks(values: sp.csr_array, terms: sp.csr_array, rows: Array) -> tuple[Array, Array, Array]:
    """Return each column's sum over `rows`, the size of its terms, and its excess over noise."""
    leaks, sizes = abs(rows @ values), rows @ terms
    excess = np.maximum(leaks - _BASIS_NOISE * terms.max(), 0)
    return leaks, sizes, excess / np.where(sizes > 0, sizes, 1.0)


def _entry_units(found: Coordinates) -> Array:
    return np.asarray(abs(found.backward).sum(axis=1)).ravel()


class GeneralModel(VectorModel):
    """Raises `TraceLeak` if the trace is not conserved. `dimension` counts the unknowns."""

    shows_positivity = False

    def __init__(self, matrix: Entries, trace: Array, cleaned: Array) -> None:
        """`cleaned` is the trace vector, perhaps without entries that are only rounding."""
        self.matrix, self.trace, self.dimension = matrix, trace, matrix.dimension
        memory.require(_BYTES_PER_ENTRY * len(matrix.values), "working on a copy of `A`")
        self._coordinates = self._find_coordinates(matrix, cleaned)
        self._factor = complex(np.mean((cleaned @ self._coordinates.backward)[self._populations]))
        dropped = abs((trace - cleaned) @ self._coordinates.backward)
        if dropped.max() > _BASIS_NOISE * abs(self._factor):
            raise TraceLeak(int(dropped.argmax()))
        relative = _leaks(*self._coordinates.transformed(matrix), 1.0 * self._populations)[2]
        if relative.max() > TOLERATED_LEAK:
            raise TraceLeak(int(relative.argmax()))
        self._uncertainty = max(_ENTRY_ERROR, float(relative.max()))
        self._cleaned, self._generator = cleaned, self._rounded(self._coordinates)
        self._entry_units = _entry_units(self._coordinates)
        diagonal = matrix.diagonal()
        if -diagonal.real.sum() <= 4 * EPS * abs(diagonal).sum():
            raise ModelError(
                "`A` must have dissipation, so that its diagonal has a negative sum, got "
                f"{diagonal.real.sum():.3g}. Include the dissipators. {checks.SIGNS}"
            )

    def _find_coordinates(self, matrix: Entries, trace: Array) -> Coordinates:
        return coordinates(matrix, trace)

    def _rounded(self, found: Coordinates) -> Rounded:
        """Return A in these coordinates, with the errors of its entries."""
        values, terms = found.transformed(self.matrix)
        leaks, sizes, _ = _leaks(values, terms, 1.0 * self._populations)
        # A leak that the rounding of its own terms cannot explain shows that the entries were
        # computed as differences of larger numbers. Any of them may then be off by as much.
        noise = (leaks - 2 * self._uncertainty * sizes).max(initial=0.0)
        if self._populations.sum() == 1:
            # So they are if the trace is an unknown, as in a Bloch basis, even with no leak.
            noise = max(noise, EPS * abs(self.matrix.diagonal().real).max())
        return Rounded.of(values, terms, self._uncertainty, noise and noise / terms.max())

    def _suits(self, found: Coordinates, heeded: Sequence[Entries], jump: Entries) -> bool:
        """Tell whether a jump needs no other units than these, which `heeded` helped to choose."""
        return (
            int(np.count_nonzero(self._cleaned)) > 1
            or not unbalances(jump, self.matrix, found)
            or any(not (jump.sparse() != other.sparse()).nnz for other in heeded)
        )

    @property
    def _populations(self) -> Array:
        return self._coordinates.is_population

    @property
    def _trace_factor(self) -> complex:
        return self._factor

    @property
    def unknowns(self) -> int:
        return self.dimension

    def sector_unknowns(self, layout: Layout) -> int:
        assert isinstance(layout, VectorLayout)
        return len(layout.kept)

    def matrices(self) -> list[Entries]:
        return [self.matrix, Entries.of(sp.diags_array(self.trace))]

    def require(self, statistic: str) -> None:
        if statistic in _DENSE_STATISTICS and self.dimension > DENSE_LIMIT:
            raise ModelError(
                f"`{statistic}` needs `A` to have at most {DENSE_LIMIT} unknowns in this basis, "
                f"got {self.dimension}: beyond that its error bound rests on positivity, which the "
                "basis hides. Pass a rate matrix or the whole stacked Liouvillian as `A`, or H and "
                "`c_ops` to `FCSSolver`. Cumulants and spectra work at any size."
            )

    def _counted(self, channels: list[Channel]) -> list[Counted]:
        for channel in self._like_generator(channels):
            values, terms = self._coordinates.transformed(channel.operand.entries)
            relative = _leaks(values, terms, 1.0 * self._populations)[2]
            if terms.nnz and relative.max() <= TOLERATED_LEAK:
                raise ModelError(
                    f"`{channel.operand.name}` must be a jump, with a rate `trace @ jump`, got a "
                    "matrix that conserves the trace, as a whole dissipator does. Pass only its "
                    "gain term, X -> c X c†, in the basis of `A`."
                )
        return grouped(channels, [[channel.operand.entries] for channel in channels])

    def is_gain(self, operand: Operand) -> bool:
        return True

    def largest_share(self, channels: list[Channel]) -> float:
        """The basis hides how much of a jump the model has."""
        return 0.0

    def generator(
        self,
        start: Entries | None,
        counted: Sequence[Counted],
        extra: Sequence[Entries],
        known: Layout | None = None,
    ) -> SectorGenerator:
        """Without `start` all unknowns are kept: any of them may hold a second steady state."""
        jumps, found, generator = list(map(summed, counted)), self._coordinates, self._generator
        if not all(self._suits(found, (), jump) for jump in jumps):
            found = coordinates(self.matrix, self._cleaned, jumps)
            generator = self._rounded(found)
            self._entry_units = np.maximum(self._entry_units, _entry_units(found))
        layout = self._layout(found, generator, start, jumps, extra)
        suits = partial(self._suits, found, jumps)
        return GeneralSector(layout, generator, self._uncertainty, suits)

    def _layout(
        self,
        found: Coordinates,
        generator: Rounded,
        start: Entries | None,
        jumps: Sequence[Entries],
        extra: Sequence[Entries],
    ) -> VectorLayout:
        maps = [generator.values, *(found.transformed(jump)[0] for jump in jumps)]
        kept = np.arange(self.dimension)
        real = all(is_real(m.data) for m in maps)
        if start is not None:
            seeds = [found.forward @ m.diagonal() for m in (start, *extra)]
            real = real and is_real(seeds[0])
            targets, sources = np.hstack([m.nonzero() for m in maps])
            kept = graphs.reachable(targets, sources, self.dimension, np.nonzero(seeds)[1])
        return VectorLayout(found, kept, not real)

    def check_state(self, state: Any, name: str) -> None:
        """The basis hides which vectors are states."""

    def check_generator(self, drazin: Drazin) -> None:
        assert isinstance(drazin.generator, GeneralSector)
        checks.check_modes(drazin.generator, drazin)

    def check_jumps(self, drazin: Drazin, jumps: Sequence[Jump]) -> None:
        assert isinstance(drazin.generator, GeneralSector)
        if jumps:
            checks.check_jumps(drazin.generator, drazin, jumps)

    def real_parts(self, layout: Layout, matrix: Any) -> list[list[Array]]:
        assert isinstance(layout, VectorLayout)
        x, rest = layout.pack(matrix), np.zeros(layout.size)
        if len(layout.places) == 1:
            return [[x, rest], [layout.pack(-1j * matrix), rest]]
        # Complex unknowns take any vector whose trace is real.
        head, trace = layout.populations, np.zeros(layout.size)
        trace[0] = x[head : 2 * head].sum()
        rest[head] = -trace[0]
        return [[x, rest], [trace, np.zeros(layout.size)]]

    def entry_errors(self, error: float) -> Array:
        """It holds in all the coordinates that `generators` has chosen."""
        return error * self._entry_units

    def flatten(self, matrix: Any) -> Array:
        return np.asarray(matrix.diagonal())
