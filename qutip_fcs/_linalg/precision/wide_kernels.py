"""Double-double arithmetic (Dekker, 1971). It relies on exact rounding: no fast-math here."""

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.compilation.intrinsics import fma
from qutip_fcs._support.compilation.jit import kernel

Pair = tuple[float, float]


@kernel()
def add(high: float, low: float, other: float, other_low: float) -> Pair:
    """Add to an accumulator, whose `low` part gathers the rounding errors."""
    rounded = high + other
    taken = rounded - high
    return rounded, low + (((high - (rounded - taken)) + (other - taken)) + other_low)


@kernel()
def add_product(high: float, low: float, a: float, a_low: float, x: float, x_low: float) -> Pair:
    product = a * x
    result: Pair = add(high, low, product, fma(a, x_low, fma(a_low, x, fma(a, x, -product))))
    return result


@kernel()
def normalised(high: float, low: float) -> Pair:
    result: Pair = add(high, 0.0, low, 0.0)
    return result


@kernel()
def add_multiple(y: Array, y_low: Array, a: float, a_low: float, x: Array, x_low: Array) -> None:
    for i in range(len(y)):
        high, low = add_product(y[i], y_low[i], a, a_low, x[i], x_low[i])
        y[i], y_low[i] = normalised(high, low)


@kernel()
def accumulate(y: Array, y_low: Array, a: float, a_low: float, x: Array, x_low: Array) -> None:
    """Do `add_multiple`, but leave y to be normalised once, after its last term."""
    if a != 0 or a_low != 0:
        for i in range(len(y)):
            y[i], y_low[i] = add_product(y[i], y_low[i], a, a_low, x[i], x_low[i])


@kernel()
def total(x: Array, x_low: Array) -> Pair:
    high, low = 0.0, 0.0
    for i in range(len(x)):
        high, low = add(high, low, x[i], x_low[i])
    return high, low


@kernel()
def csr_product(
    starts: Array, columns: Array, values: Array, x: Array, x_low: Array, y: Array, y_low: Array
) -> None:
    for i in range(len(y)):
        high, low = 0.0, 0.0
        for p in range(starts[i], starts[i + 1]):
            high, low = add_product(high, low, values[p], 0.0, x[columns[p]], x_low[columns[p]])
        y[i], y_low[i] = normalised(high, low)


@kernel()
def transposed_product(
    starts: Array, columns: Array, values: Array, x: Array, x_low: Array, y: Array, y_low: Array
) -> None:
    for i in range(len(x)):
        for p in range(starts[i], starts[i + 1]):
            j = columns[p]
            y[j], y_low[j] = add_product(y[j], y_low[j], values[p], 0.0, x[i], x_low[i])
    for j in range(len(y)):
        y[j], y_low[j] = normalised(y[j], y_low[j])


@kernel()
def inner(x: Array, x_low: Array, y: Array, y_low: Array) -> Pair:
    high, low = 0.0, 0.0
    for i in range(len(x)):
        high, low = add_product(high, low, x[i], x_low[i], y[i], y_low[i])
        high, low = normalised(high, low)
    return high, low
