"""Refinement that resolves every entry of a state, however far below the largest it lies.

A solver cuts the norm of a residual, and spreads its own error over all entries. So once the large
entries are down to their rounding, that rounding would swamp the small ones in every further pass.
Leaving it out of the residual lets each pass reach further down.
"""

import sys

import numpy as np
from scipy.linalg.blas import dnrm2

from qutip_fcs._linalg.operators.operator import Generator, largest
from qutip_fcs._linalg.precision.wide import Vector, Wide, combine, narrow, scaled
from qutip_fcs._support.arrays import EPS, Array

#: Below this, numbers lose digits to underflow.
UNDERFLOW = sys.float_info.min
# A residual counts as rounding up to this many times an estimate of that, pass by pass. The first
# passes bring the large entries to their last digit; in the later ones no rounding may get through.
_MARGINS = (3.0, 10.0, 100.0, 1000.0)
# Zeroing an entry may bring back at most this share of the residual that the pass removed.
_SETBACK = 1e-4


def length(x: Array) -> float:
    """Return the norm, even where the squares would underflow."""
    return float(dnrm2(x))


def moduli(generator: Generator, x: Array) -> Array:
    """Return absolute values; both parts of a complex unknown get its modulus."""
    sizes, singles = np.abs(x), generator.singles
    sizes[singles:] = np.hypot(x[singles::2], x[singles + 1 :: 2]).repeat(2)
    return sizes


def term_sizes(generator: Generator, x: Array, source: Array) -> Array:
    """Estimate the terms of each equation of ``L x = source``, before they cancel."""
    shuffled = x * np.random.default_rng(1971).standard_normal(len(x))
    own = generator.magnitudes * np.abs(x)
    return moduli(generator, own + np.abs(generator.apply(shuffled)) + np.abs(source))


def balanced(generator: Generator, vector: Array, sizes: Array) -> Array:
    """Make a vector traceless, in place, at the population whose terms best hide the change."""
    home = sizes[: generator.populations].argmax()
    vector[home] = 0.0
    vector[home] = -generator.trace(vector)
    return vector


def unsettled(
    generator: Generator, x: Wide, image: Vector, residual: Array, source: Array, earlier: int
) -> tuple[Array, float]:
    """Return the residual without its rounding, and the largest relative error left out.

    `image` is L x, and `source` holds the sizes of the terms on the right-hand side.
    `earlier` counts the entrywise passes before this one.
    """
    sizes = term_sizes(generator, x.high, source)
    # Large energies that cancel inside the generator show only in the rounding itself.
    sample = narrow(combine([(1.0, generator(combine([(0.7, x)]))), (-0.7, image)]))
    margin = _MARGINS[min(earlier, len(_MARGINS) - 1)]
    rounding = margin * (4 * EPS**2 * sizes + moduli(generator, sample))
    underflow = UNDERFLOW * np.maximum(generator.magnitudes, 1.0)
    settled = np.abs(residual) <= rounding + underflow
    counted = settled & (EPS**2 * sizes > underflow)
    backward = (np.abs(residual[counted]) / sizes[counted]).max(initial=4 * EPS**2)
    return balanced(generator, np.where(settled, 0.0, residual), sizes), min(float(backward), EPS)


def without_noise(
    generator: Generator, x: Vector, residual: Array, correction: Array, reduction: float
) -> Vector:
    """Zero the entries that hold only the error of the latest correction.

    Those that are not zero come back in the next pass. A dark state comes out exactly dark.
    """
    sizes = np.abs(narrow(x))
    unresolved = sizes <= np.minimum(100 * reduction * largest(correction), 4 * np.abs(correction))
    allowed = _SETBACK * largest(residual)
    if largest(generator.apply(unresolved * narrow(x))) > allowed:
        unresolved &= generator.magnitudes * sizes <= allowed
    return scaled(x, 1.0 - unresolved)
