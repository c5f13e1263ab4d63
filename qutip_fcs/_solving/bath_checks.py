"""Tests a stationary result of a `MasterEquation` against one that should be the same."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from qutip_fcs._linalg.backends.protocol import Settings
from qutip_fcs._linalg.solvers.linear import Record
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._linalg.steady_state.selection import prepared_inverse
from qutip_fcs._models.baths.comparison import RTOL, TOLERATED, Comparison, Purpose, comparison
from qutip_fcs._models.baths.currents import name_of
from qutip_fcs._models.baths.exchange import BathExchange
from qutip_fcs._models.baths.generator import BathGenerator
from qutip_fcs._models.baths.model import BathModel
from qutip_fcs._models.baths.pumping import pumping
from qutip_fcs._models.baths.validity import flows
from qutip_fcs._models.counted import Counted, Exchange, Weighted
from qutip_fcs._statistics.counters import HIGHER_ORDER, Counter, Signal, rate_and_shot_noise
from qutip_fcs._statistics.stationary.cumulants import joint
from qutip_fcs._statistics.tolerance import Estimated
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import (
    ConvergenceError,
    FCSError,
    ModelWarning,
    SteadyStateError,
    collected_warnings,
    warn,
)

from .prepared import Prepared

# The energy of a bath is checked if the others have less than this share of its shot noise.
_UNEVEN = 0.03
# A mean is small below this share of the gross current. That is also the least size that it is
# judged by, so that one which passes through zero does not warn.
SMALL_MEAN = 1e-2
# A pumped current below this share of its terms may be only the error of the state.
_NOT_PUMPED = 1e-6
# The lowest order of Redfield's cumulants that is tested for the effect of rare events.
_HIGH_ORDER = 5

_WAITING = " Where those have no waiting times, as for most bosonic baths, use their `g2`."

#: It takes an inverse and the counters of some currents, and returns a statistic of them.
Statistic = Callable[..., Estimated]

_known: WeakKeyDictionary[Drazin, dict[Purpose, tuple[Comparison, Drazin | None] | None]]
_known = WeakKeyDictionary()


class BathCounters(list[Counter]):
    """Detectors that remember what they count, so that another equation can count the same."""

    groups: Sequence[Weighted]


class Scales(NamedTuple):
    """Of one current, roughly."""

    mean: float
    noise: float
    #: The rate of its jumps, and their shot noise.
    rate: float
    shot: float

    @property
    def amount(self) -> float:
        return abs(self.shot / self.rate) ** 0.5 if self.rate else 0.0


def _parts(prepared: Prepared) -> tuple[BathModel, BathGenerator]:
    assert isinstance(prepared.model, BathModel)
    assert isinstance(prepared.generator, BathGenerator)
    return prepared.model, prepared.generator


def _compared(prepared: Prepared, purpose: Purpose) -> tuple[Comparison, Drazin] | None:
    """Return the other equation and its inverse. Warn if that has no single steady state."""
    (model, generator), known = _parts(prepared), _known.setdefault(prepared.drazin, {})
    if purpose not in known:
        known[purpose] = None
        if other := comparison(model, generator.layout, prepared.drazin.state(), purpose):
            start, inverse = prepared.given_states().get("rho0"), None
            start = None if start is None else other.generator.layout.pack(start)
            with suppress(SteadyStateError), collected_warnings():
                inverse = prepared_inverse(
                    other.generator, Settings(rtol=RTOL), Record(), None, start
                )
            known[purpose] = other, inverse
    other, inverse = known[purpose] or (None, None)
    if other and not inverse and purpose == "noise":
        other.warn("Redfield's equation has a state that hardly decays")
    return (other, inverse) if other and inverse else None


def _two_cumulants(drazin: Drazin, counters: list[Counter], which: int = 0) -> tuple[Array, Array]:
    wanted = [tuple(n * (k == which) for k in range(len(counters[0].weights))) for n in (1, 2)]
    rough = copy(drazin)
    rough.settings = replace(drazin.settings, rtol=RTOL)
    with collected_warnings():
        return joint(rough, counters, wanted)[:2]


def _may_be_spurious(prepared: Prepared, counters: list[Counter], which: int) -> bool:
    """Tell whether PERLind's mean is small, beside the gross current or beside the dephasing."""
    (model, generator), state = _parts(prepared), prepared.drazin.state()
    found, populations = model.transitions, abs(generator.layout.populations_of(state))
    rate, shot = rate_and_shot_noise(prepared.drazin, counters, which)
    mean = generator.trace(Signal(generator, counters, which).apply(state))
    moving, every = flows(found, populations).sum(), found.rates @ populations[found.columns]
    return bool(mean**2 < SMALL_MEAN**2 * abs(rate * shot) or moving < SMALL_MEAN * every)


def _scales(prepared: Prepared, counters: list[Counter], which: int, two: Array) -> Scales:
    rate, shot = rate_and_shot_noise(prepared.drazin, counters, which)
    if diffusion := sum(c.weights[which] ** 2 for c in counters if c.homodyne):
        # A homodyne signal has no jumps, so its unit of time is that of the model's rates.
        rate, shot = rate or _parts(prepared)[0].transitions.rates.max(), shot + diffusion
    return Scales(two[0], two[1], rate, shot)


def _counters_in(other: Comparison, counters: BathCounters) -> list[Counter] | None:
    """Return None if a detector is lost: a homodyne signal can need coherences that it lacks."""
    found = other.generator.counters(counters.groups)
    return found if len(found) == len(counters) else None


def _check_noise(prepared: Prepared, counters: BathCounters) -> None:
    is_perlind = _parts(prepared)[0].approximation == "perlind"
    for which in range(len(counters[0].weights)):
        if is_perlind and not _may_be_spurious(prepared, counters, which):
            continue
        if not (found := _compared(prepared, "noise")):
            return
        other, inverse = found
        if not (theirs := _counters_in(other, counters)):
            check_state(prepared)
            return
        own, errors = _two_cumulants(prepared.drazin, counters, which)
        try:
            values, more = _two_cumulants(inverse, theirs, which)
        except ConvergenceError:
            other.warn("Redfield's equation has a state that hardly decays")
            return
        scales = _scales(prepared, counters, which, own)
        gross = abs(scales.noise) / scales.amount if scales.amount else 0.0
        floors = np.array([SMALL_MEAN * gross * (not is_perlind), HIGHER_ORDER * scales.shot])
        # A zero follows from a conservation law or from equilibrium, which PERLind only nears.
        is_zero = (abs(own) <= errors) | (is_perlind & (abs(values) <= more) & [True, False])
        other.check(["c1", "c2"], own, values, np.where(is_zero, np.inf, errors), floors)


def _check_energy(prepared: Prepared, counters: BathCounters) -> None:
    """Compare the noise of a busy bath with that of the others, which conservation makes equal."""
    (model, generator), drazin, exchange = _parts(prepared), prepared.drazin, counters[-1].jump
    if (
        model.c_ops
        or model.basis.drive
        or not isinstance(exchange, BathExchange)
        or exchange.counts_events
    ):
        return
    found, weights = generator.amplitudes.transitions, exchange.weights[:, 0]
    traffic = flows(found, generator.layout.populations_of(drazin.state())) * found.frequencies**2
    traffic = np.bincount(found.couplings, traffic, len(weights))
    busiest = weights[traffic.argmax()]
    total = Counted([], 1.0, 1.0, exchange=Exchange(True, tuple(range(len(weights)))))
    own, rest = traffic @ weights**2, traffic @ (weights - busiest) ** 2
    for which in np.flatnonzero((rest > 0) & (rest < _UNEVEN * own)).tolist():
        others = generator.counters([*counters.groups, (total, tuple((-busiest).tolist()))])
        (noise, error), (expected, _) = (
            np.transpose(_two_cumulants(drazin, c, which))[1] for c in (counters, others)
        )
        if abs(noise - expected) > TOLERATED * abs(expected) + error:
            warn(
                f"The noise of this energy is {noise:.3g}, but {expected:.3g} by that of the other "
                f"baths: {name_of(model.baths, int(traffic.argmax()))} is coupled far more "
                f"strongly, and the {model.approximation} equation conserves energy only to first "
                'order in the rates. Count the other baths, or set `approximation` to "unified".',
                ModelWarning,
            )


def _check_pumping(prepared: Prepared, counters: BathCounters) -> None:
    (model, generator), drazin, exchange = _parts(prepared), prepared.drazin, counters[-1].jump
    if not (model.basis.drive and isinstance(exchange, BathExchange)):
        return
    found, layout, state = model.transitions, generator.layout, drazin.state()
    found = found.only(layout.local[found.columns] >= 0)
    weights = np.pad(exchange.weights, [(0, len(model.operators)), (0, 0), (0, 0)])
    for which, (of_energy, of_particles) in enumerate(weights[found.couplings].T):
        amounts = found.particles * of_particles - found.frequencies * of_energy
        pumped = pumping(found, amounts, layout.populations_of(state), model.basis.drive)
        source, signal = np.zeros(generator.size), Signal(generator, counters, which)
        source[: generator.populations] = pumped.source[layout.states]
        with collected_warnings():
            mean, shift = (generator.trace(signal.apply(x)) for x in (state, drazin.solve(source)))
        missing = abs(pumped.current - shift)
        if missing > TOLERATED * abs(mean) + _NOT_PUMPED * pumped.scale:
            warn(
                f"The mean is {mean:.3g}, but the drive pumps about {missing:.2g} at second order "
                "in the rates, which the Floquet-Markov equation averages away. Pass H and jumps "
                "that follow the drive to `floquet_cumulants`.",
                ModelWarning,
            )


def checked_counters(prepared: Prepared, groups: Sequence[Weighted]) -> list[Counter]:
    """Return the detectors, having compared the mean and the noise of each current."""
    counters = BathCounters(_parts(prepared)[1].counters(groups))
    counters.groups = groups
    for check in (_check_noise, _check_energy, _check_pumping) if counters else ():
        # A comparison that cannot be solved says nothing against the result.
        with suppress(FCSError):
            check(prepared, counters)
    return counters


def _of_cumulants(own: Array, orders: Array, scales: Scales) -> Array:
    """One that changes sign from order to order is judged by the two before it."""
    before = np.roll(abs(own), 1) + scales.amount * np.roll(abs(own), 2)
    least = scales.amount * before + HIGHER_ORDER * scales.rate * scales.amount**orders
    return np.where(orders < _HIGH_ORDER, np.inf, least)


def _of_theta(_own: Array, fields: Array, scales: Scales) -> Array:
    return np.asarray(
        abs(fields * scales.mean) + HIGHER_ORDER * np.minimum(scales.shot * fields**2, scales.rate)
    )


def _of_rate_function(own: Array, _flows: Array, scales: Scales) -> Array:
    at_zero = scales.mean**2 / abs(2 * scales.noise) if scales.noise else 0.0
    return np.full(len(own), min(at_zero, scales.rate) + HIGHER_ORDER * scales.rate)


#: For each statistic: what can go wrong, the name of a value, and the least size of each.
_TESTS: dict[str, tuple[Purpose, str, Callable[[Array, Array, Scales], Array]]] = {
    "cumulants": ("tails", "c{:g}", _of_cumulants),
    "scgf": ("tails", "θ({:g})", _of_theta),
    "rate_function": ("tails", "I({:g})", _of_rate_function),
    "spectrum": ("time", "S({:g})", lambda own, _, s: 0 * own + HIGHER_ORDER * s.shot),
    "correlation": (
        "time",
        "the correlation at {:g}",
        lambda own, _, s: 0 * own + abs(s.rate * s.shot),
    ),
    "g2": ("time", "g2({:g})", lambda own, _, __: 0 * own + 1),
    "waiting_times": ("time", "the density at {:g}", lambda own, _, s: 0 * own + s.rate),
}


def check_statistic(
    prepared: Prepared,
    name: str,
    statistic: Statistic,
    points: Array,
    own: Estimated,
    *sides: list[Counter],
) -> None:
    """Compute a statistic of the currents `sides` again, if they are those of baths."""
    of_baths = [side for side in sides if isinstance(side, BathCounters) and side]
    if len(of_baths) < len(sides) or (name == "cumulants" and len(points) < _HIGH_ORDER):
        return
    purpose, label, floors = _TESTS[name]
    with suppress(FCSError):
        if not (found := _compared(prepared, purpose)):
            return
        other, inverse = found
        if not all(others := [_counters_in(other, side) for side in of_baths]):
            return
        with collected_warnings():
            values, errors = statistic(inverse, *others)
            two = _two_cumulants(prepared.drazin, sides[0])[0]
        scales = _scales(prepared, sides[0], 0, two)
        with np.errstate(all="ignore"):
            least = floors(np.nan_to_num(own.values, posinf=0.0), points, scales)
        own_values = np.where(np.isinf(least), values, own.values)
        names, aside = list(map(label.format, points)), _WAITING * (name == "waiting_times")
        other.check(names, own_values, values, own.errors + errors, least, aside)


def check_state(prepared: Prepared) -> None:
    if _parts(prepared)[0].approximation == "perlind":
        return
    with suppress(FCSError):
        if found := _compared(prepared, "noise"):
            other, inverse = found
            own = _parts(prepared)[1].layout.in_levels(prepared.drazin.state())
            change = own - other.generator.layout.in_levels(inverse.state())
            distance = float((abs(change) ** 2).sum() / (abs(own) ** 2).sum()) ** 0.5
            if distance > TOLERATED * other.share:
                other.warn(f"Redfield's steady state differs by {distance:.0%}")
