"""Spectra: S_ij(ω) is the integral of exp(iωτ) <δI_i(τ) δI_j(0)> over all τ."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.frequency_domain.resolvent import Resolvent
from qutip_fcs._linalg.frequency_domain.sources import Sources
from qutip_fcs._linalg.operators.operator import Jump, Terms
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._linalg.steady_state.source_state import SteadyState, sampled_error
from qutip_fcs._statistics.counters import (
    Counter,
    GradedJump,
    Signal,
    check_squares,
    tolerated_negativity,
)
from qutip_fcs._statistics.positivity import warn_if_indefinite
from qutip_fcs._statistics.tolerance import (
    DOUBLE_FIRST_UNKNOWNS,
    OTHER_STEADY_STATES,
    ROUNDED_INPUT,
    Estimated,
    attainable,
    warn_past_rtol,
)
from qutip_fcs._support.arrays import EPS, Array

from .cumulants import second_cumulants

# A spectrum far below its shot noise is a small difference, so `rtol` refers to this share of it.
_LEAST_SHARE = 1e-3
# The share of `rtol` for the readings; the rest is for the shot noise and the input.
_READING_SHARE = 0.8
# A current is dark (it has no jumps) if its shot noise is at most this many times the effect of
# rounding on it. Chosen by trial.
_DARK = 100
_ROUNDING = "Rounding in double precision limits it."


class _Signal(Signal):
    """A signal that passes on the rounding of its jumps."""

    def entry_rounding(self, seed: int) -> Terms:
        jumps = [(f, jump) for f, jump in self.terms if isinstance(jump, Jump)]
        return [(f * g, change) for f, jump in jumps for g, change in jump.entry_rounding(seed)]


def _pairs_of_weights(counters: Sequence[Counter]) -> Iterator[tuple[Counter, Array]]:
    """Yield detectors, each with the factor of its mean in the shot noise of every two currents."""
    for c in counters:
        products = np.outer(c.weights, c.weights)
        if not isinstance(c.jump, GradedJump):
            yield c, products
            continue
        for i, j in zip(*np.triu(products).nonzero(), strict=True):
            own = np.zeros_like(products)
            own[i, j] = own[j, i] = products[i, j]
            yield c._replace(jump=c.moment(int(i), int(j))), own


class _ShotNoise:
    """The δ term of the correlations, each detection's with itself, as arrays [i, j, 1]."""

    def __init__(self, state: SteadyState, counters: Sequence[Counter], count: int) -> None:
        self.values, errors, rounding = np.zeros((3, count, count, 1))
        #: For terms that are not positive, what `values` would be if nothing in it cancelled.
        self._gross = np.zeros((count, count, 1))
        effects = np.zeros((len(state.variations), count, count, 1))
        for c, products in _pairs_of_weights(counters):
            weights = products[:, :, None]
            if c.homodyne:
                self.values += weights
                errors += 2 * EPS * abs(weights)
                continue
            weights, rate = c.efficiency * weights, state.mean(c.jump)
            self.values += rate * weights
            if not c.is_detection:
                self._gross += float(c.jump.readout @ abs(state.rounded)) * abs(weights)
            errors += (state.solver_error(c.jump) + 4 * EPS * abs(rate)) * abs(weights)
            rounding += state.rounding_error(c.jump) * abs(weights)
            for k, variation in enumerate(state.variations):
                change = c.jump.apply(variation.state)
                if c.jump.column_errors is not None:
                    change = change + variation.of_jump(c.jump).apply(state.rounded)
                effects[k] += state.drazin.generator.trace(change) * weights
        self.errors, self.input_errors = errors + rounding, sampled_error(list(effects))
        # Double precision alone cannot tell a dark current from a faint one.
        floor = rounding + self.input_errors if state.is_wide else 0.0
        (dark,) = (abs(self.values) + self.errors <= _DARK * floor).diagonal()
        # Only a sum of detections has no noise at all if it has no shot noise.
        dark = dark & (self._gross.diagonal()[0] == 0)
        self.dark = (dark[:, None] | dark)[:, :, None]

    def sizes(self, readings: Array) -> Array:
        """Return what `rtol` refers to; no error is too large for a current that is dark."""
        both = self.values + readings, abs(self.values) + self._gross
        own, shot = (abs(x.diagonal().T) ** 0.5 for x in both)
        sizes = np.maximum(own[:, None] * own, _LEAST_SHARE * shot[:, None] * shot)
        return np.where(self.dark, np.inf, sizes)


class _Spectra(NamedTuple):
    values: Array
    errors: Array
    #: The part of the errors that is due to the rounding of a ready-made Liouvillian.
    input_errors: Array
    sizes: Array


def _spectra(
    state: SteadyState, counters: Sequence[Counter], count: int, frequencies: Array
) -> _Spectra:
    """Return the spectra at distinct positive frequencies, as well as `state` allows."""
    shot, drazin = _ShotNoise(state, counters, count), state.drazin
    signals = [_Signal(drazin.generator, counters, k) for k in range(count)]
    rtol = _READING_SHARE * drazin.settings.rtol
    resolvent = Resolvent(Sources(state, signals), frequencies, lambda f: rtol * shot.sizes(f))
    resolvent.solve_together(wide=state.is_wide)
    if state.is_wide:
        resolvent.solve_the_rest()
    readings, errors, input_errors = resolvent.elements
    values, input_errors = shot.values + readings, input_errors + shot.input_errors
    errors = np.maximum(errors + shot.errors + input_errors, shot.dark * abs(values))
    return _Spectra(values, errors, input_errors, shot.sizes(readings))


def _at_positive(
    drazin: Drazin, counters: Sequence[Counter], count: int, frequencies: Array
) -> Estimated:
    # A tiny, well-conditioned model needs no double-double arithmetic, which is slow to load.
    if drazin.first_wide > 1 and drazin.generator.size <= DOUBLE_FIRST_UNKNOWNS:
        with np.errstate(all="ignore"):
            values, errors, _, sizes = _spectra(
                SteadyState(drazin, 1), counters, count, frequencies
            )
        if np.isfinite(errors).all() and (errors <= drazin.settings.rtol * sizes).all():
            return Estimated(values, errors)
    state = SteadyState.refined(drazin, [c.jump for c, w in _pairs_of_weights(counters) if w.any()])
    values, errors, input_errors, sizes = _spectra(state, counters, count, frequencies)
    unresolved = ~(errors - input_errors <= sizes).all(axis=(0, 1))
    if unresolved.any():
        raise drazin.linear.refinement_error(f"spectrum at ω = {frequencies[unresolved][0]:g}")
    rtol = attainable(drazin.settings.rtol, drazin.generator.uncertainty)
    by_input = (2 * input_errors > errors)[errors > rtol * sizes].any()
    rounded = drazin.generator.rounding_cause or ROUNDED_INPUT
    cause = rounded if by_input else OTHER_STEADY_STATES if drazin.admixture else _ROUNDING
    warn_past_rtol("The spectrum at ω = {}", frequencies, errors, sizes, rtol, cause)
    return Estimated(values, errors)


def cross_spectrum(
    drazin: Drazin, counters: Sequence[Counter], count: int, wlist: Array
) -> Estimated:
    """Return the complex array [i, j, ω]."""
    found, nonzero = unchecked_cross_spectrum(drazin, counters, count, wlist), wlist != 0
    errors = found.errors + np.diag(tolerated_negativity(drazin, counters, count))[:, :, None]
    for what, chosen in (("The noise c2", ~nonzero), ("The spectrum", nonzero)):
        if chosen.any():
            warn_if_indefinite(what, found.values[:, :, chosen], errors[:, :, chosen])
    return found


def unchecked_cross_spectrum(
    drazin: Drazin, counters: Sequence[Counter], count: int, wlist: Array
) -> Estimated:
    """Do the same, without checking that it is positive."""
    check_squares(counters, "spectrum")
    shape, nonzero = (count, count, len(wlist)), wlist != 0
    values, errors = np.zeros(shape, complex), np.zeros(shape)
    if not nonzero.all():
        at_zero = second_cumulants(drazin, counters, count)
        values[:, :, ~nonzero], errors[:, :, ~nonzero] = (part[:, :, None] for part in at_zero)
    if nonzero.any():
        frequencies, places = np.unique(abs(wlist[nonzero]), return_inverse=True)
        found, errors[:, :, nonzero] = (
            part[:, :, places] for part in _at_positive(drazin, counters, count, frequencies)
        )
        values[:, :, nonzero] = np.where(wlist[nonzero] > 0, found, found.conj())
    return Estimated(values, errors)
