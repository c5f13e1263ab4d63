"""Reference cumulants in ball arithmetic, sharing no code with the package.

The double-precision inputs are taken as exact, and the generator is assembled from them in high
precision, so it conserves probability exactly. The cumulants are the Taylor coefficients of its
leading eigenvalue, by Rayleigh-Schrödinger perturbation theory in the counting variable.

Every result is certified: the precision is raised until the error ball is below double rounding.
Operators are ``Qobj``, NumPy or SciPy matrices. The cost grows as the sixth power of the Hilbert
dimension: hundredths of a second at 6, tenths at 10, several seconds at 18.
"""

from collections import defaultdict
from itertools import product
from math import factorial

import numpy as np
from flint import acb, acb_mat, arb, ctx

PRECISIONS = (320, 1280, 5120)


def lindblad_cumulants(H, c_ops, current, order, kind="ordinary"):
    """Return the first `order` cumulants of `current`, a list of (collapse operator, weight)."""
    size = H.shape[0]

    def assemble():
        identity = {(i, i): acb(1) for i in range(size)}
        generator = defaultdict(acb)
        hamiltonian = _entries(H)
        _add_product(generator, acb(0, -1), hamiltonian, identity)
        _add_product(generator, acb(0, 1), identity, hamiltonian)
        for c in map(_entries, c_ops):
            decay = defaultdict(acb)
            for ((k, i), x), ((m, j), y) in product(c.items(), repeat=2):
                if k == m:
                    decay[i, j] += x.conjugate() * y
            _add_product(generator, acb(1), c, _adjoint(c))
            _add_product(generator, acb(-0.5), decay, identity)
            _add_product(generator, acb(-0.5), identity, decay)
        jumps = []
        for jump, weight in current:
            c, gain = _entries(jump), defaultdict(acb)
            _add_product(gain, acb(1), c, _adjoint(c))
            jumps.append((gain, weight))
        return generator, jumps, [(i, i) for i in range(size)]

    return _certified(assemble, order, kind)


def rate_cumulants(W, current, order, kind="ordinary"):
    """Return the first `order` cumulants for dp/dt = W p.

    `current` is a list of (matrix of counted rates, weight). The diagonal of W is ignored, and
    taken as minus the exact column sums of the rest.
    """

    def assemble():
        generator = defaultdict(acb)
        for (i, j), rate in _entries(W).items():
            if i != j:
                generator[i, j] += rate
                generator[j, j] -= rate
        jumps = [(_entries(rates), weight) for rates, weight in current]
        return generator, jumps, list(range(np.shape(W)[0]))

    return _certified(assemble, order, kind)


def _entries(operator):
    """Return the non-zero entries as {(row, column): exact complex number}."""
    if hasattr(operator, "full"):
        operator = operator.full()
    elif hasattr(operator, "toarray"):
        operator = operator.toarray()
    array = np.asarray(operator, dtype=complex)
    return {(i, j): acb(complex(array[i, j])) for i, j in np.argwhere(array).tolist()}


def _adjoint(entries):
    return {(j, i): x.conjugate() for (i, j), x in entries.items()}


def _add_product(target, factor, left, right):
    """Add the map ρ -> factor · left ρ right, indexed by pairs of positions in ρ."""
    for ((i, k), x), ((m, j), y) in product(left.items(), right.items()):
        target[(i, j), (k, m)] += factor * x * y


def _certified(assemble, order, kind):
    if kind not in ("ordinary", "factorial"):
        raise ValueError(f"kind must be 'ordinary' or 'factorial', got {kind!r}")
    for bits in PRECISIONS:
        with ctx.workprec(bits):
            try:
                series = _eigenvalue_series(*assemble(), order, kind)
            except ZeroDivisionError:
                continue
            balls = [term.real * factorial(n) for n, term in enumerate(series, start=1)]
            # A true zero has no relative accuracy: accept it once its ball underflows a double.
            if all(b.rel_accuracy_bits() >= 60 or float(b.abs_upper()) < 1e-300 for b in balls):
                return np.array([0.0 if b.contains(0) else float(b.mid()) for b in balls])
    raise ArithmeticError(f"no certified result at {bits} bits: is the steady state unique?")


def _eigenvalue_series(generator, jumps, populations, order, kind):
    """Return the coefficients of x, x², ... in the eigenvalue of L + Σ (f(x) - 1) J.

    f is exp(weight · x) for ordinary cumulants and (1 + x)^weight for factorial ones.
    """
    index = _reachable(populations, [generator, *(gain for gain, _ in jumps)])
    size = len(index)

    def matrix(entries):
        result = acb_mat(size, size)
        for (row, column), value in entries.items():
            if column in index:
                result[index[row], index[column]] = value
        return result

    # The first population's equation follows from the others, so the trace takes its row.
    trace = acb_mat([[int(key in populations) for key in index]])
    bordered = matrix(generator)
    for column in range(size):
        bordered[0, column] = trace[0, column]
    inverse = bordered.inv()

    gains = [(matrix(gain), _taylor(weight, order, kind)) for gain, weight in jumps]
    states = [acb_mat([[inverse[row, 0]] for row in range(size)])]
    images, series = [], []
    for n in range(1, order + 1):
        images.append([gain * states[-1] for gain, _ in gains])
        source = acb_mat(size, 1)
        for m in range(1, n + 1):
            for image, (_, taylor) in zip(images[n - m], gains, strict=True):
                source -= image * taylor[m]
        series.append(-(trace * source)[0, 0])
        for m in range(1, n + 1):
            source += states[n - m] * series[m - 1]
        source[0, 0] = 0
        states.append(inverse * source)
    return series


def _reachable(populations, maps):
    """Number the unknowns that the populations feed, first population first; the rest stay 0."""
    feeds = defaultdict(list)
    for entries in maps:
        for row, column in entries:
            feeds[column].append(row)
    found = list(populations)
    index = {key: position for position, key in enumerate(found)}
    for key in found:
        for row in feeds[key]:
            if row not in index:
                index[row] = len(found)
                found.append(row)
    return index


def _taylor(weight, order, kind):
    """Return the Taylor coefficients of exp(weight · x), or of (1 + x)^weight."""
    coefficients = [arb(1)]
    for m in range(order):
        factor = arb(float(weight)) - (m if kind == "factorial" else 0)
        coefficients.append(coefficients[-1] * factor / (m + 1))
    return coefficients
