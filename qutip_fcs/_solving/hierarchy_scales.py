"""What the errors of a hierarchy's results are relative to, even where a result vanishes."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from qutip_fcs._models.counted import Weighted
from qutip_fcs._models.hierarchy.fidelity import Fidelity
from qutip_fcs._support.arrays import Array

# A mean that may be zero is held to this share of the noise, as a bias of that share of T gives.
_NO_BIAS = 1e-3
# Other cumulants pass through zero, and are held to at least this share of the noise.
_CROSSING = 1e-2
# What is conserved has no cumulants at all, so they are held to this share of all transitions.
_NO_FLOW = 1e-6
# The size of a result where there are no transitions: nothing, but safe to divide by.
_NOTHING = 1e-100


class Solved(Protocol):
    """A hierarchy's baths, and the steady state of its system."""

    baths: list[Fidelity]
    state: Array


class Scales(NamedTuple):
    """Arrays with an entry for each value of a result."""

    #: What its error is relative to.
    sizes: Array
    #: What one transition per unit time adds to it.
    units: Array
    #: The rate of the transitions in both directions, of which a mean is only the difference.
    flow: Array
    is_mean: Array
    #: [bath, value]: the factor of the bath's own noise of energy in the value.
    energy_noise: Array
    #: The same for its mean flow of energy.
    energy_mean: Array
    #: The numbers of the baths whose energy is counted.
    energy_baths: list[int]
    #: For a function of time, which may pass through zero: its largest size.
    peaks: Array | None = None
    #: Like `energy_noise`, for the noise that comes from switching the coupling on and off.
    sudden_noise: Array | None = None


def _bath_weights(solved: Solved, groups: Sequence[Weighted], count: int) -> Array:
    """Return the array [particles or energy, bath, current]."""
    weights = np.zeros((2, len(solved.baths), count))
    for group, each in groups:
        if group.exchange is not None:
            weights[int(group.exchange.is_energy), list(group.exchange.baths)] += each
    return weights


def _transitions(solved: Solved, groups: Sequence[Weighted], count: int) -> tuple[Array, Array]:
    """Return the most that one transition adds to each current, and the rate of its transitions."""
    units, traffic = np.zeros((2, count))
    for bath, particles, energy in zip(
        solved.baths, *_bath_weights(solved, groups, count), strict=True
    ):
        own = np.array([bath.quantum(*pair) for pair in zip(energy, particles, strict=True)])
        units, traffic = np.maximum(units, own), traffic + (own > 0) * bath.traffic
    state = solved.state.ravel("F")
    for group, weights in groups:
        if group.exchange is not None:
            continue
        own = abs(np.array(weights))
        if group.homodyne:
            # Its noise is 1, as if each emission added one over the root of its rate.
            rate = group.jumps[0].largest() ** 2 or 1.0
            own = own / rate**0.5
        else:
            gained = sum(jump.sparse() @ state for jump in group.jumps)
            rate = group.efficiency * abs(np.reshape(gained, solved.state.shape).trace())
        units, traffic = np.maximum(units, own), traffic + (own > 0) * rate
    return np.where(units > 0, units, 1.0), traffic


def of_currents(
    solved: Solved,
    groups: Sequence[Weighted],
    orders: Array,
    values: Array,
    variances: Array | None,
) -> Scales:
    """Return the scales of cumulants, given their `orders[value, current]`.

    `variances` has the noise of each current, if that is known.
    """
    count, degrees = orders.shape[1], orders.sum(axis=1)
    unit, rates = _transitions(solved, groups, count)
    units, is_mean = (unit**orders).prod(axis=1), degrees == 1

    def geometric_mean(of_each: Array) -> Array:
        return np.asarray((of_each ** (orders / degrees[:, None])).prod(axis=1))

    traffic = geometric_mean(rates)
    if variances is None:
        noise, flow = _CROSSING * traffic, traffic
    else:
        own = abs(variances) / unit**2
        if any(fidelity.bath.is_wide for fidelity in solved.baths):
            # The tails can inflate a noise without limit, and must not hide other errors by that.
            own = np.minimum(own, rates)
        noise = geometric_mean(own)
        flow = np.maximum(noise, abs(values / units)[is_mean].max(initial=0.0))
    least = np.maximum(np.where(is_mean, _NO_BIAS, _CROSSING) * noise, _NO_FLOW * traffic)
    sizes = np.maximum(abs(values), units * np.maximum(least, _NOTHING))
    energy = _bath_weights(solved, groups, count)[1]
    factors = abs((energy[:, None] ** (orders * (degrees <= 2)[:, None])).prod(axis=2))
    counted = np.flatnonzero(energy.any(axis=1)).tolist()
    return Scales(sizes, units, flow, is_mean, factors * (degrees == 2), factors * is_mean, counted)


def in_time(solved: Solved, groups: Sequence[Weighted], values: Array, elapsed: Array) -> Scales:
    """Return the scales of cumulants [time, order]: each is held to its largest value."""
    peaks, span, order = abs(values).max(axis=0), elapsed[-1], values.shape[1]
    orders, noise = np.arange(1, order + 1)[:, None], peaks[1:2] / span if order > 1 else None
    rates = of_currents(solved, groups, orders, peaks / span, noise)

    def constant(of_each: Array) -> Array:
        return np.tile(of_each, len(elapsed))

    def growing(of_each: Array) -> Array:
        return np.asarray(constant(of_each) * elapsed.repeat(order))

    return Scales(
        constant(rates.sizes * span),
        growing(rates.units),
        constant(rates.flow),
        constant(rates.is_mean),
        growing(rates.energy_noise),
        growing(rates.energy_mean),
        rates.energy_baths,
        constant(peaks),
        constant(rates.energy_noise),
    )


def of_probabilities(solved: Solved, values: Array, elapsed: Array) -> Scales:
    """Return the scales of probabilities [time, count]: each is held to the largest at its time."""
    sizes = abs(values).max(axis=1).repeat(values.shape[1])
    units, ones = sizes * elapsed.repeat(values.shape[1]), np.ones(sizes.size)
    # N transitions spread the count over about √N values, so they act like √N on each of those.
    flow = np.minimum(sum(bath.traffic for bath in solved.baths), 1 / units)
    no_energy = np.zeros((len(solved.baths), sizes.size))
    return Scales(sizes, units, flow, ones < 0, no_energy, no_energy, [], ones)


def of_state(solved: Solved) -> Scales:
    """Return the scales of the entries of the steady state: each is held to the largest."""
    ones = np.ones(solved.state.size)
    sizes, traffic = abs(solved.state).max() * ones, sum(bath.traffic for bath in solved.baths)
    units, no_energy = sizes / (traffic or 1.0), np.zeros((len(solved.baths), len(ones)))
    return Scales(sizes, units, traffic * ones, ones < 0, no_energy, no_energy, [])
