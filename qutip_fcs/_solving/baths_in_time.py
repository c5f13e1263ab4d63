"""Brings a `MasterEquation` to the finite-time calls."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from qutip_fcs._inputs.coefficients.drives import Drives
from qutip_fcs._inputs.current import Current
from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._linalg.backends.protocol import Settings
from qutip_fcs._linalg.operators.operator import Jump, Matrix, Operator, Sum
from qutip_fcs._linalg.propagation.dynamics import Control, Detector, Dynamics, Term, Weight
from qutip_fcs._linalg.propagation.schedule import Schedule
from qutip_fcs._linalg.solvers.linear import LinearSolver, Record
from qutip_fcs._models.baths.comparison import RTOL, Comparison, comparison, with_beats
from qutip_fcs._models.baths.exchange import BathExchange
from qutip_fcs._models.baths.generator import BathGenerator
from qutip_fcs._models.baths.model import BathModel
from qutip_fcs._models.driven.model import read_initial_state
from qutip_fcs._models.kind_in_time import (
    KindInTime,
    Timed,
    narrow_indices,
    timed_groups,
    weight_operators,
)
from qutip_fcs._statistics.counters import HIGHER_ORDER, identity
from qutip_fcs._statistics.finite_time.cumulants import transient_cumulants
from qutip_fcs._statistics.finite_time.distributions.lattice import common_step
from qutip_fcs._statistics.tolerance import SAMPLING_SEED
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import FCSError, ModelError, ModelWarning, collected_warnings, warn

from .bath_checks import SMALL_MEAN

# A generator with more entries is applied as products of dense matrices.
_MOST_ENTRIES = 2e7
# A distribution has a detector for each amount that a jump can add, up to so many.
_MOST_AMOUNTS = 500
# The state that the checks look at is solved to this tolerance.
_STATE_RTOL = 1e-10
# Over fewer periods, what happens within one changes the counts by several percent.
_FEW_PERIODS = 3
# Two equations are compared at so many times. A value is judged by this share of the largest.
_COMPARED_TIMES, _SMALL_IN_CURVE = 8, 0.1
_NO_LATTICE = (
    "`current` must change by multiples of one step for a distribution, got {}. Count "
    "`Current.particles`, or use `transient_cumulants`."
)


def _buckets(groups: Sequence[Timed], together: bool) -> list[list[Timed]]:
    """Gather the exchanges that are one counting term: those of a current, with one function."""
    buckets: dict[Any, list[Timed]] = {}
    functions: dict[Any, Any] = {}
    for group, weights in groups:
        if group.exchange and any(weight.scale for weight in weights):
            position = 0 if together else next(k for k, w in enumerate(weights) if w.scale)
            signals = weights[position].signals
            if functions.setdefault((position, group.exchange.baths), signals) != signals:
                raise ModelError(
                    "`current` must give each bath one function of time, got several. Count the "
                    "parts one by one, or multiply a `Current` of them all by one function."
                )
            buckets.setdefault((position, signals), []).append((group, weights))
    return list(buckets.values())


def _on_a_lattice(exchange: BathExchange) -> list[tuple[tuple[float, ...], Jump]]:
    parts = exchange.parts(_MOST_AMOUNTS)
    if parts is None:
        if exchange.is_halved:
            raise ModelError(
                "`current` must be a series of jumps for a distribution, but a PERLind jump adds "
                'several amounts in superposition. Set `approximation` to "unified" or "redfield".'
            )
        raise ModelError(_NO_LATTICE.format(f"over {_MOST_AMOUNTS} different amounts"))
    for amounts in np.transpose([amounts for amounts, _ in parts]):
        try:
            if amounts.any():
                common_step(amounts[amounts != 0], np.zeros(1))
        except ModelError:
            listed = np.array2string(np.unique(amounts), threshold=8, separator=", ")
            raise ModelError(_NO_LATTICE.format(f"the incommensurate {listed}")) from None
    return list(parts)


class _Builder:
    """`order` is that of the cumulants, or None for a distribution."""

    def __init__(self, generator: BathGenerator, schedule: Schedule, order: int | None) -> None:
        self._generator, self._order = generator, order
        self._is_matrix_free = generator.entries > _MOST_ENTRIES
        # Errors beyond rounding are a term of their own, times a signal that is zero within 1.
        edges = np.array(schedule.span)
        self._error = (schedule.signals,) if generator.layout.basis.shifts.any() else ()
        unknown = Schedule(edges, np.zeros((1, 1, 1)), np.full((1, 1), 4.0))
        self._schedule = Schedule.joined([schedule, unknown]) if self._error else schedule

    def _terms(self, operator: Jump | BathGenerator) -> tuple[Term, ...]:
        def term(operator: Operator, signals: tuple[int, ...]) -> Term:
            if self._is_matrix_free:
                return Term(operator, signals)
            matrix = (
                operator.rounded_once()
                if isinstance(operator, BathGenerator)
                else operator.matrix()
            )
            return Term(Matrix(narrow_indices(matrix)), signals)

        if not self._error:
            return (term(operator, ()),)
        if isinstance(operator, BathGenerator):
            change = operator.perturbation(np.random.default_rng(SAMPLING_SEED))
        else:
            change = Sum(self._generator.size, operator.entry_rounding(SAMPLING_SEED))
        return term(operator, ()), term(change, self._error)

    def _of_baths(self, bucket: list[Timed]) -> Iterator[Detector]:
        signals = next(w.signals for w in bucket[0][1] if w.scale)
        exchange = self._generator.exchange(
            [(g, tuple(w.scale for w in each)) for g, each in bucket]
        )
        parts = _on_a_lattice(exchange) if self._order is None else exchange.parts(self._order)
        if parts is not None:
            for amounts, jump in parts:
                yield Detector(
                    self._terms(jump), tuple(Weight(x, signals * bool(x)) for x in amounts)
                )
            return
        assert self._order is not None
        weights = tuple(Weight(unit, signals * bool(unit)) for unit in exchange.units)
        for n in range(1, self._order + 1):
            jump = exchange.derivative(tuple(n * bool(unit) for unit in exchange.units))
            yield Detector(self._terms(jump), weights, 1 / math.factorial(n), n)

    def dynamics(self, groups: Sequence[Timed], together: bool) -> Dynamics:
        generator, layout = self._generator, self._generator.layout
        detectors = [d for bucket in _buckets(groups, together) for d in self._of_baths(bucket)]
        for group, weights in groups:
            if group.exchange or not (jump := generator.jump(group)):
                continue
            if group.homodyne:
                detectors.append(Detector(self._terms(jump), weights, group.efficiency**0.5, 1))
                detectors.append(Detector((Term(identity(generator)),), weights, 0.5, 2))
            else:
                detectors.append(Detector(self._terms(jump), weights, group.efficiency))
        return Dynamics(
            layout.size,
            layout.populations,
            self._schedule,
            self._terms(generator),
            tuple(detectors),
            (layout.local[layout.first], layout.local[layout.second]),
            matrix_free=self._is_matrix_free,
            negativity=HIGHER_ORDER
            * (generator.is_perturbative and generator.amplitudes.is_redfield),
        )


def _mean_state(generator: BathGenerator, start: Array, duration: float) -> Array:
    """Return the state, averaged with the weight exp(-t / duration)."""
    linear = LinearSolver(generator, Settings(), 1 / duration, Record())
    return -linear.solve(start, _STATE_RTOL).x / duration


def _compare(
    generator: BathGenerator,
    other: Comparison,
    groups: list[Timed],
    rho0: Any,
    schedule: Schedule,
    times: Array,
) -> None:
    """Compare the mean and the variance of one count, at a few of the times."""
    chosen = np.geomspace(len(times) - 1, 1, _COMPARED_TIMES).round().astype(np.int64)
    found, amount, times = [], 0.0, times[np.union1d([0], chosen)]
    for own in (generator, other.generator):
        dynamics = _Builder(own, schedule, 2).dynamics(groups, False).of_current(0)
        state = own.layout.pack(rho0, times[0])
        amount = max((abs(d.weights[0].scale) for d in dynamics.detectors), default=1.0)
        with collected_warnings():
            found.append(np.array(transient_cumulants(dynamics, state, times, 2, Control(RTOL))))
    (values, errors), (others, more) = found
    floors = np.maximum(
        [SMALL_MEAN * abs(values[-1, 1]) / amount, HIGHER_ORDER * amount**2],
        _SMALL_IN_CURVE * abs(values).max(axis=0),
    )
    other.check(
        [f"the {name} at {time:g}" for time in times for name in ("mean", "variance")],
        values.ravel(),
        others.ravel(),
        np.where(abs(values) > errors, errors + more, np.inf).ravel(),
        np.tile(floors, len(times)),
    )


def _comparisons(
    model: BathModel, generator: BathGenerator, typical: Array, rho0: Any, times: Array
) -> Iterator[tuple[Comparison, Array]]:
    if model.form.is_secular and times[-1] > times[0]:
        if other := comparison(model, generator.layout, typical, "noise"):
            yield other, times[[0, -1]]
        if beats := with_beats(model, generator.layout, Entries.of(rho0), times):
            yield beats


def read_baths(
    model: BathModel,
    rho0: Any,
    currents: Sequence[Current],
    args: Any,
    times: Array,
    drives: Drives,
    order: int | None,
    together: bool,
) -> KindInTime:
    """Return the dynamics, having warned if the approximation does not hold on the way."""
    groups = timed_groups(model, currents, drives, args, together=together)
    schedule, matrix = drives.schedule(), read_initial_state(rho0, model.dimension, model.space)
    start, end = schedule.span
    generator = model.generator(Entries.of(matrix), [g for g, _ in groups], [], time=start)
    layout, state = generator.layout, generator.layout.pack(matrix, start)
    dynamics = _Builder(generator, schedule, order and max(order, 2)).dynamics(groups, together)
    typical = state
    with suppress(FCSError):
        typical = _mean_state(generator, state, end - start)
    model.check_validity(layout, typical)
    if (
        model.basis.drive
        and 0 < (periods := (end - start) * model.basis.drive / (2 * np.pi)) < _FEW_PERIODS
        and abs(periods - round(periods)) > RTOL
    ):
        warn(
            f"`tlist` spans only {periods:.2g} periods, and the Floquet-Markov equation averages "
            "over one. End it after a whole number of periods, or after many.",
            ModelWarning,
        )
    for other, when in _comparisons(model, generator, typical, matrix, times):
        with collected_warnings() as found:
            for position in range(len(currents)):
                own: list[Timed] = [(g, (each[position],)) for g, each in groups]
                with suppress(FCSError):
                    _compare(generator, other, own, matrix, schedule, when)
        if found:
            warn(*found[0])
            break
    stats = {
        "hilbert dimension": model.dimension,
        "dimension": model.unknowns,
        "sector": layout.size,
    }
    return KindInTime(
        dynamics,
        state,
        lambda x: model.write_state(layout.unpack(x)),
        stats,
        weight_operators(currents, args, start),
    )
