"""Tests a stationary result of a `MasterEquation` against one that should be the same."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from qutip_fcs._linalg.backends.protocol import Settings
from qutip_fcs._linalg.solvers.linear import Record
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._linalg.steady_state.selection import prepared_inverse
from qutip_fcs._models.baths.comparison import RTOL, TOLERATED, Comparison, comparison
from qutip_fcs._models.baths.currents import name_of
from qutip_fcs._models.baths.exchange import BathExchange
from qutip_fcs._models.baths.generator import BathGenerator
from qutip_fcs._models.baths.model import BathModel
from qutip_fcs._models.baths.validity import flows
from qutip_fcs._models.counted import Counted, Exchange, Weighted
from qutip_fcs._statistics.counters import Counter, rate_and_shot_noise
from qutip_fcs._statistics.stationary.cumulants import joint
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import (
    FCSError,
    ModelWarning,
    SteadyStateError,
    collected_warnings,
    warn,
)

from .prepared import Prepared

# The energy of a bath is checked if the others have less than this share of its shot noise.
_UNEVEN = 0.03

_known: WeakKeyDictionary[Drazin, tuple[Comparison, Drazin | None] | None] = WeakKeyDictionary()


def _compared(prepared: Prepared) -> tuple[Comparison, Drazin] | None:
    """Return the other equation and its inverse. Warn if that has no single steady state."""
    model, generator, drazin = prepared.model, prepared.generator, prepared.drazin
    assert isinstance(model, BathModel)
    assert isinstance(generator, BathGenerator)
    if drazin not in _known:
        _known[drazin] = None
        if other := comparison(model, generator.layout, drazin.state()):
            start, inverse = prepared.given_states().get("rho0"), None
            start = None if start is None else other.generator.layout.pack(start)
            with suppress(SteadyStateError), collected_warnings():
                inverse = prepared_inverse(
                    other.generator, Settings(rtol=RTOL), Record(), None, start
                )
            _known[drazin] = other, inverse
    if (found := _known[drazin]) is None:
        return None
    if found[1] is None:
        found[0].warn("Redfield's equation has a state that hardly decays")
        return None
    return found[0], found[1]


def _two_cumulants(drazin: Drazin, counters: list[Counter], which: int) -> tuple[Array, Array]:
    wanted = [tuple(n * (k == which) for k in range(len(counters[0].weights))) for n in (1, 2)]
    rough = copy(drazin)
    rough.settings = replace(drazin.settings, rtol=RTOL)
    with collected_warnings():
        return joint(rough, counters, wanted)[:2]


def _check_coherences(
    prepared: Prepared, groups: Sequence[Weighted], counters: list[Counter]
) -> None:
    if not (found := _compared(prepared)):
        return
    other, inverse = found
    theirs = other.generator.counters(groups)
    for which in range(len(groups[0][1])):
        own, errors = _two_cumulants(prepared.drazin, counters, which)
        values, more = _two_cumulants(inverse, theirs, which)
        rate, shot = rate_and_shot_noise(prepared.drazin, counters, which)
        amount = abs(shot / rate) ** 0.5 if rate else 0.0
        other.warn_if_different(own, errors + more, values, shot, amount)


def _check_energy(prepared: Prepared, groups: Sequence[Weighted], counters: list[Counter]) -> None:
    """Compare the noise of a busy bath with that of the others, which conservation makes equal."""
    model, generator, drazin = prepared.model, prepared.generator, prepared.drazin
    assert isinstance(model, BathModel)
    assert isinstance(generator, BathGenerator)
    exchange, count = counters[-1].jump, len(model.baths)
    if (
        model.c_ops
        or model.basis.drive
        or not isinstance(exchange, BathExchange)
        or exchange.counts_events
    ):
        return
    found = generator.amplitudes.transitions
    traffic = flows(found, generator.layout.populations_of(drazin.state())) * found.frequencies**2
    traffic = np.bincount(found.couplings, traffic, count)
    weights = exchange.weights[:count, 0]
    busiest = weights[traffic.argmax()]
    total = Counted([], 1.0, 1.0, exchange=Exchange(True, tuple(range(count))))
    own, rest = (
        traffic[: len(weights)] @ weights**2,
        traffic[: len(weights)] @ (weights - busiest) ** 2,
    )
    for which in np.flatnonzero((rest > 0) & (rest < _UNEVEN * own)).tolist():
        others = generator.counters([*groups, (total, tuple((-busiest).tolist()))])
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


def checked_counters(prepared: Prepared, groups: Sequence[Weighted]) -> list[Counter]:
    """Return the detectors, having compared the mean and the noise of each current."""
    assert isinstance(prepared.generator, BathGenerator)
    counters = prepared.generator.counters(groups)
    for check in (_check_coherences, _check_energy) if counters else ():
        # A comparison that cannot be solved says nothing against the result.
        with suppress(FCSError):
            check(prepared, groups, counters)
    return counters


def check_state(prepared: Prepared) -> None:
    with suppress(FCSError):
        if found := _compared(prepared):
            own, other = (
                inverse.generator.layout.in_levels(inverse.state())  # type: ignore[attr-defined]
                for inverse in (prepared.drazin, found[1])
            )
            distance = float((abs(own - other) ** 2).sum() / (abs(own) ** 2).sum()) ** 0.5
            if distance > TOLERATED * found[0].share:
                found[0].warn(f"Redfield's steady state differs by {distance:.0%}")
