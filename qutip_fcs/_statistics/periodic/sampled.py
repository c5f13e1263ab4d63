"""The tilted generator as a list of operators, and their coefficients at given times."""

import math
from collections.abc import Sequence

import numpy as np

from qutip_fcs._linalg.propagation.dynamics import Term
from qutip_fcs._linalg.propagation.tilt import Series
from qutip_fcs._support.arrays import Array


def products(terms: Sequence[Term], signals: Array) -> Array:
    """Return the product of each term's signals, which are on the last axis, in their place."""
    found = np.ones((*signals.shape[:-1], len(terms)))
    for k, term in enumerate(terms):
        for signal in term.signals:
            found[..., k] *= signals[..., signal]
    return found


def all_terms(series: Series) -> list[Term]:
    """Return the terms of the generator, and then those of the detectors."""
    dynamics = series.dynamics
    return [*dynamics.terms, *(term for d in dynamics.detectors for term in d.terms)]


def coefficients(series: Series, signals: Array) -> Array:
    """Return the factor of `all_terms` in each derivative of the generator, as [k, ..., term]."""
    dynamics, every = series.dynamics, products(all_terms(series), signals)
    found, own = np.zeros((series.order + 1, *every.shape)), len(dynamics.terms)
    found[0, ..., :own] = every[..., :own]
    if owners := [k for k, d in enumerate(dynamics.detectors) for _ in d.terms]:
        factors = np.moveaxis(series.factors(signals)[..., owners, 1:], -1, 0)
        found[1:, ..., own:] = factors * every[..., own:]
    return found


def binomials(order: int) -> Array:
    """Return the binomial coefficients of `order` over 1 to `order`."""
    return np.array([math.comb(order, j) for j in range(1, order + 1)], float)
