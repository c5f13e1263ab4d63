"""A generator and its detectors as real ball matrices, from double-precision inputs taken as exact.

A Hermitian ρ has the coordinates (i, i) for a population and, with i < j, (i, j) for Re ρ_ij and
(j, i) for Im ρ_ij. A map is a function from a coordinate to its image, {coordinate: ball}.
"""

from collections import defaultdict
from itertools import product
from typing import Any, NamedTuple

import scipy.sparse as sp
from exact_algebra import Matrix
from flint import acb, arb


class Detector(NamedTuple):
    #: A collapse operator, or a matrix of counted rates.
    jump: Any
    efficiency: float = 1.0
    #: That of a homodyne detector; None counts jumps.
    phase: float | None = None


class Assembled(NamedTuple):
    generator: Matrix
    #: The superoperator J of each detector, at weight 1.
    signals: list[Matrix]
    #: The position of each coordinate that the populations feed. Those come first.
    index: dict
    dimension: int


def assemble(H, c_ops, detectors):
    """Assemble a Lindblad equation or, with no `H`, the rate equation whose rates add up `c_ops`.

    The losses are computed here from the gains, so probability is conserved exactly.
    """
    dimension = c_ops[0].shape[0]
    if H is None:
        maps = [_rate_equation(c_ops), *(_counted_rates(d) for d in detectors)]
    else:
        maps = [_lindbladian(H, c_ops), *(_signal(d, dimension) for d in detectors)]
    found = [(i, i) for i in range(dimension)]
    index = {key: position for position, key in enumerate(found)}
    entries = [{} for _ in maps]
    for column, key in enumerate(found):
        for image, target in zip(maps, entries, strict=True):
            for row, value in image(key).items():
                if value.is_zero():
                    continue
                if row not in index:
                    index[row] = len(found)
                    found.append(row)
                target[index[row], column] = value
    generator, *signals = (Matrix(each, len(found)) for each in entries)
    return Assembled(generator, signals, index, dimension)


def _columns(operator, factor=1):
    """Return the non-zero entries of a Qobj or a matrix, as {column: [(row, ball), ...]}."""
    matrix = sp.coo_array(operator.full() if hasattr(operator, "full") else operator)
    columns = defaultdict(list)
    for i, j, x in zip(matrix.row.tolist(), matrix.col.tolist(), matrix.data, strict=True):
        columns[j].append((i, factor * acb(complex(x))))
    return columns


def _identity(dimension):
    return _columns(sp.eye_array(dimension))


def _sandwiches(pairs):
    """Return the map ρ -> Σ A ρ B†, which must keep ρ Hermitian."""

    def image(key):
        # The basis matrix is E + E†, with E = factor |k><m|.
        k, m = sorted(key)
        factor = acb(0.5) if k == m else acb(1) if key[0] < key[1] else acb(0, 1)
        result = defaultdict(arb)
        for left, right in pairs:
            for (i, x), (j, y) in product(left[k], right[m]):
                z = factor * x * y.conjugate()
                if i == j:
                    result[i, i] += 2 * z.real
                else:
                    result[min(i, j), max(i, j)] += z.real
                    result[max(i, j), min(i, j)] += z.imag if i < j else -z.imag
        return result

    return image


def _lindbladian(H, c_ops):
    drift = defaultdict(lambda: defaultdict(acb))
    for j, column in _columns(H, acb(0, -1)).items():
        drift[j].update(column)
    for c in c_ops:
        for row in _columns((c.full() if hasattr(c, "full") else c).T).values():
            for (i, x), (j, y) in product(row, repeat=2):
                drift[j][i] -= x.conjugate() * y / 2
    drift = defaultdict(list, {j: list(column.items()) for j, column in drift.items()})
    one = _identity(H.shape[0])
    return _sandwiches([(drift, one), (one, drift), *((c, c) for c in map(_columns, c_ops))])


def _signal(detector, dimension):
    jump, efficiency, phase = detector
    if phase is None:
        return _sandwiches([(_columns(jump, efficiency), _columns(jump))])
    c, one = _columns(jump, arb(efficiency).sqrt() * acb(0, -phase).exp()), _identity(dimension)
    return _sandwiches([(c, one), (one, c)])


def _counted_rates(detector):
    rates = _columns(detector.jump, detector.efficiency)
    return lambda key: {(i, i): rate.real for i, rate in rates[key[0]]}


def _rate_equation(parts):
    parts = [_columns(part) for part in parts]

    def image(key):
        result = defaultdict(arb)
        for i, rate in (entry for part in parts for entry in part[key[0]]):
            if i != key[0]:
                result[i, i] += rate.real
                result[key] -= rate.real
        return result

    return image
