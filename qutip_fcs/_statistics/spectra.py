"""Spectra: S_ij(ω) is the integral of exp(iωτ) <δI_i(τ) δI_j(0)> over all τ."""

from collections.abc import Sequence

import numpy as np

from .._linalg.drazin import Drazin
from .._linalg.resolvent import Resolvent
from .._linalg.source_state import SteadyState, sampled_error
from .._linalg.sources import Sources
from .._typing import EPS, Array
from .counters import Counter, Signal
from .cumulants import covariance
from .tolerance import Estimated, attainable, warn_past_rtol

# A spectrum far below its shot noise is a small difference, so `rtol` refers to this share of it.
_LEAST_SHARE = 1e-3
# The share of `rtol` for the readings; the rest is for the shot noise and the input.
_READING_SHARE = 0.8
# A current is dark if its shot noise is at most this many times the effect of rounding on it.
_DARK = 100
# Up to this many unknowns each entry of L is rounded once, so that rounding need not be measured.
_TINY = 128
_INPUT = "It is sensitive to the rounding of the Liouvillian's entries; pass H and `c_ops`."
_LEAK = "Rounding mixes in the model's other steady states; restrict it to one sector."
_ROUNDING = "Rounding in double precision limits it."


class _Spectra:
    """The spectra at distinct positive frequencies, from one approximation of the steady state."""

    def __init__(
        self, state: SteadyState, counters: Sequence[Counter], count: int, frequencies: Array
    ) -> None:
        drazin = state.drazin
        self._rtol = drazin.settings.rtol
        self._measure_shot_noise(state, counters, count)
        signals = [Signal(drazin.generator, counters, k) for k in range(count)]
        self.resolvent = Resolvent(Sources(state, signals), frequencies, self._tolerance)

    def _measure_shot_noise(
        self, state: SteadyState, counters: Sequence[Counter], count: int
    ) -> None:
        """Find the strength of the δ term: each detection's correlation with itself."""
        white, errors, rounding = np.zeros((3, count, count, 1))
        effects = np.zeros((len(state.variations), *white.shape))
        generator = state.drazin.generator
        for c in counters:
            weights = np.outer(c.weights, c.weights)[:, :, None]
            if c.homodyne:
                white += weights
                errors += 2 * EPS * abs(weights)
                continue
            weights, rate = c.efficiency * weights, state.mean(c.jump)
            white += rate * weights
            errors += (state.solver_error(c.jump) + 4 * EPS * abs(rate)) * abs(weights)
            rounding += state.rounding_error(c.jump) * abs(weights)
            for k, (_, change) in enumerate(state.variations):
                effects[k] += generator.trace(c.jump.apply(change)) * weights
        self._white, self._white_errors = white, errors + rounding
        self._white_input_errors = sampled_error(list(effects))
        # Double precision alone cannot tell a dark current from a faint one.
        floor = (rounding + self._white_input_errors) * state.is_wide
        dark = abs(white) + errors + rounding <= _DARK * floor
        self._dark = dark.diagonal()[0][:, None] | dark.diagonal()[0]

    def sizes(self, values: Array) -> Array:
        """Return what `rtol` refers to; no error is too large for a current that is dark."""
        own, shot = (abs(x.diagonal().T) ** 0.5 for x in (values, self._white))
        sizes = np.maximum(own[:, None] * own, _LEAST_SHARE * shot[:, None] * shot)
        return np.where(self._dark[:, :, None], np.inf, sizes)

    def _tolerance(self, readings: Array) -> Array:
        return _READING_SHARE * self._rtol * self.sizes(self._white + readings)

    def result(self) -> tuple[Array, Array, Array]:
        """Return the values, their errors, and the part of those that is due to the input."""
        readings, errors, inherent = self.resolvent.readings
        values, inherent = self._white + readings, inherent + self._white_input_errors
        errors = errors + self._white_errors + inherent
        return values, np.maximum(errors, self._dark[:, :, None] * abs(values)), inherent


def _solved(
    drazin: Drazin, counters: Sequence[Counter], count: int, frequencies: Array
) -> _Spectra:
    # A tiny, well-conditioned model needs no double-double arithmetic, which is slow to load.
    if drazin.first_wide > 1 and drazin.generator.size <= _TINY:
        spectra = _Spectra(SteadyState(drazin, 1), counters, count, frequencies)
        spectra.resolvent.solve_together(wide=False)
        if spectra.resolvent.done.all():
            values, errors, _ = spectra.result()
            if (errors <= drazin.settings.rtol * spectra.sizes(values)).all():
                return spectra
    state = SteadyState.refined(drazin, [c.jump for c in counters if any(c.weights)])
    spectra = _Spectra(state, counters, count, frequencies)
    spectra.resolvent.solve_together(wide=True)
    spectra.resolvent.solve_the_rest()
    return spectra


def _at_positive(
    drazin: Drazin, counters: Sequence[Counter], count: int, frequencies: Array
) -> Estimated:
    spectra = _solved(drazin, counters, count, frequencies)
    values, errors, inherent = spectra.result()
    sizes = spectra.sizes(values)
    rtol = attainable(drazin.settings.rtol, drazin.generator.uncertainty)
    useless = ~(errors - inherent <= sizes).all(axis=(0, 1))
    if useless.any():
        raise drazin.linear.unrefinable(f"spectrum at ω = {frequencies[useless][0]:g}")
    missed = errors > rtol * sizes
    by_input = (2 * inherent > errors)[missed].any()
    cause = _INPUT if by_input else _LEAK if drazin.leak else _ROUNDING
    warn_past_rtol("The spectrum at ω = {}", frequencies, errors, sizes, rtol, cause)
    return Estimated(values, errors)


def cross_spectrum(
    drazin: Drazin, counters: Sequence[Counter], count: int, wlist: Array
) -> Estimated:
    """Return the complex array [i, j, ω]."""
    shape, moving = (count, count, len(wlist)), wlist != 0
    values, errors = np.zeros(shape, complex), np.zeros(shape)
    if not moving.all():
        at_zero = covariance(drazin, counters, count)
        values[:, :, ~moving], errors[:, :, ~moving] = (part[:, :, None] for part in at_zero)
    if moving.any():
        frequencies, places = np.unique(abs(wlist[moving]), return_inverse=True)
        found, errors[:, :, moving] = (
            part[:, :, places] for part in _at_positive(drazin, counters, count, frequencies)
        )
        values[:, :, moving] = np.where(wlist[moving] > 0, found, found.conj())
    return Estimated(values, errors)


def spectrum(drazin: Drazin, counters: Sequence[Counter], wlist: Array) -> Estimated:
    values, errors = cross_spectrum(drazin, counters, 1, wlist)
    return Estimated(values[0, 0].real.copy(), errors[0, 0])
