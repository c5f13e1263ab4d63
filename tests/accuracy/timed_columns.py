"""The finite-time columns: how to ask the package for each, and its true value and size."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from tilted_steps import ORDER, natural_sizes

import qutip_fcs

from .currents import WEIGHTS
from .driven import Driven
from .judge import Truth

#: A window is doubled until its outermost probabilities are below this, or the oracle's radius.
_TAIL = 1e-13
#: A homodyne window's fields reach this many times the inverse width of the white noise.
_REACH = 9.0
#: Below so many counts an error is absolute.
_FEWEST = 1e-30
#: Distributions are asked up to the last time at which each count has a variance below this.
_WIDEST = {1: 400.0, 2: 6.0}


class Subject(NamedTuple):
    model: Driven
    #: `Steps`, or anything with its two methods.
    oracle: Any
    form: str
    #: Each is a tuple of weights.
    currents: list
    rtol: float

    def ask(self, function, times, **more):
        system, rho0, c_ops, jumps = self.model.written(self.form)
        currents = [self.model.current(jumps, weights) for weights in self.currents]
        more |= {"currents": currents} if len(currents) > 1 else {"current": currents[0]}
        options = {"rtol": self.rtol, "progress_bar": False, "pulse_times": self.model.pulse_times}
        return function(system, rho0, times, c_ops, options=options, **more)


def _unit(current, times):
    """Return the largest weight, which is the unit of the count."""
    samples = np.linspace(times[0], times[-1], 999)
    return max(np.abs(w(samples) if callable(w) else w).max() for w in current)


def cumulants(subject):
    (current,), times = subject.currents, subject.model.times
    unit = _unit(current, times)
    units = unit ** np.arange(1, ORDER + 1)
    scaled = [(lambda t, w=w: w(t) / unit) if callable(w) else w / unit for w in current]
    true, radii = subject.oracle.cumulants(scaled, times)
    found = subject.ask(qutip_fcs.transient_cumulants, times, order=ORDER)
    sizes = np.maximum(natural_sizes(true), _FEWEST)
    sizes[0] = max(abs(true[:, 0]).max(), min(sizes[0], max(sizes[:2].max() ** 0.5, 1)))
    if current[-1]:
        # A homodyne count is in a unit up to the width of its white noise.
        widths = (times[-1] - times[0]) ** (np.arange(1, ORDER + 1) / 2)
        sizes = np.maximum(natural_sizes(true / widths) * widths, widths * (widths == widths[0]))
    sizes = np.broadcast_to(sizes * units, true.shape)
    # Nothing is counted in a dark state, and there an error is absolute.
    terms = np.broadcast_to(units * (abs(true) <= radii).all(), true.shape)
    return found.values, found.error, Truth(true * units, radii * units, sizes, terms)


class _Window(NamedTuple):
    """The counts within `period / 2` of `centres` [time], and the fields that resolve them."""

    centres: np.ndarray
    period: float
    #: The fields are 2π / period times the integers up to this, of either sign.
    last: int
    continuous: bool

    @classmethod
    def around(cls, moments, elapsed, continuous):
        mean, spread = moments[:, 0], np.sqrt(abs(moments[:, 1]).max())
        if continuous:
            period = 17 * spread
            return cls(mean, period, int(_REACH / elapsed**0.5 * period / (2 * np.pi)), True)
        last = int(6 * spread) + 7
        return cls(np.round(mean), 2 * last + 1, last, False)

    def wider(self):
        last = self.last * 3 // 2
        period = self.period * last / self.last if self.continuous else 2 * last + 1
        return self._replace(period=period, last=last)

    @property
    def fields(self):
        return 2 * np.pi / np.longdouble(self.period) * np.arange(-self.last, self.last + 1)

    def inversion(self, row, counts, step=1.0):
        """Return the matrix from the generating function to the probabilities of `counts`."""
        inside = abs(counts - self.centres[row]) <= self.period / 2
        angles = (np.outer(counts, self.fields) % (2 * np.arccos(np.longdouble(-1)))).astype(float)
        return inside[:, None] * np.exp(-1j * angles) * step / self.period

    def rim(self, row):
        return self.centres[row] + np.array([-1, 1]) * (self.period - 1) / 2


def _along(matrices, table):
    return reduce(lambda x, matrix: np.tensordot(x, matrix, (0, 1)), matrices, table).real


def _generating(oracle, currents, times, windows):
    """Return the windows, made wide enough, with the generating function on them and its radius."""
    while True:
        fields = np.stack(np.meshgrid(*(w.fields for w in windows), indexing="ij"), axis=-1)
        half = fields.reshape(-1, len(windows))[: fields[..., 0].size // 2 + 1]
        values, radii = (x[1:] for x in oracle.generating(currents, half, times))
        values = np.concatenate([values, values[:, -2::-1].conj()], axis=1)
        values, least = values.reshape(-1, *fields.shape[:-1]), max(_TAIL, radii.mean())
        changed = list(windows)
        for k, w in enumerate(windows):
            own = values[(..., *(slice(None) if v is w else v.last for v in windows))]
            rims = [w.inversion(row, w.rim(row)) @ g for row, g in enumerate(own)]
            if abs(np.array(rims)).max() > least:
                changed[k] = w.wider()
            if w.continuous and abs(own[:, :2]).max() > least:
                changed[k] = w._replace(last=w.last * 3 // 2)
        if all(new is old for new, old in zip(changed, windows, strict=True)):
            return windows, values, radii.mean(axis=1).max() + least
        windows = changed


def _padded(counts, table, axis, window):
    """Extend an axis of the package's table with zeros, so that it covers the window."""
    step = (counts[-1] - counts[0]) / (len(counts) - 1)
    low, high = (f(window.centres) + sign * window.period / 2 for f, sign in ((min, -1), (max, 1)))
    before, after = (max(int(x / step), 0) for x in (counts[0] - low, high - counts[-1]))
    widths = [(before, after) if k == axis else (0, 0) for k in range(table.ndim)]
    return counts[0] + step * np.arange(-before, len(counts) + after), np.pad(table, widths), step


def against_probabilities(oracle, currents, times, counts, table):
    """Return `table` [time, count, ...], padded to hold all probability, and its `Truth`."""
    windows = [
        _Window.around(oracle.cumulants(c, times)[0][1:], times[1] - times[0], bool(c[-1]))
        for c in currents
    ]
    windows, values, radius = _generating(oracle, currents, times, windows)
    axes = []
    for k, window in enumerate(windows):
        own, table, step = _padded(counts[k], table, k + 1, window)
        axes.append((own, step if window.continuous else 1.0))
    true = [reduce(np.multiply.outer, [abs(own) < step / 2 for own, step in axes])]
    for row, g in enumerate(values):
        true.append(_along([w.inversion(row, *x) for w, x in zip(windows, axes, strict=True)], g))
    return table, Truth(*np.broadcast_arrays(np.array(true, float), radius, 1.0, 0.0))


def _affordable_times(subject, currents):
    """Keep a few of the times. A homodyne count needs its first far from the start."""
    times, widest = np.asarray(subject.model.times), _WIDEST[len(currents)]
    homodyne = any(c[-1] for c in currents)

    def spread(current, times):
        # White noise alone needs no more fields as it grows.
        variances = subject.oracle.cumulants(current, times)[0][1:, 1]
        return variances / (times[1:] - times[0]) * widest / 20 if current[-1] else variances

    while True:
        fits = np.max([spread(c, times) for c in currents], axis=0) <= widest
        if fits[0]:
            later = times[1:][np.minimum.accumulate(fits)]
            later = later[later - times[0] >= homodyne * (later[-1] - times[0]) / 5]
            return np.array([times[0], *np.unique(later[[0, len(later) // 2, -1]])])
        times = times[0] + (times[:2] - times[0]) / 4


def probabilities(subject):
    units = [1.0 if any(map(callable, c)) else _unit(c, [0, 1]) for c in subject.currents]
    currents = [
        c if unit == 1 else tuple(w / unit for w in c)
        for c, unit in zip(subject.currents, units, strict=True)
    ]
    times, jointly = _affordable_times(subject, currents), len(currents) > 1
    found = subject.ask(qutip_fcs.joint_distribution if jointly else qutip_fcs.distribution, times)
    counts = [
        x / u for x, u in zip(found.counts if jointly else [found.counts], units, strict=True)
    ]
    table, truth = against_probabilities(
        subject.oracle, currents, times, counts, found.probabilities
    )
    return table, np.full(table.shape, found.error), truth


class Column(NamedTuple):
    #: The public name that it tests.
    public: str
    #: Takes a `Subject`, and returns the package's values and errors, and the `Truth`.
    compare: Callable
    currents: frozenset


#: The weights of "timed" are any functions. Those of "stepped" are integers wherever they count.
TIMED = frozenset({"timed", "stepped"})
_LATTICE = frozenset({"oneway", "net", "bounded", "charge", "inefficient", "stepped"})
TIMED_COLUMNS = {
    "transient": Column("transient_cumulants", cumulants, TIMED | frozenset(WEIGHTS)),
    "distribution": Column("distribution", probabilities, _LATTICE),
    "density": Column("distribution", probabilities, frozenset({"homodyne"})),
    "joint": Column("joint_distribution", probabilities, _LATTICE - {"stepped"} | {"homodyne"}),
}
