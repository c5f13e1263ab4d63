"""The values that each count can take: the multiples of one step, or a continuum."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from qutip_fcs._linalg.propagation.dynamics import Detector, Dynamics, Product, Weight
from qutip_fcs._linalg.propagation.schedule import Schedule
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError

# The largest weight, in steps of the lattice.
_FINEST = 1000
# A weight is a multiple of a step if it is so to this relative error.
_ROUNDING = 1e-12
# A step is returned as an integer up to this size, beyond which every float would pass for one.
_LARGEST_INTEGER_STEP = 1e9
# Two switches at one time can be located this share of it apart. What lies between is no piece.
_SLIVER = 64 * EPS

_REMEDY = (
    "Round them to a step of your choice, as in `lambda t: step * round(f(t) / step)`, or use "
    "`transient_cumulants`."
)


class Lattice(NamedTuple):
    """A count, in the unit `step`."""

    step: float = 1
    #: The most that one jump takes from it, and adds to it.
    fall: int = 0
    rise: int = 0
    #: For a homodyne current, which is continuous: the variance of its white noise in the end.
    white_noise: float = 0.0
    #: It is never outside these.
    lowest: float = -math.inf
    highest: float = math.inf


def _is_on(schedule: Schedule, product: Product) -> Array:
    """Tell, for each piece, whether no signal of a product vanishes on it."""
    return np.asarray((schedule.bounds > schedule.errors)[:, list(product)].all(axis=1))


def _levels(schedule: Schedule, detector: Detector, weight: Weight) -> tuple[Array, Array]:
    """Return a weight and its error on each piece; zero where nothing can be detected."""
    if not weight.signals:
        return np.array([weight.scale]), np.zeros(1)
    edges, which = schedule.edges, list(weight.signals)
    counting = np.diff(edges) > _SLIVER * np.maximum(abs(edges[1:]), abs(edges[:-1]))
    counting &= _is_on(schedule, weight.signals)
    counting &= np.any([_is_on(schedule, term.signals) for term in detector.terms], axis=0)
    series, errors = schedule.series[:, which], schedule.errors[:, which]
    means, swings = series[:, :, 0], abs(series[:, :, 1:]).sum(axis=2)
    varying = counting & (swings > errors + _ROUNDING * abs(means)).any(axis=1)
    if varying.any():
        piece = varying.argmax()
        raise ModelError(
            "`weights` must be piecewise constant for a distribution, wherever their jumps can "
            f"happen, got one that varies from t = {edges[piece]:g} to {edges[piece + 1]:g}. "
            f"{_REMEDY}"
        )
    values = weight.scale * means.prod(axis=1)
    blur = abs(weight.scale) * (abs(means) + errors + swings).prod(axis=1) - abs(values)
    return values * counting, blur * counting


def common_step(weights: Array, errors: Array) -> float:
    """Return the largest step of which all the weights, none of them zero, are multiples."""
    largest, steps = float(abs(weights).max()), 1
    slack = _ROUNDING * abs(weights) + 2 * errors.max()
    for weight, allowed in set(zip(weights.tolist(), slack.tolist(), strict=True)):
        ratio = Fraction(weight / largest).limit_denominator(_FINEST)
        steps = math.lcm(steps, ratio.denominator)
        if steps > _FINEST or abs(ratio * largest - weight) > allowed:
            raise ModelError(
                f"`weights` must be multiples of one step (up to {_FINEST} of it) for a "
                f"distribution, got the incommensurate "
                f"{np.array2string(np.unique(weights), threshold=8, separator=', ')}. Count the "
                "channels apart with `joint_distribution`, round the weights to a step of your "
                "choice, or use `transient_cumulants`."
            )
    step = largest / steps
    whole = abs(step - round(step)) <= _ROUNDING * step and step < _LARGEST_INTEGER_STEP
    return round(step) if whole else step


def _with_signal(schedule: Schedule, levels: Array) -> Schedule:
    """Add an exact signal that has one value on each piece."""
    series = np.zeros((len(levels), 1, schedule.series.shape[2]))
    series[:, 0, 0] = levels
    return Schedule(
        schedule.edges,
        np.concatenate([schedule.series, series], axis=1),
        np.hstack([schedule.errors, np.zeros((len(levels), 1))]),
    )


def white_noise(dynamics: Dynamics, which: int, times: Array) -> Array:
    """Return the variance that white noise has added to a current by each time."""
    total, schedule = np.zeros(len(times)), dynamics.schedule
    for detector in (d for d in dynamics.detectors if d.power == 2):
        scale, signals = detector.weights[which]
        if not signals:
            total += detector.strength * scale**2 * (times - times[0])
            continue
        edges = np.union1d(schedule.edges, times)
        nodes, shares = legendre.leggauss(len(signals) * schedule.series.shape[2])
        values = schedule(edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2)
        gains = values[..., list(signals)].prod(axis=-1) ** 2 @ shares * np.diff(edges) / 2
        total += (
            detector.strength * scale**2 * np.append(0, gains.cumsum())[edges.searchsorted(times)]
        )
    return total


def on_lattices(dynamics: Dynamics, currents: int) -> tuple[Dynamics, list[Lattice]]:
    """Return the dynamics with each current in its own step, so that jumps add exact integers."""
    schedule, detectors = dynamics.schedule, [d for d in dynamics.detectors if d.strength]
    lattices, columns = [], []
    for which in range(currents):
        weights = [detector.weights[which] for detector in detectors]
        pairs = list(zip(detectors, weights, strict=True))
        if variance := white_noise(dynamics, which, np.array(schedule.span))[-1]:
            lattices.append(Lattice(1.0, white_noise=float(variance)))
            columns.append(weights)
            continue
        levels = [_levels(dynamics.schedule, *pair) for pair in pairs]
        values, errors = np.hstack([np.zeros((2, 1)), *levels])
        step = common_step(values[values != 0], errors[values != 0]) if values.any() else 1
        fall, rise = round(-values.min() / step), round(values.max() / step)
        lowest, highest = -math.inf if fall else 0, math.inf if rise else 0
        lattices.append(Lattice(step, fall, rise, 0.0, lowest, highest))
        columns.append([])
        for own, _ in levels:
            multiples = np.rint(own / step)
            if np.ptp(multiples):
                columns[-1].append(Weight(1.0, (schedule.signals,)))
                schedule = _with_signal(schedule, multiples)
            else:
                columns[-1].append(Weight(float(multiples[0])))
    scaled = (
        detector._replace(weights=own)
        for detector, own in zip(detectors, zip(*columns, strict=True), strict=True)
        if any(weight.scale for weight in own)
    )
    return replace(dynamics, schedule=schedule, detectors=tuple(scaled)), lattices
