"""The rows of the finite-time columns, their cells, and how to judge one."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import NamedTuple
from zlib import crc32

import numpy as np
from exact import Exact
from flint import ctx
from tilted_balls import BITS, constant_oracle

from qutip_fcs import AccuracyWarning

from . import currents, judge
from . import driven_families as f
from .cells import _draw
from .corpus import CASES
from .driven import Driven
from .timed_columns import TIMED, TIMED_COLUMNS, Subject

#: The most unknowns for which the oracle of a constant model gives cumulants, a distribution, and
#: a joint one.
_MOST = {"transient": 130, "distribution": 36, "density": 25, "joint": 9}
_SINGLE, _EVERY = ("transient", "distribution", "density"), tuple(TIMED_COLUMNS)
_ONE, _TWO = "oneway inefficient homodyne", "oneway net weighted homodyne"
#: Each driven family, with its currents and its columns.
FAMILIES = {
    f.square_train: ("oneway charge homodyne", _SINGLE),
    f.gaussian_train: (_TWO, _SINGLE[:2]),
    f.jittered_train: (_ONE, _SINGLE),
    f.lone_pulse: (_ONE, _SINGLE),
    f.switches: ("net stepped inefficient homodyne", _EVERY),
    f.small_switch: (_TWO, _EVERY),
    f.sweep: (_TWO, _SINGLE),
    f.chirp: (_TWO, _EVERY),
    f.carrier: (_TWO, _EVERY),
    f.counter_rotating: (_TWO, _SINGLE),
    f.weak_damping: (_TWO, _SINGLE),
    f.weak_drive: (_ONE, _SINGLE),
    f.stiff: ("oneway net", _SINGLE[:2]),
    f.zeno: (_ONE, _SINGLE),
    f.long_wait: (_ONE, _SINGLE),
    f.slow_drive: (_TWO, _SINGLE[:1]),
    f.late_start: (_TWO, _EVERY),
    f.detuned: (_ONE, _SINGLE),
    f.far_level: (_ONE, _SINGLE[:1]),
    f.modulated: ("timed net homodyne", _SINGLE),
    f.rectified: ("oneway net", _EVERY),
    f.otto: ("stepped net", _EVERY),
    f.sampled: (_TWO, _SINGLE),
    f.oscillator: (_ONE, _SINGLE),
    f.pump: ("timed net inefficient", _EVERY),
    f.turnstile: ("oneway net charge", _EVERY),
    f.huge_units: ("oneway charge homodyne", _SINGLE[:2]),
    f.tiny_units: ("oneway charge homodyne", _SINGLE[:2]),
}
_CLASSICAL = f.pump, f.turnstile


class Row(NamedTuple):
    name: str
    #: Returns the `Driven` model, and a function from whether it has homodyne to its oracle.
    build: Callable
    currents: str
    columns: tuple
    forms: tuple


class Cell(NamedTuple):
    row: Row
    form: str
    column: str
    current: str
    rtol: float = judge.RTOL

    @property
    def name(self):
        return "-".join((self.row.name, *self[1:-1], f"{-np.log10(self.rtol):.0f}digits"))


def driven_row(family, seed):
    def build():
        model = family(np.random.default_rng([seed, crc32(family.__name__.encode())]))
        return model, model.oracle

    forms = ("operators", "function", "liouvillian", "mesolver")
    forms = ("rates", "function") if family in _CLASSICAL else forms
    # QuTiP's own Liouvillian drops a drive whose entries are all tiny.
    forms = forms[:2] if family is f.tiny_units else forms
    return Row(f"{family.__name__}_{seed}", build, *FAMILIES[family], forms)


class _Independent:
    """Independent systems, all counted. A homodyne detector sees the first alone."""

    def __init__(self, parts):
        self.parts = parts

    def _each(self, name, many, *arguments):
        for k, part in enumerate(self.parts):
            seen = [(*current[:-1], current[-1] * (not k)) for current in many]
            yield getattr(part, name)(seen[0] if name == "cumulants" else seen, *arguments)

    def cumulants(self, current, times):
        return np.sum([*self._each("cumulants", [current], times)], axis=0)

    def generating(self, many, fields, times):
        values, radii = zip(*self._each("generating", many, fields, times), strict=True)
        return np.prod(values, axis=0), np.sum(radii, axis=0)


def _constant_oracle(model, level, span, homodyne):
    if model.parts:
        levels = np.unravel_index(level, [part.dimension for part in model.parts])
        each = zip(model.parts, levels, strict=True)
        return _Independent([_constant_oracle(*x, span, homodyne) for x in each])
    if model.amplitude:
        field = [(np.ones((1, 1)), lambda t: -model.amplitude * np.expm1(-t / 2))]
        return Driven(np.zeros((1, 1)), [field], 0, (), step=1.0).oracle(homodyne)
    with ctx.workprec(BITS):
        exact = Exact(model.H, model.c_ops, currents.detectors(model, homodyne))
    return constant_oracle(exact, level, span)


def _constant(case, grid, seed):
    model, (shortest, typical, longest) = case.build(), case.times
    later = np.geomspace(shortest, longest, 6) if grid == "log" else typical * np.arange(2, 9, 2)
    # A coherent state's oracle starts from the vacuum.
    level = 0 if model.amplitude else _draw(range(min(model.dimension, 4)), 1, case.name, seed)[0]
    whole = Driven(model.H, model.c_ops, level, np.append(0, later))
    whole = replace(whole, forward=model.forward, backward=model.backward)
    return whole, partial(_constant_oracle, model, level, later[-1])


@cache
def _oracle_unknowns(case):
    model = case.build()
    largest = max(part.dimension for part in model.parts or [model])
    is_diagonal = case.classical or case.name.endswith("_lindblad")
    # A coherent state's oracle has one unknown, but the test must still be quick.
    cheap = model.dimension * 3 if model.amplitude else model.dimension * bool(model.parts) * 3
    return max(largest ** (1 if is_diagonal or model.amplitude else 2), cheap), bool(model.backward)


def constant_rows(seed=0):
    for case in CASES:
        unknowns, has_partner = _oracle_unknowns(case)
        columns = [name for name, most in _MOST.items() if unknowns <= most]
        columns = [name for name in columns if name != "joint" or (has_partner and not case.heavy)]
        forms = ("rates", "solver") if case.classical else ("operators", "liouvillian")
        for grid in ("linear", "log"):
            build = partial(_constant, case, grid, seed)
            # On the logarithmic grid, the oracle of a joint distribution takes minutes.
            own = tuple(name for name in columns if (name, grid) != ("joint", "log"))
            yield Row(f"{case.name}_{grid}", build, case.currents, own, forms)


def cells_of(row):
    """Return one cell for each column as a user writes it, and one in another form or `rtol`."""
    for column in row.columns:
        names = [name for name in row.currents.split() if name in TIMED_COLUMNS[column].currents]
        others = [(form, judge.RTOL) for form in row.forms[1:]]
        others += [(row.forms[0], rtol) for rtol in (1e-4, 1e-10)]
        variants = [(row.forms[0], judge.RTOL), *_draw(others, 1, row.name, column)]
        for (form, rtol), name in zip(
            variants, 2 * _draw(names, 2, row.name, column), strict=False
        ):
            yield Cell(row, form, column, name, rtol)


class _Remembering:
    """An oracle that computes each set of cumulants once."""

    def __init__(self, oracle):
        self.generating, self._cumulants = oracle.generating, cache(oracle.cumulants)

    def cumulants(self, current, times):
        return self._cumulants(tuple(current), tuple(times))


@lru_cache(maxsize=1)
def _prepared(row):
    model, oracle = row.build()
    return model, _Remembering(oracle("homodyne" in row.currents))


def _filter(t):
    """The weight of the homodyne current "filtered". It changes its sign."""
    return np.cos(0.4 * t) * np.exp(-0.1 * t)


def run(cell):
    """Return the package's `Answer`, and the `Truth`."""
    model, oracle = _prepared(cell.row)
    weights = {**currents.WEIGHTS, "filtered": (0, 0, 0, _filter)}
    current = (*model.weights, 0, 0) if cell.current in TIMED else weights[cell.current]
    counted = [current, currents.partner(model, current)][: 1 + (cell.column == "joint")]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        subject = Subject(model, oracle, cell.form, counted, cell.rtol)
        values, errors, truth = TIMED_COLUMNS[cell.column].compare(subject)
    return judge.Answer(values, errors, [str(warning.message) for warning in caught]), truth
