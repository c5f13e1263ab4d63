"""Dense matrix kernels in double-double arithmetic."""

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.compilation.jit import kernel

from .wide_kernels import accumulate, add_product, inner, normalised

# This many entries of the right factor stay in the cache while the left one passes.
_PANEL = 16_384


@kernel()
def add_matrix_product(
    c: Array, c_low: Array, a: Array, a_low: Array, b: Array, b_low: Array
) -> None:
    """Add ``a @ b`` to c. The zeros of `a` cost nothing."""
    depth = max(_PANEL // max(b.shape[1], 1), 1)
    for first in range(0, len(b), depth):
        for i in range(len(a)):
            for k in range(first, min(first + depth, len(b))):
                if a[i, k] != 0:
                    accumulate(c[i], c_low[i], a[i, k], a_low[i, k], b[k], b_low[k])
    for i in range(len(c)):
        for j in range(c.shape[1]):
            c[i, j], c_low[i, j] = normalised(c[i, j], c_low[i, j])


@kernel()
def row_products(y: Array, y_low: Array, a: Array, a_low: Array, x: Array, x_low: Array) -> None:
    for i in range(len(a)):
        high, low = inner(a[i], a_low[i], x, x_low)
        y[i], y_low[i] = normalised(high, low)


@kernel()
def fill_powers(y: Array, y_low: Array, x: Array) -> None:
    """Set each column after the first to x times the one before."""
    for i in range(len(x)):
        for k in range(1, y.shape[1]):
            high, low = add_product(0.0, 0.0, x[i], 0.0, y[i, k - 1], y_low[i, k - 1])
            y[i, k], y_low[i, k] = normalised(high, low)
