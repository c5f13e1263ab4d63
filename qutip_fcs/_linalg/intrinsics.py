"""Operations that numba does not offer to compiled kernels, written in portable LLVM."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

_INDEX, _LANE = ir.IntType(64), ir.IntType(32)


def _fused_multiply_add(_context: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c, rounded once."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return numba.float64(numba.float64, numba.float64, numba.float64), emit


def _count_trailing_zeros(_context: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(numba.boolean, False))

    return numba.int64(numba.int64), emit


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_LANE, len(lanes)), lanes))


def _emit_sparse_dot(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    columns, values, z = (
        context.make_array(kind)(context, builder, array).data
        for kind, array in zip(signature.args[:3], arguments, strict=False)
    )
    start, stop = arguments[3:]
    real = context.get_value_type(signature.args[1].dtype.underlying_float)

    def load(array: Any, index: Any, count: int) -> Any:
        kind = ir.VectorType(real, 2 * count)
        return builder.load(
            builder.bitcast(builder.gep(array, [index]), kind.as_pointer()), align=4
        )

    def gathered(p: Any, count: int) -> Any:
        if count == 1:
            return load(z, builder.zext(builder.load(builder.gep(columns, [p])), _INDEX), 1)
        half = count // 2
        halves = gathered(p, half), gathered(builder.add(p, _INDEX(half)), half)
        return _shuffle(builder, *halves, list(range(2 * count)))

    def sums(first: Any, last: Any, count: int) -> list[Any]:
        """Sum (re re, im im) and (re im, im re), `count` entries at a time."""
        zero = ir.Constant(ir.VectorType(real, 2 * count), None)
        totals = [cgutils.alloca_once_value(builder, zero) for _ in range(2)]
        with cgutils.for_range_slice(builder, first, last, _INDEX(count)) as (p, _):
            entries, operands = load(values, p, count), gathered(p, count)
            swapped = _shuffle(builder, entries, entries, [k ^ 1 for k in range(2 * count)])
            for total, factors in zip(totals, (entries, swapped), strict=True):
                builder.store(
                    builder.fadd(builder.load(total), builder.fmul(factors, operands)), total
                )
        results = [builder.load(total) for total in totals]
        for width in (w for w in (4, 2) if w <= count):
            parts = list(range(width)), list(range(width, 2 * width))
            results = [
                builder.fadd(*(_shuffle(builder, v, v, part) for part in parts)) for v in results
            ]
        return results

    tail = builder.sub(stop, builder.and_(builder.sub(stop, start), _INDEX(3)))
    straight, crossed = map(builder.fadd, sums(start, tail, 4), sums(tail, stop, 1))
    result = context.make_complex(builder, signature.return_type)
    result.real = builder.fsub(*(builder.extract_element(straight, _LANE(k)) for k in (0, 1)))
    result.imag = builder.fadd(*(builder.extract_element(crossed, _LANE(k)) for k in (0, 1)))
    return result._getvalue()


def _sparse_dot(_context: Any, columns: Any, values: Any, z: Any, start: Any, stop: Any) -> Any:
    """Return the sum of ``values[p] * z[columns[p]]`` for p from `start` to `stop`.

    Triangular solves spend their time here, and numba does not vectorise the complex loop.
    """
    return values.dtype(columns, values, z, numba.int64, numba.int64), _emit_sparse_dot


fma: Any = intrinsic(_fused_multiply_add)
trailing_zeros: Any = intrinsic(_count_trailing_zeros)
sparse_dot: Any = intrinsic(_sparse_dot)
