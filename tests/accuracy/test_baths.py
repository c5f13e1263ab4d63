"""Every statistic of a `MasterEquation` is right within its stated error, with no margin."""

import os
import warnings
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
import pytest
import qutip
from exact_baths import Exact, precise
from flint import arb

import qutip_fcs as fcs
from qutip_fcs import AccuracyWarning, Current, ModelWarning

from . import judge
from .bath_families import FAMILIES

APPROXIMATIONS = "redfield", "secular", "unified", "perlind"
SEEDS, ORDER = int(os.environ.get("BATH_SEEDS", "3")), 4


class Row(NamedTuple):
    model: Any
    equation: fcs.MasterEquation
    exact: Exact

    @property
    def unit(self):
        """The energy by which fields, frequencies and times are scaled."""
        return float(max(self.exact.energies) - min(self.exact.energies)) + (
            1 if self.model.period else 0
        )

    @property
    def rate(self):
        return max(abs(float(self.exact.generator[k, k].real)) for k in range(self.exact.size))

    def heat(self, position):
        mu = getattr(self.model.a_ops[position][1], "mu", 0.0)
        return Current.heat(position), {position: (1, -mu)}

    def particles(self, position):
        return Current.particles(position), {position: (0, 1)}

    def start(self):
        return qutip.rand_dm(self.equation.liouvillian().dims[0][0], seed=1, dtype="dense")


@lru_cache(maxsize=1)
def row_of(family, seed, approximation):
    model = FAMILIES[family](np.random.default_rng([seed, crc32(family.encode())]))
    H, a_ops, c_ops, close, period, frame = model
    equation = fcs.MasterEquation(H, a_ops, list(c_ops), approximation=approximation, period=period)
    if frame:
        H, a_ops = frame[0], [(x, bath) for x, (_, bath) in zip(frame[1], a_ops, strict=True)]
    exact = Exact(H, a_ops, c_ops, approximation, close or 0.0, frame[2] if frame else 0)
    return Row(model, equation, exact)


class Cell(NamedTuple):
    """What the package found, the truth, and as in `columns.Question` its size and its terms."""

    found: Any
    true: Any
    size: Any = None
    terms: Any = 0.0


def _cumulants(row, solver, current, weights, kind="ordinary"):
    result = solver.cumulants(current, ORDER, kind)
    true = row.exact.cumulants(weights, ORDER, kind == "factorial")
    terms = 1e3 * row.exact.gross(weights, ORDER)
    # These two forms mean nothing so far below their terms, so `rtol` does not ask for it.
    least = 1e-6 * terms * (row.equation.approximation in ("redfield", "perlind"))
    return Cell((result.values, result.error), true, np.maximum(abs(true), least), terms)


def heat(row, solver):
    return _cumulants(row, solver, *row.heat(0))


def particles(row, solver):
    return _cumulants(row, solver, *row.particles(1))


def factorial(row, solver):
    return _cumulants(row, solver, *row.particles(0), "factorial")


def mixture(row, solver):
    """Weights on two baths, and on any collapse operator."""
    parts = [(Current.energy(0), 0.3 / row.unit), (Current.particles(1), -2.0)]
    weights = {0: (0.3 / row.unit, 0), 1: (0, -2.0), len(row.model.a_ops): (0, 1.5)}
    return _cumulants(row, solver, Current(parts + [(c, 1.5) for c in row.model.c_ops]), weights)


def homodyne(row, solver):
    (c,) = row.model.c_ops
    found = solver.cumulants(Current.homodyne(c), ORDER)
    return Cell((found.values, found.error), row.exact.homodyne(c, ORDER))


def _pair(row):
    (one, first), (other, second) = row.heat(0), row.particles(1)
    return [one, other], [first, second], [row.exact.gross(w, 2)[1] ** 0.5 for w in (first, second)]


def covariance(row, solver):
    currents, weights, sizes = _pair(row)
    true = row.exact.joint(weights, (2, 2))
    matrix = [[true[2, 0], true[1, 1]], [true[1, 1], true[0, 2]]]
    return Cell(
        solver.covariance(currents, return_error=True), matrix, terms=np.outer(sizes, sizes)
    )


def joint(row, solver):
    currents, weights, sizes = _pair(row)
    found = solver.joint_cumulant(currents, (2, 1), return_error=True)
    terms = 1e3 * row.unit * sizes[0] * sizes[1]
    return Cell(found, row.exact.joint(weights, (2, 1))[2, 1], terms=terms)


def scgf(row, solver):
    (current, weights), fields = row.heat(0), np.array([-2, -0.3, 1e-4, 0.5, 3]) / row.unit
    return Cell(solver.scgf(current, fields, return_error=True), row.exact.scgf(weights, fields))


def particle_scgf(row, solver):
    (current, weights), fields = row.particles(1), [-1.5, 0.01, 2.0]
    return Cell(solver.scgf(current, fields, return_error=True), row.exact.scgf(weights, fields))


def rate_function(row, solver):
    current, weights = row.heat(1)
    flows, true = zip(*(row.exact.legendre(weights, s / row.unit) for s in (-1, 1.5)), strict=True)
    return Cell(solver.rate_function(current, flows, return_error=True), true)


def spectra(row, solver):
    (currents, weights, sizes), wlist = _pair(row), [0.0, -0.3 * row.rate, 2 * row.rate, row.unit]
    true = np.array([[row.exact.spectrum(a, b, wlist) for b in weights] for a in weights])
    own = np.maximum(abs(true.diagonal().T), 1e-3 * np.square(sizes)[:, None]) ** 0.5
    return Cell(solver.cross_spectrum(currents, wlist, return_error=True), true, own * own[:, None])


def correlation(row, solver):
    (current, weights), delays = row.heat(0), np.array([0, 0.2, 3]) / row.rate
    true = row.exact.correlation(weights, delays)
    size = np.maximum(abs(true), row.exact.cumulants(weights, 1) ** 2)
    return Cell(solver.correlation(current, delays, return_error=True), true, size)


def g2(row, solver):
    (current, weights), delays = row.particles(1), np.array([0, 0.2, 3]) / row.rate
    true = row.exact.g2(weights, delays)
    return Cell(solver.g2(current, delays, return_error=True), true, np.maximum(abs(true), 1))


def waiting_times(row, solver):
    times = np.array([0.1, 2]) / row.rate
    found, true = (
        solver.waiting_times(Current.particles(1), times),
        row.exact.waiting_times(1, times),
    )
    answer = np.append(found.density, found.mean), np.append(found.error, found.mean_error)
    return Cell(answer, true, np.maximum(abs(true), [1 / true[-1]] * 2 + [0]))


def steady_state(row, solver):
    true = row.exact.rhoss()
    return Cell((solver.rhoss.full(), np.full(true.shape, 1e-10)), true, 1.0)


def transient(row, _solver):
    (current, weights), times, rho0 = row.heat(0), np.array([0, 0.3, 5]) / row.rate, row.start()
    found = fcs.transient_cumulants(row.equation, rho0, times, current=current, order=3)
    true = np.array([row.exact.transient(weights, rho0, t, 3) for t in times[1:]])
    size = np.maximum(abs(true).max(axis=0), abs(true[:, 1]).max() ** (np.arange(1, 4) / 2))
    return Cell((found.values[1:], found.error[1:]), true, size * 10)


def distribution(row, _solver):
    (current, weights), end, rho0 = row.particles(1), 1 / row.rate, row.start()
    found = fcs.distribution(row.equation, rho0, [0, end], current=current)
    counts = np.arange(-16, 16)
    true = row.exact.distribution(weights, rho0, end, counts)[np.isin(counts, found.counts)]
    own = found.probabilities[-1, np.isin(found.counts, counts)]
    return Cell((own, np.full(len(own), np.max(found.error))), true, 1.0)


def joint_distribution(row, _solver):
    """Both counts stay within ±7, so that 16 times one plus the other tells them apart."""
    end, rho0, counts = 0.05 / row.rate, row.start(), np.arange(-128, 128)
    currents = [Current.particles(0), Current.particles(1)]
    found = fcs.joint_distribution(row.equation, rho0, [0, end], currents=currents)
    true = row.exact.distribution({0: (0, 16), 1: (0, 1)}, rho0, end, counts)
    first, second = np.meshgrid(*found.counts, indexing="ij")
    inside = np.maximum(abs(first), abs(second)) < 8
    own, places = found.probabilities[-1][inside], (16 * first + second)[inside] - counts[0]
    return Cell((own, np.full(len(own), np.max(found.error))), true[places.astype(int)], 1.0)


@precise
def entropy(row, _solver):
    baths = [bath for _, bath in row.model.a_ops]
    weights = {k: row.heat(k)[1][k] for k in range(len(baths))}
    gross = sum(row.exact.gross({k: w}, 1)[0] / baths[k].T for k, w in weights.items())
    exact = {k: (-1 / arb(baths[k].T), -arb(b) / baths[k].T) for k, (_, b) in weights.items()}
    found = fcs.entropy_production(row.equation, return_error=True)
    return Cell(found, row.exact.cumulants(exact, 1)[0], terms=gross)


COLUMNS = {
    column.__name__: column
    for column in (
        *(heat, particles, factorial, mixture, covariance, joint, scgf, particle_scgf),
        *(rate_function, spectra, correlation, waiting_times, steady_state, transient),
        *(distribution, entropy, g2, homodyne, joint_distribution),
    )
}
PERIODIC, LEADS = ("rotating", "sidebands"), ("double_dot", "step", "blockade", "vibrating")


def is_defined(family, approximation, column):
    is_secular = approximation in ("secular", "unified")
    has_jumps = is_secular or (approximation == "perlind" and family in LEADS)
    return {
        "spectra": family not in PERIODIC,
        "correlation": family not in PERIODIC,
        # It is refused if the mean is zero, or as in the cold by Redfield, lost in rounding.
        "g2": family not in (*PERIODIC, "equilibrium", "frozen")
        and (family, approximation) != ("cold", "redfield"),
        "homodyne": family == "dephased",
        "joint_distribution": family in ("double_dot", "step"),
        "waiting_times": family not in PERIODIC and has_jumps,
        "distribution": is_secular or family in LEADS,
        # In the cold, what is left of θ by these two forms is not convex, or is lost in rounding.
        "rate_function": is_secular or family != "cold",
        "entropy": family not in ("frozen", "step", "dephased"),
    }.get(column, True)


def cells():
    """The quick half has each family with each approximation, and each column, in turn."""
    rows = product(range(SEEDS), FAMILIES, APPROXIMATIONS)
    for number, (seed, family, approximation) in enumerate(rows):
        if approximation == "unified" and FAMILIES[family](np.random.default_rng(0)).close is None:
            continue
        columns = [column for column in COLUMNS if is_defined(family, approximation, column)]
        for k, column in enumerate(columns):
            is_quick = not seed and k in (0, 1 + number % (len(columns) - 1))
            name = f"{family}_{seed}-{approximation}"
            marks = [pytest.mark.xdist_group(name)] + [pytest.mark.long] * (not is_quick)
            yield pytest.param(
                family, seed, approximation, column, id=f"{name}-{column}", marks=marks
            )


def may_warn(family, approximation, column):
    """Tell where the rounding of the rates or the frequencies truly limits a result."""
    return (
        # The factorial cumulants of a count that is nearly Poissonian cancel.
        column == "factorial"
        or (family == "cold" and approximation == "redfield")
        or (family, column) in (("faint", "correlation"), ("faint", "g2"), ("sidebands", "scgf"))
        # It divides by a mean that is a small difference.
        or (family, column) == ("linear", "g2")
        # There the odd cumulants are small differences.
        or (
            family in ("linear", "equilibrium")
            and column in ("heat", "particles", "mixture", "entropy")
        )
    )


@pytest.mark.parametrize(("family", "seed", "approximation", "column"), list(cells()))
def test_cell(family, seed, approximation, column):
    row = row_of(family, seed, approximation)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        # Whether an approximation holds is tested elsewhere. Its numbers must be right either way.
        warnings.simplefilter("ignore", ModelWarning)
        found, true, size, terms = COLUMNS[column](row, fcs.FCSSolver(row.equation))
    true = np.asarray(true, complex)
    # In the cold, Redfield's terms for the ground state cancel to more digits than any solver has.
    terms = np.maximum(terms, 1e-15 * row.rate * (family == "cold" and approximation == "redfield"))
    sizes = abs(true) if size is None else size
    truth = judge.Truth(*np.broadcast_arrays(true, judge.EPS * abs(true) + 1e-140, sizes, terms))
    answer = judge.Answer(*map(np.asarray, found), [str(warning.message) for warning in caught])
    if faults := judge.faults(answer, truth, may_warn(family, approximation, column), margin=1):
        pytest.fail("\n".join(faults), pytrace=False)
