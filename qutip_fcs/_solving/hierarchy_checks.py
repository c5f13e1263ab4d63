"""Checks a hierarchy's exponents, terminators and depth, and warns of what they cost a result."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qutip_fcs._models.hierarchy.couplings import commuting_fermions
from qutip_fcs._models.hierarchy.fidelity import Fidelity, Levels, Transitions
from qutip_fcs._models.hierarchy.model import HierarchyModel
from qutip_fcs._models.hierarchy.neighbours import Neighbours, Solve
from qutip_fcs._models.hierarchy.parity import lacks_fermionic_sign
from qutip_fcs._models.hierarchy.tails import tails
from qutip_fcs._models.hierarchy.temperature import colder_alias
from qutip_fcs._models.hierarchy.terminators import diffusion
from qutip_fcs._models.hierarchy.truncation_errors import TruncationErrors
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelWarning, TruncationWarning, collected_warnings, warn

from .hierarchy_diagnosis import Outcome, diagnosis, effect, wide_band_remedy
from .hierarchy_scales import Scales

#: An estimate can be low by this factor, so error bars have it, and so has the test for a warning.
SAFETY = 2
# A result is not returned silently with a larger relative error bar than this.
_TOLERATED = 0.01
# A terminator that changes a bath's rates by less than this share has no heat to speak of.
_NO_HEAT = 1e-4
# QuTiP merges rates within 1e-7 of each other, which is no longer rare among rates below this.
_MERGED = 1e-6

_OPEN_TEMPERATURE = (
    "With `Nk=0`, {name} has the same exponents at T = {T:.4g} as at T = {colder:.4g} and below. "
    "The result and its error hold only for the first, and can be far off for the others. Give "
    "each bath `Nk=1` or more: one thermal term fixes T."
)
_DIVERGENT = (
    "The noise of this heat has no limit: {value} grows by about {growth:.2g} whenever the number "
    "of Padé terms doubles. {cause} use a density that falls faster, such as "
    "`UnderDampedEnvironment`. The mean is not affected: `order=1` gives it alone."
)
_WHITE_NOISE = (
    "The system's Lindblad terms are white noise, which drives the coupling operator at all "
    "frequencies, and the bath's density falls only as 1/ω. Replace those terms by a bath in the "
    "hierarchy, or"
)
_SUDDEN = (
    "The coupling starts suddenly, which excites the bath at all frequencies, and its density "
    "falls only as 1/ω. That offset stays bounded in time, so take the slope at late times, or"
)
_UNKNOWN_TERMINATOR = (
    "The system's Liouvillian dissipates along the coupling operator of {name}, and there is no "
    "telling how much of that is this bath's terminator. None of that heat is counted, which is "
    "right only if it has no terminator. Leave any terminator out, and use more Padé terms instead."
)
_MERGED_RATES = (
    "The rates of {name} are so small that QuTiP may have merged different exponents: it does if "
    "they are within 1e-7, in any units. Make the bath with `combine=False`."
)
_MISSING_SIGN = (
    "The system's Liouvillian has a fermionic collapse operator c beside fermionic baths. QuTiP "
    "applies it to the odd tiers without the sign of a fermion, so the hierarchy does not describe "
    "a Markovian lead. Use `c * P` in its place, in the Liouvillian and in `current`, with the "
    "parity `P = (1j * np.pi * N).expm()` of the number N of fermions."
)
_MISSING_STRING = (
    "The coupling operators of {} and of {} commute, but those of two fermions anticommute, and "
    "QuTiP's hierarchy relies on that. Build them, and H, with `qutip.fdestroy`, which has the "
    "Jordan-Wigner string."
)


class HierarchyChecks:
    """A hierarchy's baths, as the transitions of its system in a steady or mean `state` see them.

    A driven system also has `snapshots` of its Liouvillian.
    """

    def __init__(self, model: HierarchyModel, state: Array, snapshots: Sequence[Any] = ()) -> None:
        self._model, self._equations, self.state = model, model.equations, state
        self._levels = Levels.of(self._equations.system)
        levels = list(map(Levels.of, snapshots)) or [self._levels]

        def transitions(Q: Array) -> Transitions:
            return Transitions.mean([Transitions.of(own, Q, state) for own in levels])

        self.baths = [
            Fidelity(bath, transitions(bath.Q.full()), delta)
            for bath, delta in zip(model.baths, self._equations.terminators, strict=True)
        ]

    def review(
        self, outcomes: Sequence[Outcome], solve: Solve, frequency: float = 0.0, span: float = 0.0
    ) -> list[tuple[Array, dict[str, Any]]]:
        """Return the whole error of each outcome, and its parts for `stats`; warn if they matter.

        `solve` gives the outcomes of another hierarchy, end to end. `frequency` is the highest
        that they probe, and `span` the time for which they are evolved.
        """
        values = np.concatenate([outcome.values for outcome in outcomes])
        errors = np.concatenate([outcome.solve_errors for outcome in outcomes])
        neighbours = Neighbours(
            self._equations, self.baths, solve, (values, errors), frequency, span
        )
        reviews, start = [], 0
        with collected_warnings() as caught:
            self._warn_of_model({bath for one in outcomes for bath in one.scales.energy_baths})
            for outcome in outcomes:
                part = slice(start, start := start + len(outcome.values))
                estimates = TruncationErrors(neighbours, part, outcome.scales.sizes)
                reviews.append(self._review(outcome, estimates))
        for warning in dict.fromkeys(caught):
            warn(*warning)
        return reviews

    def _review(
        self, outcome: Outcome, estimates: TruncationErrors
    ) -> tuple[Array, dict[str, Any]]:
        (sizes, units, flow, is_mean, *_), peaks = outcome.scales, outcome.scales.peaks
        size = abs(outcome.values) if peaks is None else peaks
        of_exponents, of_depth = estimates.exponent_error(), estimates.depth_error()
        if estimates.misses_tails:
            of_exponents = of_exponents + self._error_of_tails(outcome)
        for bath in self.baths:
            # A bath changes a cumulant by no more than its own transitions can carry.
            of_exponents = of_exponents + bath.density_error * np.minimum(
                size, bath.traffic * units
            )
            of_exponents += bath.fit_error * np.minimum(flow, bath.traffic) * units
        errors = outcome.solve_errors + SAFETY * (of_exponents + of_depth)
        # A mean that can be told from zero must be right, however small the bias.
        sizes = np.where(is_mean & (size > errors), size, sizes)
        self._warn_of_temperature(
            [
                bath
                for bath in self.baths
                if (SAFETY * bath.traffic * units > _TOLERATED * sizes).any()
            ]
        )
        if not (SAFETY * (of_exponents + of_depth) <= _TOLERATED * sizes).all():
            self._warn_of_truncations(outcome, of_exponents, of_depth, sizes)
        return errors, {
            "solve error": outcome.solve_errors.tolist(),
            "exponent error": of_exponents.tolist(),
            "depth error": of_depth.tolist(),
            "depth change": float((of_depth / sizes).max()),
            "baths": list(map(_summary, self.baths, self._equations.terminators)),
        }

    def _error_of_tails(self, outcome: Outcome) -> Array:
        scales, (shift, moments) = outcome.scales, tails(self.baths, self._levels, self.state)
        # [power of ω, bath]: a mean takes the difference of the two directions.
        net, both = (abs(moments + sign * moments.swapaxes(1, 2)).sum(axis=2) for sign in (-1, 1))
        rate = np.where(scales.is_mean, net[0].max(), both[0].max())
        of_energy = net[1] @ scales.energy_mean + both[2] @ scales.energy_noise
        return np.asarray(shift * abs(outcome.values) + rate * scales.units + of_energy)

    def _warn_of_truncations(
        self, outcome: Outcome, of_exponents: Array, of_depth: Array, sizes: Array
    ) -> None:
        """Name each cause that takes at least half of what is tolerated."""
        half = _TOLERATED * sizes / (2 * SAFETY)
        poor, causes = of_exponents > half, self._divergences(outcome.scales)
        growth = np.sum(list(causes.values()), axis=0)
        if (growth > half).any():
            k = int((growth / sizes).argmax())
            cause = max(causes, key=lambda text: causes[text][k])
            text = _DIVERGENT.format(value=outcome.shown(k), growth=growth[k], cause=cause)
            warn(text, TruncationWarning)
            # Only what the growth does not explain is left for more exponents to mend.
            poor &= (growth <= half) | (of_exponents > 2 * growth)
        if poor.any():
            errors = np.where(poor, of_exponents, 0)
            remedy = wide_band_remedy(self.baths, outcome, errors, half / sizes, sizes)
            details = diagnosis(
                self.baths, self._model.ambiguous, effect(outcome, errors, sizes), remedy
            )
            warn(f"The exponents represent the baths poorly: {details}", TruncationWarning)
        if (of_depth > half).any():
            warn(
                f"A hierarchy of depth {self._equations.depth} is too shallow for "
                f"{outcome.subject}: {effect(outcome, of_depth, sizes)}. Raise `max_depth`.",
                TruncationWarning,
            )

    def _divergences(self, scales: Scales) -> dict[str, Array]:
        """Return what each cause adds to the noise of heat when the Padé terms double.

        Q's spectrum falls as its diffusion / ω², so the noise has a term ∫ density(ω) dω / 2π.
        That ends at the last pole, which twice the terms put four times as far out. The start and
        the end of a finite time each act like a diffusion by Q².
        """
        system = self._equations.without_terminators()
        white, sudden = np.zeros((2, len(self.baths)))
        for number in scales.energy_baths:
            bath = self.baths[number].bath
            if bath.expansion and not bath.spectra.fermionic:
                tail = -2 * bath.spectra.density.sum().imag * np.log(4) / (2 * np.pi)
                Q = bath.Q.full()
                white[number] = tail * diffusion(system, Q, self.state)
                sudden[number] = tail * 2 * np.trace(Q @ Q @ self.state).real
        causes = {_WHITE_NOISE: white @ scales.energy_noise}
        if scales.sudden_noise is not None:
            causes[_SUDDEN] = sudden @ scales.sudden_noise
        return causes

    def _warn_of_temperature(self, baths: Sequence[Fidelity]) -> None:
        for bath in (fidelity.bath for fidelity in baths):
            # A terminator is recognised only if it has the δ of the inferred temperature.
            if bath.expansion is None or self._equations.terminators[self._model.baths.index(bath)]:
                continue
            if colder := colder_alias(bath.spectra, bath.expansion):
                text = _OPEN_TEMPERATURE.format(name=bath.name, T=bath.expansion.T, colder=colder)
                warn(text, TruncationWarning)
                return

    def _warn_of_model(self, energy_baths: set[int]) -> None:
        for number, fidelity in enumerate(self.baths):
            bath = fidelity.bath
            if number in energy_baths and bath in self._model.ambiguous:
                delta = bath.terminator
                if delta is None or not fidelity.is_negligible(delta, _NO_HEAT):
                    warn(_UNKNOWN_TERMINATOR.format(name=bath.name), ModelWarning)
            if any(e.type.name == "RI" and 0 < abs(e.vk) < _MERGED for e in bath.exponents):
                warn(_MERGED_RATES.format(name=bath.name), ModelWarning)
        if lacks_fermionic_sign(self._equations):
            warn(_MISSING_SIGN, ModelWarning)
        if pair := commuting_fermions(self._model.baths):
            warn(_MISSING_STRING.format(*(bath.name for bath in pair)), ModelWarning)


def _summary(fidelity: Fidelity, delta: float) -> dict[str, Any]:
    T, mu, _ = fidelity.equilibrium or (None, None, None)
    return {
        "tag": str(fidelity.bath.tag),
        "T": T,
        "mu": mu,
        "imbalance": fidelity.imbalance,
        "negativity": fidelity.negativity,
        "terminator": delta,
    }
