"""Steps of DOP853 (Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I).

A vector holds its lanes in twos, as [two, unknown, lane], so that each entry of a matrix is loaded
once for both. The cumulants that a series has gained in the current step come after them.
"""

import cmath
import math
from typing import Any

import numpy as np

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.compilation.jit import kernel

# Nothing here allocates, and counting references would take longer than a small model's step.
# So would passing the tuples from one function to the next.
_FLAGS: dict[str, Any] = {"_nrt": False, "fastmath": {"contract"}, "forceinline": True}
#: The stages of a step, and with those that only its interpolation needs.
STAGES, ALL_STAGES = 13, 16
# Vectors are combined in blocks of this length, which stay in the cache.
_BLOCK = 512
# The step control: the weight of the third-order estimate, the exponent of the previous error and
# its least value, and the share of the piece by which a step may grow to finish it.
_THIRD_ORDER, _MEMORY, _LEAST_ERROR, _STRETCH = 0.01, 0.04, 1e-4, 1.01
# Numbers below this are set to zero, as subnormal ones are slow.
_NEGLIGIBLE = 1e-200
#: What `advance` returns.
FINISHED, PAUSED, NOT_FINITE = 0, 1, 2


@kernel(**_FLAGS)
def _set_coefficients(model: Any, work: Any, piece: int, offset: float) -> None:
    """Evaluate the signals by Clenshaw's recurrence, and then their products."""
    x, signals = 2 * offset / model.widths[piece] - 1, work.signals
    for s in range(len(signals) - 1):
        late, later = 0.0, 0.0
        for k in range(model.degrees[piece], 0, -1):
            late, later = (model.series[piece, s, k] - later) + 2 * x * late, late
        signals[s] = model.series[piece, s, 0] - later + x * late
    for p in range(len(model.factors)):
        product = 1.0
        for k in range(model.factors.shape[1]):
            product *= signals[model.factors[p, k]]
        work.coefficients[p] = product


@kernel(**_FLAGS)
def _set_mixing(tilt: Any, work: Any, batch: int) -> None:
    """Set what each detector's image of each lane adds to each other lane."""
    mixing = work.mixing
    for d in range(len(tilt.powers)):
        power, strength = tilt.powers[d], tilt.strengths[d]
        z = 0j
        for c in range(tilt.scales.shape[1]):
            z += tilt.scales[d, c] * work.coefficients[tilt.products[d, c]] * tilt.fields[batch, c]
        if tilt.order:
            derivative = strength
            for lag in range(1, tilt.order + 1):
                derivative *= (z.real - tilt.falling * (lag - 1)) * (lag if power else 1)
                for k in range(tilt.order + 1 - lag):
                    used = power == 0 or power == lag
                    mixing[d, k + lag, k] = tilt.binomials[k + lag, k] * derivative if used else 0.0
            continue
        factor = strength + 0j
        for _ in range(power):
            factor *= z
        if not power:
            factor *= 2 * cmath.exp(z / 2) * cmath.sinh(z / 2)
        mixing[d, 0, 0], mixing[d, 0, 1] = factor.real, -factor.imag
        mixing[d, 1, 0], mixing[d, 1, 1] = factor.imag, factor.real


@kernel(**_FLAGS)
def _row_times(model: Any, coefficients: Array, line: int, x: Array) -> tuple[float, float]:
    one, other = 0.0, 0.0
    for e in range(model.line_starts[line], model.line_starts[line + 1]):
        value, column = model.values[e] * coefficients[model.products[e]], model.columns[e]
        one += value * x[column]
        other += value * x[column + np.uint32(1)]
    return one, other


@kernel(**_FLAGS)
def _turn(model: Any, phases: Array, twos: int, sign: float, x: Array, out: Array) -> None:
    """Take x out of the frame, or into it with a `sign` of -1. `out` may be x."""
    head = 2 * model.populations
    for two in range(twos):
        start = 2 * model.size * two
        source, target = x[start:], out[start:]
        for i in range(head):
            target[i] = source[i]
        source, target = source[head:], target[head:]
        for p in range(len(model.first)):
            phase = phases[model.first[p]] * phases[model.second[p]].conjugate()
            cosine, sine = phase.real, sign * phase.imag
            a, b, c, d = source[4 * p], source[4 * p + 1], source[4 * p + 2], source[4 * p + 3]
            target[4 * p], target[4 * p + 1] = cosine * a - sine * c, cosine * b - sine * d
            target[4 * p + 2], target[4 * p + 3] = cosine * c + sine * a, cosine * d + sine * b


@kernel(**_FLAGS)
def _trace(model: Any, x: Array, lane: int) -> float:
    total, start = 0.0, 2 * model.size * (lane // 2) + lane % 2
    for i in range(model.populations):
        total += x[start + 2 * i]
    return total


@kernel(**_FLAGS)
def _normalise(model: Any, tilt: Any, work: Any, x: Array, out: Array) -> None:
    """Turn the traces of the gains into the rates of the cumulants, and take those from the lanes.

    The rates are those that keep each lane's trace as it is, so a stray trace never grows.
    """
    length, order, traces = 2 * model.size, tilt.order, work.traces
    rates = out[len(out) - order :]
    for k in range(order):
        traces[k] = _trace(model, x, k)
    for n in range(1, order + 1):
        for k in range(1, n):
            rates[n - 1] -= tilt.binomials[n, k] * rates[n - k - 1] * traces[k]
        rates[n - 1] /= traces[0]
    for n in range(1, order):
        target = out[length * (n // 2) + n % 2 :]
        for k in range(n):
            factor, source = tilt.binomials[n, k] * rates[n - k - 1], x[length * (k // 2) + k % 2 :]
            for i in range(model.size):
                target[2 * i] -= factor * source[2 * i]


@kernel(**_FLAGS)
def _derivative(model: Any, tilt: Any, work: Any, x: Array, out: Array) -> None:
    length, order, coefficients = 2 * model.size, tilt.order, work.coefficients
    twos = (len(x) - order) // length
    for two in range(twos):
        source, target = x[length * two :], out[length * two :]
        for row in range(model.size):
            target[2 * row], target[2 * row + 1] = _row_times(model, coefficients, row, source)
    rates = out[length * twos :]
    for n in range(order):
        rates[n] = 0.0
    for d in range(len(tilt.powers)):
        mixing = work.mixing[d]
        for two in range(twos):
            source, k, first_trace, second_trace = x[length * two :], 2 * two, 0.0, 0.0
            for n in range(k, 2 * twos, 2):
                target, first_trace, second_trace = out[model.size * n :], 0.0, 0.0
                a, b, c, e = mixing[n, k], mixing[n, k + 1], mixing[n + 1, k], mixing[n + 1, k + 1]
                if n + 1 == order:
                    c, e = 0.0, 0.0  # This lane only pads an odd order.
                for line in range(model.detector_lines[d], model.detector_lines[d + 1]):
                    one, other = _row_times(model, coefficients, line, source)
                    row = model.line_rows[line]
                    target[2 * row] += a * one + b * other
                    target[2 * row + 1] += c * one + e * other
                    if row < model.populations:
                        first_trace += one
                        second_trace += other
            for n in range(order):
                rates[n] += mixing[n + 1, k] * first_trace + mixing[n + 1, k + 1] * second_trace
    if order:
        _normalise(model, tilt, work, x, out)


@kernel(**_FLAGS)
def _combine(weights: Array, h: float, slopes: Array, y: Array, share: float, out: Array) -> None:
    """Set `out` to `share` times y, plus h times the weighted slopes."""
    for start in range(0, len(y), _BLOCK):
        block, own = out[start : start + _BLOCK], y[start : start + _BLOCK]
        for i in range(len(block)):
            block[i] = 0.0
        for stage in range(len(weights)):
            if weights[stage] != 0:
                weight, slope = weights[stage], slopes[stage, start : start + _BLOCK]
                for i in range(len(block)):
                    block[i] += weight * slope[i]
        for i in range(len(block)):
            block[i] = share * own[i] + h * block[i]


@kernel(**_FLAGS)
def _stages(
    model: Any, tilt: Any, rule: Any, work: Any, y: Array, h: float, low: int, high: int
) -> None:
    """Find the slopes from `low` up to `high`, in the frame that starts with the step."""
    batch, piece, offset = work.place[0], work.place[1], work.clock[0]
    twos = (len(y) - tilt.order) // (2 * model.size)
    for stage in range(low, high):
        x, out = work.end if stage == STAGES - 1 else work.state, work.slopes[stage]
        _combine(rule.matrix[stage, :stage], h, work.slopes, y, 1.0, x)
        elapsed = rule.nodes[stage] * h
        if model.degrees[piece] or not stage:
            _set_coefficients(model, work, piece, offset + elapsed)
            if tilt.varies or not stage:
                _set_mixing(tilt, work, batch)
        if len(model.energies):
            for i in range(model.populations):
                angle = model.energies[i] * elapsed
                work.phases[i] = complex(math.cos(angle), -math.sin(angle))
            _turn(model, work.phases, twos, 1.0, x, x)
        _derivative(model, tilt, work, x, out)
        if len(model.energies):
            if stage == STAGES - 1:
                _combine(rule.nodes[:0], 0.0, work.slopes, out, 1.0, work.next_slope)
            _turn(model, work.phases, twos, -1.0, out, out)


@kernel(**_FLAGS)
def _error(rule: Any, work: Any, y: Array, h: float, rtol: float, atol: float) -> float:
    """Return the largest error of the step, relative to its tolerance."""
    _combine(rule.fifth, h, work.slopes, y, 0.0, work.state)
    _combine(rule.third, h, work.slopes, y, 0.0, work.spare)
    fifth, third, total = 0.0, 0.0, 0.0
    for i in range(len(y)):
        weight = 1 / (atol + rtol * max(abs(y[i]), abs(work.end[i])))
        fifth, third = (
            max(fifth, abs(work.state[i]) * weight),
            max(third, abs(work.spare[i]) * weight),
        )
        total += work.state[i]
    if not math.isfinite(total):
        return math.inf
    return fifth / math.sqrt(1 + _THIRD_ORDER * (third / fifth) ** 2) if fifth else 0.0


@kernel(**_FLAGS)
def _value(model: Any, order: int, x: Array, which: int) -> float:
    """Return a cumulant of a series, or else the trace of a lane."""
    return float(x[len(x) - order + which] if order else _trace(model, x, which))


@kernel(**_FLAGS)
def _interpolate(
    model: Any, order: int, rule: Any, work: Any, y: Array, h: float, offsets: Array, out: Array
) -> None:
    """Set `out` [stop, value] at offsets within the step."""
    for which in range(out.shape[1]):
        terms = work.polynomial
        for k in range(len(terms)):
            terms[k] = 0.0
        for stage in range(ALL_STAGES):
            slope = h * _value(model, order, work.slopes[stage], which)
            for k in range(len(terms)):
                terms[k] += rule.interpolation[k, stage] * slope
        start = work.totals[which] if order else _value(model, order, y, which)
        for stop in range(len(offsets)):
            x, change = (offsets[stop] - work.clock[0]) / h, 0.0
            for k in range(len(terms) - 1, -1, -1):
                change = (change + terms[k]) * (1 - x if k % 2 else x)
            out[stop, which] = start + change


@kernel(**_FLAGS)
def _accept(model: Any, order: int, work: Any, y: Array) -> float:
    """Go on to the end of the step, and return the 1-norm of the state there."""
    slope = work.next_slope if len(model.energies) else work.slopes[STAGES - 1]
    length, total = len(y) - order, 0.0
    for i in range(len(y)):
        work.slopes[0, i] = slope[i]
    for i in range(length):
        y[i] = work.end[i] if abs(work.end[i]) > _NEGLIGIBLE else 0.0
        total += abs(y[i])
    for n in range(order):
        work.totals[n] += work.end[length + n]
    return total


@kernel(**_FLAGS)
def advance(
    model: Any, tilt: Any, rule: Any, way: Any, work: Any, states: Array, values: Array, steps: int
) -> int:
    """Go on from `work.place` and `work.clock`, for at most so many steps. Fill in `values`."""
    place, clock, order = work.place, work.clock, tilt.order
    while place[0] < len(states):
        batch, piece = place[0], place[1]
        y, leave, shortest, previous = states[batch], way.exits[piece], way.shortest[piece], 1.0
        _stages(model, tilt, rule, work, y, 0.0, np.int64(0), np.int64(1))
        decayed, growth = False, 6.0
        while clock[0] < leave and not decayed:
            if steps == 0:
                return PAUSED
            steps -= 1
            wanted = min(max(clock[1], shortest), way.longest[piece])
            end = leave if clock[0] + _STRETCH * wanted >= leave else clock[0] + wanted
            h = end - clock[0]
            _stages(model, tilt, rule, work, y, h, np.int64(1), np.int64(STAGES))
            error = _error(rule, work, y, h, way.rtol, way.atol)
            factor = 0.9 * error ** (0.2 * _MEMORY - 0.125) if error else growth
            if not error <= 1 and wanted > shortest:
                clock[1], growth = min(h, wanted) * max(factor, 0.2), 1.0
                continue
            if not (error < math.inf and h > 0):
                return NOT_FINITE
            first = last = place[2]
            while last < len(values) and way.stop_pieces[last] == piece:
                if way.stop_offsets[last] >= end:
                    break
                last += 1
            if last > first:
                _stages(model, tilt, rule, work, y, h, np.int64(STAGES), np.int64(ALL_STAGES))
                offsets, out = way.stop_offsets[first:last], values[first:last, batch]
                _interpolate(model, order, rule, work, y, h, offsets, out)
            size = _accept(model, order, work, y)
            # No later trace can exceed the trace norm, which is at most twice this size.
            decayed = not order and 2 * size < way.atol
            clock[0], place[2] = end, last
            clock[1] = max(h * min(factor * previous**_MEMORY, growth), wanted * (h < wanted / 2))
            previous, growth = min(max(error, _LEAST_ERROR), 1.0), 6.0
        while not decayed and place[2] < len(values) and way.stop_pieces[place[2]] == piece:
            for which in range(values.shape[2]):
                found = work.totals[which] if order else _value(model, order, y, which)
                values[place[2], batch, which] = found
            place[2] += 1
        if decayed:
            for i in range(len(y)):
                y[i] = 0.0
        if decayed or piece + 1 == len(way.exits):
            place[0], place[1], place[2], clock[1] = batch + 1, 0, 0, math.inf
        else:
            place[1] += 1
        clock[0], clock[1] = way.entries[place[1]], min(clock[1], way.first_steps[place[1]])
    return FINISHED
