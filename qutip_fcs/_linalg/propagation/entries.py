"""All the matrices of a dynamics, as one list of entries."""

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from qutip_fcs._support.arrays import Array

from .dynamics import Dynamics, Product


@dataclass(frozen=True, eq=False)
class Entries:
    """Each value is multiplied by one product of signals. Entries in the same place add up.

    They are sorted by group: first the generator, then each detector.
    """

    size: int
    rows: Array
    columns: Array
    values: Array
    #: The number of each entry's product.
    products: Array
    #: Where each group starts, and where the last one ends.
    starts: Array
    #: The signals of each product, padded with -1. The first product has none.
    factors: Array
    #: By detector and current: the number of the product in that weight.
    weight_products: Array

    @staticmethod
    def of(dynamics: Dynamics) -> "Entries":
        if (found := _known.get(dynamics)) is None:
            found = _known[dynamics] = _listed(dynamics)
        return found

    @property
    def groups(self) -> int:
        return len(self.starts) - 1

    def group(self, number: int) -> slice:
        return slice(self.starts[number], self.starts[number + 1])

    def coefficients(self, signals: Array) -> Array:
        """Return the products of the signals, both on the last axis."""
        padded = np.concatenate([signals, np.ones((*signals.shape[:-1], 1))], axis=-1)
        return np.asarray(padded[..., self.factors].prod(axis=-1))

    @cached_property
    def norms(self) -> Array:
        """The 1-norm of each matrix, by group and product."""
        count, found = len(self.factors), []
        for part in map(self.group, range(self.groups)):
            places = self.products[part] * self.size + self.columns[part]
            sums = np.bincount(places, abs(self.values[part]), count * self.size)
            found.append(sums.reshape(count, self.size).max(axis=1))
        return np.array(found, float)

    def perturbed(self, rng: np.random.Generator, share: float) -> "Entries":
        """Return the entries, each changed at random by about that share of itself."""
        changed = self.values * (1 + share * rng.standard_normal(len(self.values)))
        return replace(self, values=changed)


_known: WeakKeyDictionary[Dynamics, Entries] = WeakKeyDictionary()


def _listed(dynamics: Dynamics) -> Entries:
    numbers: dict[Product, int] = {(): 0}

    def number(product: Product) -> int:
        return numbers.setdefault(tuple(sorted(product)), len(numbers))

    index, starts = np.arange(dynamics.size), [0]
    parts = [(index[:0], index[:0], np.zeros(0), index[:0])]
    for terms in (dynamics.terms, *(detector.terms for detector in dynamics.detectors)):
        starts.append(starts[-1])
        for term in terms:
            matrix = term.operator.matrix().tocsr()
            rows = index.repeat(matrix.indptr[1:] - matrix.indptr[:-1])
            parts.append(
                (rows, matrix.indices, matrix.data, np.full(len(rows), number(term.signals)))
            )
            starts[-1] += len(rows)
    weights = [[number(w.signals) for w in detector.weights] for detector in dynamics.detectors]
    factors = np.full((len(numbers), max(map(len, numbers))), -1, np.int64)
    for row, product in zip(factors, numbers, strict=True):
        row[: len(product)] = product
    rows, columns, values, products = map(np.concatenate, zip(*parts, strict=True))
    by_current = np.array(weights, np.int64) if weights else np.zeros((0, 0), np.int64)
    return Entries(
        dynamics.size, rows, columns, values, products, np.array(starts), factors, by_current
    )
