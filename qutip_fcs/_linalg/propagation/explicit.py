"""Explicit Runge-Kutta steps, which `explicit_kernels` takes with no Python in between."""

from functools import cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array

from .course import Course
from .entries import Entries
from .frame import frame_of
from .run import Advanced, Run, not_finite
from .tilt import Series

# The method is stable up to about this product of the step and the generator's norm, and resolves
# an oscillation up to about the second.
_STABLE_STEP, _ACCURATE_STEP = 5.0, 1.0
# A step sees at most this many degrees of a signal's series, so that it misses none of its turns.
_DEGREES_IN_A_STEP = 12
# The seconds that a step takes: in any case, for each entry, and for each unknown (both in two
# lanes). They are only compared with those of the other methods.
_STEP_COST, _ENTRY_COST, _UNKNOWN_COST = 1.5e-6, 1.2e-8, 8e-8
# The kernel returns after about so many seconds, for Ctrl-C and for the progress bar.
_PAUSE = 0.1
# A state and its slopes, in this many vectors.
_VECTORS = 20


class _Model(NamedTuple):
    """A line is a row of the generator, or one of a detector that has entries."""

    size: int
    populations: int
    line_starts: Array
    line_rows: Array
    detector_lines: Array
    #: Doubled, to index a vector of two lanes.
    columns: Array
    products: Array
    values: Array
    factors: Array
    widths: Array
    degrees: Array
    series: Array
    #: Those of the frame, if there is one, and the two levels of each coherence.
    energies: Array
    first: Array
    second: Array


class _Tilt(NamedTuple):
    #: 0 for fields.
    order: int
    #: 1 for factorial cumulants.
    falling: float
    binomials: Array
    fields: Array
    powers: Array
    strengths: Array
    #: The weights, by detector and current, and whether any depends on time.
    scales: Array
    products: Array
    varies: bool


class _Rule(NamedTuple):
    matrix: Array
    nodes: Array
    #: The weights of the two error estimates.
    fifth: Array
    third: Array
    #: The terms of the interpolating polynomial, from the slopes.
    interpolation: Array


class _Way(NamedTuple):
    entries: Array
    exits: Array
    stop_pieces: Array
    stop_offsets: Array
    first_steps: Array
    shortest: Array
    longest: Array
    rtol: float
    atol: float


class _Work(NamedTuple):
    #: The batch, the piece and the next stop.
    place: Array
    #: The offset in the piece, and the next step.
    clock: Array
    slopes: Array
    state: Array
    end: Array
    spare: Array
    next_slope: Array
    signals: Array
    coefficients: Array
    mixing: Array
    phases: Array
    traces: Array
    totals: Array
    polynomial: Array


@cache
def _rule() -> _Rule:
    from scipy.integrate import DOP853

    last = DOP853.n_stages
    matrix = np.zeros((DOP853.A_EXTRA.shape[1],) * 2)
    matrix[:last, :last], matrix[last, :last] = DOP853.A, DOP853.B
    matrix[last + 1 :] = DOP853.A_EXTRA
    nodes = np.concatenate([DOP853.C, [1.0], DOP853.C_EXTRA])
    change, (start, end) = matrix[last], np.eye(len(matrix))[[0, last]]
    terms = np.vstack([change, start - change, 2 * change - start - end, DOP853.D])
    return _Rule(matrix, nodes, np.array(DOP853.E5), np.array(DOP853.E3), terms)


_sorted: WeakKeyDictionary[Entries, tuple[Array, tuple[Array, ...]]] = WeakKeyDictionary()


def _by_lines(entries: Entries) -> tuple[Array, tuple[Array, ...]]:
    """Return the order of the entries by lines, and the indices of `_Model` in that order."""
    if entries not in _sorted:
        size, bounds = entries.size, np.arange(entries.groups + 1) * entries.size
        keys = bounds[:-1].repeat(np.diff(entries.starts)) + entries.rows
        order, counts = keys.argsort(kind="stable"), np.bincount(keys, minlength=bounds[-1])
        used = counts > 0
        used[:size] = True
        (lines,) = used.nonzero()
        _sorted[entries] = (
            order,
            (
                np.append(0, counts[lines].cumsum()).astype(np.uint64),
                (lines % size).astype(np.uint32),
                lines.searchsorted(bounds[1:]).astype(np.uint32),
                (2 * entries.columns[order]).astype(np.uint32),
                entries.products[order].astype(np.uint32),
            ),
        )
    return _sorted[entries]


class Explicit:
    """The steps of one run, for states of the given shape and type."""

    def __init__(self, run: Run, states: Array) -> None:
        self._run, self._frame = run, frame_of(run.tilt.dynamics)
        self._entries = self._frame.entries if self._frame else Entries.of(run.tilt.dynamics)
        self._batches, lanes, size = states.shape
        self._twos = (lanes * (1 + np.iscomplexobj(states)) + 1) // 2
        per_two = _ENTRY_COST * len(self._entries.values) + _UNKNOWN_COST * size
        self._step_cost = _STEP_COST + self._twos * per_two

    def costs(self, course: Course) -> Array:
        """Return about how many seconds each piece takes."""
        paces = self.paces(self._run.tilt.dynamics.schedule.bounds[course.pieces])
        return np.asarray(course.durations * paces + self._batches * self._step_cost)

    def paces(self, signals: Array) -> Array:
        """Return the seconds for a unit of time, at each row of values of the signals."""
        beat = self._frame.beat if self._frame else 0.0
        rates = self._run.rates_at(self._entries, signals)
        steps = rates / np.sqrt(_STABLE_STEP) + beat / _ACCURATE_STEP
        return np.asarray(self._batches * self._step_cost * steps)

    def advance(self, course: Course, states: Array) -> Advanced:
        from . import explicit_kernels as kernels

        run, size = self._run, states.shape[2]
        model, tilt = self._model(course), self._tilt()
        length = 2 * self._twos * size + tilt.order
        memory.require(8.0 * length * (_VECTORS + 2 * len(states)), f"evolving {size:,} unknowns")
        way = self._way(course, model)
        work = self._work(length, model, tilt, way)
        vectors = np.zeros((len(states), length))
        by_twos = vectors[:, : length - tilt.order].reshape(len(states), self._twos, size, 2)
        complex_lanes = np.iscomplexobj(states)
        parts = (states.real, states.imag) if complex_lanes else (states[:, ::2], states[:, 1::2])
        for k, part in enumerate(parts):
            by_twos[:, : part.shape[1], :, k] = part
        values = np.zeros((len(course.stop_pieces), len(states), tilt.order or 2))
        steps, edges = int(_PAUSE / self._step_cost) + 1, run.schedule.edges[course.first :]
        while outcome := kernels.advance(model, tilt, _rule(), way, work, vectors, values, steps):
            time = edges[work.place[1]] + work.clock[0]
            if outcome == kernels.NOT_FINITE:
                raise not_finite(time)
            start, end = edges[0] + way.entries[0], edges[len(way.exits) - 1] + way.exits[-1]
            run.report(start + (work.place[0] * (end - start) + time - start) / len(states))
        if complex_lanes:
            return Advanced(values.view(complex)[..., 0], by_twos[..., 0] + 1j * by_twos[..., 1])
        lanes = by_twos.transpose(0, 1, 3, 2).reshape(len(states), -1, size)[:, : states.shape[1]]
        return Advanced(values[:, 0] if tilt.order else values[..., 0], lanes)

    def _model(self, course: Course) -> _Model:
        run, dynamics, pieces = self._run, self._run.tilt.dynamics, course.pieces
        order, indices = _by_lines(self._entries)
        energies, first, second = np.zeros(0), np.zeros(0), np.zeros(0)
        if self._frame and dynamics.coherences:
            energies, (first, second) = self._frame.energies, dynamics.coherences
            if run.noise:
                energies = energies * (1 + run.entry_noise * run.rng.standard_normal(len(energies)))
        edges = run.schedule.edges[pieces.start : pieces.stop + 1]
        return _Model(
            int(dynamics.size),
            int(dynamics.populations),
            *indices,  # type: ignore[call-arg]
            run.perturbed(self._entries).values[order],
            self._entries.factors,
            np.diff(edges),
            dynamics.schedule.degrees[pieces].astype(np.int64),
            np.array(run.schedule.series[pieces], float, order="C"),
            energies,
            first.astype(np.uint32),
            second.astype(np.uint32),
        )

    def _tilt(self) -> _Tilt:
        tilt, products = self._run.tilt, self._entries.weight_products
        detectors = tilt.dynamics.detectors
        scales = np.array([[w.scale for w in d.weights] for d in detectors], float)
        if isinstance(tilt, Series):
            order, falling, binomials = tilt.order, float(tilt.kind == "factorial"), tilt.binomials
            fields, scales = np.ones((1, 1)), scales / tilt.unit
        else:
            order, falling, binomials, fields = 0, 0.0, np.zeros((0, 0)), tilt.fields
        return _Tilt(
            int(order),
            falling,
            binomials,
            np.array(fields, complex, order="C"),
            np.array([d.power for d in detectors], np.int64),
            np.array([d.strength for d in detectors], float),
            scales.reshape(products.shape),
            products,
            bool(products.any()),
        )

    def _way(self, course: Course, model: _Model) -> _Way:
        run, rtol = self._run, float(self._run.accuracy.rtol)
        rates = run.rates(self._entries, course.pieces) + 1 / model.widths
        fastest = rates + 4 * abs(model.energies).max(initial=0.0)
        longest = model.widths * _DEGREES_IN_A_STEP / np.maximum(model.degrees, 1)
        longest = np.minimum(longest, run.control.max_step or np.inf)
        # The equation's norm is known, so a step this short is accurate whatever the estimate of
        # its error says. That is rounding, where terms cancel and `atol` is tiny.
        scale = fastest + (model.degrees + 8) / np.maximum(course.durations, model.widths * rtol)
        shortest = np.minimum(rtol**0.125 / scale, longest)
        first_steps = _STABLE_STEP / rates
        return _Way(*course[1:], first_steps, shortest, longest, rtol, float(run.atol))

    def _work(self, length: int, model: _Model, tilt: _Tilt, way: _Way) -> _Work:
        vectors, lanes = np.zeros((_VECTORS, length)), 2 * self._twos
        return _Work(
            np.zeros(3, np.int64),
            np.array([way.entries[0], way.first_steps[0]]),
            vectors[:-4],
            vectors[-4],
            vectors[-3],
            vectors[-2],
            vectors[-1],
            # The last signal stays 1, for the padding of the products.
            np.ones(model.series.shape[1] + 1),
            np.zeros(len(model.factors)),
            np.zeros(
                (len(tilt.powers), lanes + 1, lanes) if tilt.order else (len(tilt.powers), 2, 2)
            ),
            np.zeros(model.populations, complex),
            np.zeros(tilt.order),
            np.zeros(tilt.order),
            np.zeros(len(_rule().interpolation)),
        )
