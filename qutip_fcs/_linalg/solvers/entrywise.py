"""Refinement that resolves every entry of a state, however far below the largest it lies.

A solver reduces the norm of a residual, and spreads its own error over all entries. Once the
equations of the large entries are met to rounding, that rounding would swamp the small entries in
every further pass. So those equations are left out of the residual. The measure is the
componentwise backward error (Oettli and Prager): each residual over the terms of its equation.
"""

import sys

import numpy as np
from scipy.linalg.blas import dnrm2

from qutip_fcs._linalg.operators.operator import Generator, largest
from qutip_fcs._linalg.precision.wide import Vector, Wide, combine, narrow, scaled
from qutip_fcs._support.arrays import EPS, Array

#: Below this, numbers lose digits to underflow.
UNDERFLOW = sys.float_info.min
# A residual counts as rounding up to this many times its estimate, in successive passes. The first
# passes refine the large entries to their last digit; the later ones must exclude all rounding.
_MARGINS = (3.0, 10.0, 100.0, 1000.0)
# Zeroing an entry may bring back at most this share of the residual that the pass removed.
_MAX_RESIDUAL_GROWTH = 1e-4
# An entry is resolved if it is this many times the estimated error of the latest correction.
_NOISE_MARGIN = 100
# L(f x) - f L(x) is a sample of rounding, for any f that is not a power of two.
_PROBE_FACTOR = 0.7
# Fixed, so that results are reproducible.
_SEED = 1971


def safe_norm(x: Array) -> float:
    """Return the 2-norm, even where the squares would underflow."""
    return float(dnrm2(x))


def moduli(generator: Generator, x: Array) -> Array:
    """Return absolute values; both parts of a complex unknown get its modulus."""
    sizes, singles = np.abs(x), generator.singles
    sizes[singles:] = np.hypot(x[singles::2], x[singles + 1 :: 2]).repeat(2)
    return sizes


def term_sizes(generator: Generator, x: Array, source: Array) -> Array:
    """Estimate the size of the terms in each equation of ``L x = source``, before they cancel."""
    randomised = x * np.random.default_rng(_SEED).standard_normal(len(x))
    own = generator.magnitudes * np.abs(x)
    return moduli(generator, own + np.abs(generator.apply(randomised)) + np.abs(source))


def make_traceless(generator: Generator, vector: Array, sizes: Array) -> Array:
    """Make a vector traceless, in place, by changing the population with the largest `sizes`."""
    largest_terms = sizes[: generator.populations].argmax()
    vector[largest_terms] = 0.0
    vector[largest_terms] = -generator.trace(vector)
    return vector


def significant_residual(
    generator: Generator, x: Wide, image: Vector, residual: Array, source: Array, earlier: int
) -> tuple[Array, float]:
    """Return the residual of the equations not yet met to rounding, and the others' backward error.

    `image` is L x, and `source` holds the sizes of the terms on the right-hand side. `earlier`
    counts the entrywise passes before this one.
    """
    sizes = term_sizes(generator, x.high, source)
    # Measure the rounding too: `sizes` misses large energies that cancel inside the generator.
    sample = narrow(
        combine([(1.0, generator(combine([(_PROBE_FACTOR, x)]))), (-_PROBE_FACTOR, image)])
    )
    margin = _MARGINS[min(earlier, len(_MARGINS) - 1)]
    rounding = margin * (4 * EPS**2 * sizes + moduli(generator, sample))
    underflow = UNDERFLOW * np.maximum(generator.magnitudes, 1.0)
    at_rounding = np.abs(residual) <= rounding + underflow
    counted = at_rounding & (EPS**2 * sizes > underflow)
    backward = (np.abs(residual[counted]) / sizes[counted]).max(initial=4 * EPS**2)
    return make_traceless(generator, np.where(at_rounding, 0.0, residual), sizes), min(
        float(backward), EPS
    )


def without_noise(
    generator: Generator, x: Vector, residual: Array, correction: Array, reduction: float
) -> Vector:
    """Set to zero the entries that are smaller than the error of the latest correction.

    The next pass restores those that are really non-zero. This makes a dark state exactly dark.
    """
    sizes = np.abs(narrow(x))
    unresolved = sizes <= np.minimum(
        _NOISE_MARGIN * reduction * largest(correction), 4 * np.abs(correction)
    )
    allowed = _MAX_RESIDUAL_GROWTH * largest(residual)
    if largest(generator.apply(unresolved * narrow(x))) > allowed:
        unresolved &= generator.magnitudes * sizes <= allowed
    return scaled(x, 1.0 - unresolved)
