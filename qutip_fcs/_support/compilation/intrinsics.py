"""Operations that numba does not offer to compiled kernels, written in portable LLVM."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

_INDEX, _LANE, _DOUBLE = ir.IntType(64), ir.IntType(32), ir.DoubleType()
_FUSED = ("contract",)
# Entries fetched ahead of their use, so that the wait for memory overlaps the arithmetic.
_AHEAD = 384
# Of the two bits that stand for each complex number in a 64-bit word, the lower ones.
_EVEN_BITS = int("01" * 32, 2)


def _fused_multiply_add(_context: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c, rounded once."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return numba.float64(numba.float64, numba.float64, numba.float64), emit


def _count_trailing_zeros(_context: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(numba.boolean, False))

    return numba.int64(numba.int64), emit


def _emit_prefetch(builder: Any, data: Any, index: Any) -> None:
    address = builder.bitcast(builder.gep(data, [index]), cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [address.type, _LANE, _LANE, _LANE])
    hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(hint, [address, _LANE(0), _LANE(3), _LANE(1)])


def _prefetch(_context: Any, array: Any, index: Any) -> Any:
    """Start loading ``array[index]`` into the cache. An index out of range is harmless."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        _emit_prefetch(builder, data, arguments[1])
        return context.get_dummy_value()

    return numba.void(array, numba.int64), emit


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_LANE, len(lanes)), lanes))


def _joined(builder: Any, vectors: list[Any]) -> Any:
    if len(vectors) == 1:
        return vectors[0]
    half = len(vectors) // 2
    left, right = _joined(builder, vectors[:half]), _joined(builder, vectors[half:])
    return _shuffle(builder, left, right, list(range(2 * left.type.count)))


def _swapped(builder: Any, vector: Any) -> Any:
    """Exchange the real and the imaginary part of each complex number."""
    return _shuffle(builder, vector, vector, [k ^ 1 for k in range(vector.type.count)])


def _data(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Return pointers to the first three arguments, which are arrays."""
    return [
        context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in range(3)
    ]


def _place(builder: Any, array: Any, index: Any, count: int) -> Any:
    """Point to `count` complex numbers of an array, as one real vector."""
    kind = ir.VectorType(array.type.pointee.elements[0], 2 * count)
    return builder.bitcast(builder.gep(array, [index]), kind.as_pointer())


def _columns(builder: Any, columns: Any, p: Any, count: int) -> list[Any]:
    places = (builder.gep(columns, [builder.add(p, _INDEX(k))]) for k in range(count))
    return [builder.zext(builder.load(place), _INDEX) for place in places]


def _batches(builder: Any, start: Any, stop: Any) -> list[tuple[Any, Any, int]]:
    """Split a range into a part taken four entries at a time, and the rest."""
    tail = builder.sub(stop, builder.and_(builder.sub(stop, start), _INDEX(3)))
    return [(start, tail, 4), (tail, stop, 1)]


def _emit_sparse_dot(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    columns, values, z = _data(context, builder, signature, arguments)

    def sums(first: Any, last: Any, count: int) -> list[Any]:
        """Sum (re re, im im) and (re im, im re), `count` entries at a time."""
        zero = ir.Constant(ir.VectorType(z.type.pointee.elements[0], 2 * count), None)
        totals = [cgutils.alloca_once_value(builder, zero) for _ in range(2)]
        with cgutils.for_range_slice(builder, first, last, _INDEX(count)) as (p, _):
            if count > 1:
                for array in (columns, values):
                    _emit_prefetch(builder, array, builder.add(p, _INDEX(_AHEAD)))
            entries = builder.load(_place(builder, values, p, count), align=4)
            places = [_place(builder, z, k, 1) for k in _columns(builder, columns, p, count)]
            operands = _joined(builder, [builder.load(place, align=4) for place in places])
            for total, factors in zip(totals, (entries, _swapped(builder, entries)), strict=True):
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

    straight, crossed = map(builder.fadd, *(sums(*b) for b in _batches(builder, *arguments[3:])))
    result = context.make_complex(builder, signature.return_type)
    result.real = builder.fsub(*(builder.extract_element(straight, _LANE(k)) for k in (0, 1)))
    result.imag = builder.fadd(*(builder.extract_element(crossed, _LANE(k)) for k in (0, 1)))
    return result._getvalue()


def _sparse_dot(_context: Any, columns: Any, values: Any, z: Any, start: Any, stop: Any) -> Any:
    """Return the sum of ``values[p] * z[columns[p]]`` for p from `start` to `stop`.

    Triangular solves spend their time here, and numba does not vectorise the complex loop.
    """
    return values.dtype(columns, values, z, numba.int64, numba.int64), _emit_sparse_dot


def _emit_subtract_row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    columns, values, work = _data(context, builder, signature, arguments)
    start, stop, flip = arguments[3:6]
    factor = context.make_complex(builder, numba.complex128, arguments[6])
    sign = builder.sitofp(builder.sub(_INDEX(1), builder.add(flip, flip)), _DOUBLE)
    straight = factor.real, builder.fmul(sign, factor.real)
    crossed = builder.fneg(builder.fmul(sign, factor.imag)), factor.imag
    fresh = cgutils.alloca_once_value(builder, _INDEX(0))

    def repeated(pair: tuple[Any, Any], count: int) -> Any:
        vector = ir.Constant(ir.VectorType(_DOUBLE, 2 * count), None)
        for k in range(2 * count):
            vector = builder.insert_element(vector, pair[k % 2], _LANE(k))
        return vector

    for first, last, count in _batches(builder, start, stop):
        factors = repeated(straight, count), repeated(crossed, count)
        with cgutils.for_range_slice(builder, first, last, _INDEX(count)) as (p, _):
            entries = builder.load(_place(builder, values, p, count), align=4)
            entries = builder.fpext(entries, factors[0].type)
            targets = [builder.xor(k, flip) for k in _columns(builder, columns, p, count)]
            places = [_place(builder, work, k, 1) for k in targets]
            new = _joined(builder, [builder.load(place, align=8) for place in places])
            zeros = builder.fcmp_ordered("==", new, ir.Constant(new.type, None))
            bits = builder.zext(builder.bitcast(zeros, ir.IntType(2 * count)), _INDEX)
            bits = builder.shl(bits, builder.shl(builder.sub(p, start), _INDEX(1)))
            builder.store(builder.or_(builder.load(fresh), bits), fresh)
            for a, b in zip(factors, (entries, _swapped(builder, entries)), strict=True):
                new = builder.fsub(new, builder.fmul(a, b, flags=_FUSED), flags=_FUSED)
            for k, place in enumerate(places):
                builder.store(_shuffle(builder, new, new, [2 * k, 2 * k + 1]), place, align=8)
    parts = builder.load(fresh)
    both = builder.and_(parts, builder.lshr(parts, _INDEX(1)))
    return builder.and_(both, _INDEX(_EVEN_BITS))


def _subtract_row(
    _context: Any,
    columns: Any,
    values: Any,
    work: Any,
    start: Any,
    stop: Any,
    flip: Any,
    factor: Any,
) -> Any:
    """Do ``work[columns[p] ^ flip] -= factor * values[p]``, with conjugated values if `flip`.

    p runs from `start` to `stop`, over at most 32 distinct columns. Bit ``2 (p - start)`` of the
    result tells whether its target was zero before. Factorising spends its time here, and numba
    does not vectorise the loop.
    """
    scalars = numba.int64, numba.int64, numba.int64, numba.complex128
    return numba.int64(columns, values, work, *scalars), _emit_subtract_row


subtract_row: Any = intrinsic(_subtract_row)
prefetch: Any = intrinsic(_prefetch)
fma: Any = intrinsic(_fused_multiply_add)
trailing_zeros: Any = intrinsic(_count_trailing_zeros)
sparse_dot: Any = intrinsic(_sparse_dot)
