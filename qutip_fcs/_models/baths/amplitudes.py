"""The two sides of a master equation's gain, with their errors, and the terms made of them."""

from functools import cached_property
from typing import NamedTuple
from zlib import crc32

import numpy as np
import scipy.sparse as sp

from qutip_fcs._linalg.operators.operator import Jump, Matrix, Terms
from qutip_fcs._models.sector.blocks import Blocks
from qutip_fcs._statistics.tolerance import SAMPLING_SAFETY
from qutip_fcs._support.arrays import EPS, Array

from .gain import Products, Sides, as_row
from .tiles import Tiles
from .transitions import Transitions

# Far above that rounding itself, as refinement would leave a change of that size alone.
_WIDE_ROUNDING = 2.0**16 * EPS**2


class Form(NamedTuple):
    """An approximation: its transitions, and for each the number of the operator that it is in."""

    transitions: Transitions
    operators: Array
    #: If true the spectrum is all on the left side. If not, each side has its root.
    is_redfield: bool = False
    #: About the sum of the squares of the harmonics that could not be told from their errors.
    lost_share: float = 0.0
    #: How many of the couplings are those of baths.
    baths: int = 0
    is_secular: bool = False

    @property
    def is_dephasing(self) -> Array:
        found = self.transitions
        return np.asarray((found.couplings < self.baths) & (found.particles == 0))


class Factor(NamedTuple):
    """What multiplies the entries of the left side and of the right one."""

    left: Array
    right: Array | float = 1.0
    #: The error of their product, over `right`.
    errors: Array | float = 0.0


class Amplitudes:
    """The transitions of a `Form` within some blocks, in the order of their tiles."""

    def __init__(self, form: Form, blocks: Blocks) -> None:
        rows, columns = (blocks.local[side] for side in form.transitions[:2])
        # Dephasing does nothing to a level that has no coherence, and would only cancel itself.
        is_idle = form.is_dephasing & (rows == columns) & (blocks.end - blocks.begin == 1)[rows]
        (inside,) = ((rows >= 0) & (columns >= 0) & ~is_idle).nonzero()
        self.tiles = Tiles(blocks, form.operators[inside], rows[inside], columns[inside])
        self.transitions = found = form.transitions.only(inside[self.tiles.order])
        self.is_redfield, self.lost_share, self._baths = form[2:5]
        #: The parts of the spectrum on the left and on the right, and their errors.
        self._spectra: tuple[Array, Array | float] = found.spectra, 1.0
        self._spectrum_errors: tuple[Array, Array | float] = found.spectrum_errors, 0.0
        if not form.is_redfield:
            roots = np.sqrt(found.spectra)
            self._spectra, self._spectrum_errors = (
                (roots,) * 2,
                (found.spectrum_errors / roots / 2,) * 2,
            )
        self.left, self.right = (found.amplitudes * part for part in self._spectra)
        self._errors = found.amplitude_errors + 2 * EPS * abs(found.amplitudes)
        self._samples: dict[int, Sides] = {}

    def _changed(self, amplitudes: Array, own: Array, shares: Array | float) -> Sides:
        """Return the changes of both sides, for those of the amplitudes and of the spectrum."""
        left, right = (
            amplitudes * part + own * (shares * errors)
            for part, errors in zip(self._spectra, self._spectrum_errors, strict=True)
        )
        return left, right

    @cached_property
    def errors(self) -> Sides:
        sizes = abs(self.transitions.amplitudes)
        left, right = self._changed(self._errors + self.transitions.is_tail * sizes, sizes, 1.0)
        return abs(left), abs(right)

    @cached_property
    def _elements(self) -> tuple[Array, Array]:
        """Number the matrix elements, and give -1 to a conjugate, which shares its error."""
        found, size = self.transitions, self.tiles.blocks.dimension
        order = np.where(found.rows == found.columns, found.harmonics, found.columns - found.rows)
        signs = np.where(found.fermions == 0, np.sign(order), -found.fermions)
        signs[found.couplings >= self._baths] = 1
        places = np.where(
            signs < 0, found.columns * size + found.rows, found.rows * size + found.columns
        )
        operators = found._replace(harmonics=signs * found.harmonics, fermions=0 * signs).channels()
        return np.unique(operators * size * size + places, return_inverse=True)[1], signs

    def sample(self, seed: int) -> Sides:
        """Return random changes of both sides. The tail of a series is left out, or doubled."""
        if seed not in self._samples:
            rng, found = np.random.default_rng([seed, 0]), self.transitions
            real, imaginary, shares = rng.standard_normal((3, len(self._errors)))
            numbers, signs = self._elements
            noise = real[numbers] + 1j * found.amplitudes.imag.any() * signs * imaginary[numbers]
            changes = self._errors * noise + (-1) ** seed * found.is_tail * found.amplitudes
            self._samples = dict(list(self._samples.items())[-3:])
            self._samples[seed] = self._changed(changes, found.amplitudes, shares)
        return self._samples[seed]


def with_margin(changes: Terms) -> Terms:
    """Enlarge a sample for `Operator.rounding`, whose users take its effect as the error."""
    return [(SAMPLING_SAFETY * factor, change) for factor, change in changes]


class Gain(Products, Jump):
    """The gain, with its entries multiplied by each of some factors in turn."""

    def __init__(self, amplitudes: Amplitudes, factors: list[Factor]) -> None:
        self.amplitudes, self.factors = amplitudes, factors
        sides = [(amplitudes.left * f.left, amplitudes.right * f.right) for f in factors]
        super().__init__(amplitudes.tiles, sides)

    @cached_property
    def readout(self) -> Array:  # type: ignore[override]
        grams = [self.tiles.gram(abs(left), abs(right)) for left, right in self.sides]
        return as_row(self.tiles, np.sum(grams, axis=0))

    def _own_errors(self, factor: Factor) -> Array:
        """Return the errors of the left side that come from its factor, or from the product."""
        is_rounded = ~np.isin(factor.left, (-1, 0, 1)) | (factor.right != 1)
        errors = factor.errors + 2 * EPS * is_rounded * abs(factor.left)
        return np.asarray(errors * abs(self.amplitudes.left))

    @cached_property
    def _lost(self) -> float:
        if not self.amplitudes.lost_share:
            return 0.0
        spectra = self.amplitudes.transitions.spectra
        largest = sum(abs(spectra * f.left * f.right).max(initial=0.0) for f in self.factors)
        return float(self.amplitudes.lost_share * largest)

    @cached_property
    def column_errors(self) -> Array:  # type: ignore[override]
        (left_errors, right_errors), total = self.amplitudes.errors, np.zeros(self._size, complex)
        for factor, (left, right) in zip(self.factors, self.sides, strict=True):
            errors = left_errors * abs(factor.left) + self._own_errors(factor)
            total += self.tiles.gram(errors, abs(right))
            total += self.tiles.gram(abs(left), right_errors * abs(factor.right))
        return as_row(self.tiles, total) + self._lost

    def change(self, seed: int) -> Products:
        """Return the change to first order, for one sample of the errors."""
        (left_change, right_change), sides = self.amplitudes.sample(seed), []
        for factor, (left, right) in zip(self.factors, self.sides, strict=True):
            change = left_change * factor.left
            if (errors := self._own_errors(factor)).any():
                rng = np.random.default_rng([seed, crc32(factor.left.tobytes())])
                change = change + errors * rng.standard_normal(len(errors))
            sides += [(change, right), (left, right_change * factor.right)]
        if self.amplitudes.is_redfield and self.tiles.has_coherences:
            # What cancels for any Hermitian coupling still has the rounding of the products.
            left, right = self.sides[0]
            noise = np.random.default_rng([seed, 2]).standard_normal(2 * len(left)).view(complex)
            sides.append((left, _WIDE_ROUNDING * noise * right))
        return Products(self.tiles, sides)

    def entry_rounding(self, seed: int) -> Terms:
        terms: Terms = [(1.0, self.change(seed))]
        if self._lost:
            terms.append((self._lost, Matrix(sp.eye_array(self._size, format="csr"))))
        return terms

    def rounding(self, seed: int) -> Terms:
        return with_margin(self.entry_rounding(seed))
