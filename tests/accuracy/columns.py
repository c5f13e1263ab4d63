"""The columns: how to ask the package for each statistic, and its true value and size."""

from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any, NamedTuple

import numpy as np
from exact_algebra import vector
from flint import arb

import qutip_fcs

from . import grids
from .currents import FORWARD, JUMPS, ONE_WAY, WEIGHTS

ORDER = 4
TEMPERATURES, ENTROPY_RATE = (0.7, 3.1), 1.3
# The step in s across which θ gives its slope. It moves I(j) by about its square.
_CHORD = 2.0**-50


class Question(NamedTuple):
    #: Takes the solver, the current and its partner, and returns the values and their errors.
    ask: Callable
    #: Balls, or floats that are right to their rounding.
    true: Any
    #: What `rtol` is relative to; None for the value itself.
    size: Any = None
    #: The size of the terms that cancel where the value is zero.
    terms: Any = 0.0
    #: How far the oracle may be from the truth, beyond the radius of its balls.
    slack: Any = 0.0


class Column(NamedTuple):
    #: The public name that it tests.
    public: str
    #: Takes a `Subject` and the name of a grid.
    question: Callable[..., Question]
    grids: tuple = ("",)
    currents: frozenset = frozenset(WEIGHTS)


class Subject(NamedTuple):
    case: Any
    oracle: Any
    kind: str
    current: tuple
    partner: tuple

    def rate(self, *currents):
        """Return Σ ν ν' ... <J>: the shot noise of two currents, and the like for more or fewer."""
        return np.prod([vector(c) for c in currents], axis=0) @ [*self.oracle.means()[:-1], 1]

    def natural_size(self, *currents):
        """Return the size of the terms in a cumulant of these currents."""
        unsigned, time = [np.abs(c).tolist() for c in currents], self.case.times[1]
        # A quadrature is as large as the field, or as its white noise over the typical time.
        field = 2 * float(self.rate(FORWARD)) ** 0.5 + time**-0.5
        flows = [field if c[-1] else float(self.rate(c)) for c in unsigned]
        return max(float(self.rate(*unsigned)), np.prod(flows) * time ** (len(flows) - 1))


def _magnitude(balls):
    return abs(np.asarray(balls).astype(complex))


def _method(name, *arguments):
    return lambda solver, one, _: getattr(solver, name)(one, *arguments, return_error=True)


def _of_pair(name, *arguments):
    return lambda solver, *pair: getattr(solver, name)(list(pair), *arguments, return_error=True)


def cumulants(subject, _grid, kind):
    def ask(solver, current, _):
        result = solver.cumulants(current, ORDER, kind)
        return result.values, result.error

    terms = [subject.natural_size(*[subject.current] * n) for n in range(1, ORDER + 1)]
    if kind == "factorial" and subject.kind in ONE_WAY:
        # These hold no shot noise, which at weak drive would dwarf them.
        terms = terms[0] * (terms[0] * subject.case.times[1]) ** np.arange(ORDER)
    return Question(ask, subject.oracle.cumulants(subject.current, ORDER, kind), terms=terms)


def _mixed(subject, sign, order):
    """Return a cumulant of current + sign · partner, from which the joint ones follow."""
    mixture = tuple(vector(subject.current) + sign * vector(subject.partner))
    return subject.oracle.cumulants(mixture, order)[-1]


def covariance(subject, _grid):
    pair = subject.current, subject.partner
    first, second = (subject.oracle.cumulants(current, 2)[1] for current in pair)
    cross = (_mixed(subject, 1, 2) - _mixed(subject, -1, 2)) / 4
    terms = [[subject.natural_size(a, b) for b in pair] for a in pair]
    return Question(_of_pair("covariance"), [[first, cross], [cross, second]], terms=terms)


def joint_cumulant(subject, _grid):
    third = subject.oracle.cumulants(subject.partner, 3)[2]
    true = (_mixed(subject, 1, 3) - _mixed(subject, -1, 3) - 2 * third) / 6
    terms = subject.natural_size(subject.current, subject.current, subject.partner)
    return Question(_of_pair("joint_cumulant", (2, 1)), true, terms=terms)


def _spectra(subject, currents, wlist):
    """Return S_ij(ω) and its size."""

    def entry(a, b):
        response, shot = subject.oracle.response, subject.rate(a, b)
        return [shot + response(a, b, w) + response(b, a, w).conjugate() for w in wlist.tolist()]

    true = np.array([[entry(a, b) for b in currents] for a in currents])
    auto = np.sqrt(_magnitude(true.diagonal().T))
    shot = np.sqrt([[float(subject.rate(a, a))] for a in currents])
    return true, np.maximum(auto * auto[:, None], shot * shot[:, None] / 1000)


def spectrum(subject, grid):
    wlist = grids.frequencies(subject.case, grid)
    true, size = _spectra(subject, [subject.current], wlist)
    return Question(_method("spectrum", wlist), true[0, 0], size[0, 0])


def cross_spectrum(subject, grid):
    wlist = grids.frequencies(subject.case, grid)
    true, size = _spectra(subject, [subject.current, subject.partner], wlist)
    return Question(_of_pair("cross_spectrum", wlist), true, size)


def correlation(subject, grid):
    taulist, curve = grids.delays(subject.case, grid), subject.oracle.correlation
    true = curve(subject.current, taulist.tolist())
    if subject.kind == "homodyne":
        everywhere = np.concatenate([grids.delays(subject.case, g) for g in grids.GRIDS])
        floor = _magnitude(curve(subject.current, everywhere.tolist())).max()
        terms = 4 * float(subject.rate(FORWARD))
    else:
        floor, terms = float(subject.rate(np.abs(subject.current).tolist())) ** 2, 0.0
    size = np.maximum(_magnitude(true), floor)
    return Question(_method("correlation", taulist), true, size, terms)


def g2(subject, grid):
    taulist = grids.delays(subject.case, grid)
    curve = subject.oracle.correlation(subject.current, taulist.tolist())
    true = 1 + curve / subject.rate(subject.current) ** 2
    return Question(_method("g2", taulist), true, np.maximum(_magnitude(true), 1))


def waiting_times(subject, grid, after_partner=False):
    """The density, followed by the mean and the variance."""
    stop, other = (tuple(float(w != 0) for w in c) for c in (subject.current, subject.partner))
    start = other if after_partner else stop
    moments = subject.oracle.waiting_moments(stop, start)
    tlist = grids.waits(subject.case, grid, float(moments[0]))
    density = subject.oracle.waiting_density(stop, start, tlist.tolist())

    def ask(solver, current, partner):
        found = solver.waiting_times(current, tlist, start=partner if after_partner else None)
        errors = [*found.error, found.mean_error, found.variance_error]
        return [*found.density, found.mean, found.variance], errors

    size = [*np.maximum(_magnitude(density), 1 / float(moments[0])), *_magnitude(moments)]
    return Question(ask, [*density, *moments], size)


def _fields(subject, grid, weakest):
    fields = grids.fields(subject.case, grid, weakest, subject.kind == "homodyne")
    return (fields / max(subject.current)).tolist()


def _slack(subject, slist):
    slack = getattr(subject.oracle, "scgf_slack", lambda *_: 0.0)
    return [slack(subject.current, s) for s in slist]


def scgf(subject, grid):
    slist = _fields(subject, grid, weakest=1e-8)
    true = [subject.oracle.scgf(subject.current, s) for s in slist]
    # Only for a bounded count is θ zero, beside terms of the size of the jump rate.
    terms = subject.natural_size(subject.current) if subject.kind == "bounded" else 0.0
    return Question(_method("scgf", slist), true, terms=terms, slack=_slack(subject, slist))


def _legendre(subject, s):
    """Return the j at which s maximises s j - θ(s), and that maximum."""
    if s == 0:
        mean, noise = subject.oracle.cumulants(subject.current, 2)
        return float(mean), (float(mean) - mean) ** 2 / (2 * noise) * arb(1, 1e-12)
    step = _CHORD / max(subject.current)
    theta, beside = (subject.oracle.scgf(subject.current, x) for x in (s, arb(s) + step))
    j = float((beside - theta) / step)
    # Far out, the slope of a count that only rises is below the oracle's own error.
    j = abs(j) if min(subject.current) >= 0 and not subject.current[-1] else j
    return j, (arb(s) * j - theta) * arb(1, 2.0**-64)


def rate_function(subject, grid):
    """The grid "edge" has the currents that cannot occur, and the nearest one that can."""
    flow, slack, size = subject.natural_size(subject.current), 0.0, None
    if subject.kind == "bounded":
        jlist, true = [-flow / 7, 0.0, flow / 7], [inf, 0.0, inf]
    elif grid == "edge":
        jlist, true = [-flow / 7, 0.0], [inf, -subject.oracle.scgf(subject.current, -inf)]
        slack = _slack(subject, [-inf])
    else:
        slist = _fields(subject, grid, weakest=1e-5)
        jlist, true = zip(*(_legendre(subject, s) for s in slist), strict=True)
        slack = _slack(subject, slist)
        size = np.maximum(np.array(true, float), abs(np.array(slist) * jlist) / 100)
    terms = float(subject.rate([float(w != 0) for w in subject.current]))
    terms = subject.case.times[1] ** -1 if subject.kind == "homodyne" else terms
    return Question(_method("rate_function", list(jlist)), true, size, terms=terms, slack=slack)


def _array(state):
    return state.full() if hasattr(state, "full") else state


def steady_state(subject, _grid):
    """It states no error, and must be right to `rtol` in the Frobenius norm."""
    true = subject.oracle.steady_state()
    size = np.linalg.norm(true)

    def ask(solver, *_):
        return np.linalg.norm(_array(solver.rhoss) - true), 1e-9 * size

    return Question(ask, 0.0, size)


def drazin(subject, _grid):
    X, true = subject.oracle.drazin_pair()

    def ask(solver, *_):
        Y, errors = solver.drazin(X, return_error=True)
        return _array(Y), errors

    return Question(ask, true, np.linalg.norm(true))


def converted(subject, _grid):
    """Its size is that of the ordinary cumulants, whose digits are all that it has."""

    def ask(solver, current, _):
        ordinary = solver.cumulants(current, ORDER)
        return qutip_fcs.factorial_cumulants(ordinary, return_error=True)

    stirling = np.array([[1, 0, 0, 0], [1, 1, 0, 0], [2, 3, 1, 0], [6, 11, 6, 1]])
    size = stirling @ _magnitude(subject.oracle.cumulants(subject.current, ORDER))
    return Question(ask, subject.oracle.cumulants(subject.current, ORDER, "factorial"), size)


def entropy_production(subject, _grid):
    def ask(solver, *pair):
        heat = [solver.cumulants(current, 1) for current in pair]
        return qutip_fcs.entropy_production(heat, TEMPERATURES, return_error=True)

    flows = vector(map(subject.rate, (subject.current, subject.partner))) / TEMPERATURES
    return Question(ask, -flows.sum(), _magnitude(flows).sum())


def uncertainty_product(subject, _grid):
    def ask(solver, current, _):
        found = solver.cumulants(current)
        return qutip_fcs.uncertainty_product(found, ENTROPY_RATE, return_error=True)

    mean, noise = subject.oracle.cumulants(subject.current, 2)
    true = ENTROPY_RATE * noise / mean**2
    # It has no tolerance of its own, and carries over that of three factors.
    return Question(ask, true, 3 * abs(float(true)))


_ON_GRIDS, _FLOWING = grids.GRIDS, JUMPS - {"bounded"}
_COUNTS, _ANY = frozenset({"oneway", "net", "inefficient"}), frozenset({""})
COLUMNS = {
    "cumulants": Column("cumulants", partial(cumulants, kind="ordinary")),
    "factorial": Column("cumulants", partial(cumulants, kind="factorial"), currents=_COUNTS),
    "covariance": Column("covariance", covariance),
    "joint_cumulant": Column("joint_cumulant", joint_cumulant),
    "spectrum": Column("spectrum", spectrum, _ON_GRIDS),
    "cross_spectrum": Column("cross_spectrum", cross_spectrum, _ON_GRIDS),
    "correlation": Column("correlation", correlation, _ON_GRIDS),
    "g2": Column("g2", g2, _ON_GRIDS, _FLOWING),
    "waiting_times": Column("waiting_times", waiting_times, _ON_GRIDS, JUMPS - {"charge"}),
    "waiting_start": Column(
        "waiting_times", partial(waiting_times, after_partner=True), ("linear",), _COUNTS
    ),
    "scgf": Column("scgf", scgf, (*_ON_GRIDS, "far")),
    "rate_function": Column("rate_function", rate_function, (*_ON_GRIDS, "far", "edge")),
    "steady_state": Column("rhoss", steady_state, currents=_ANY),
    "drazin": Column("drazin", drazin, currents=_ANY),
    "converted": Column("factorial_cumulants", converted, currents=_COUNTS),
    "entropy_production": Column("entropy_production", entropy_production, currents=_FLOWING),
    "uncertainty_product": Column("uncertainty_product", uncertainty_product, currents=_FLOWING),
}
