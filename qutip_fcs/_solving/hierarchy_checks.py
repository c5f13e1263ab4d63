"""Checks a hierarchy's exponents, terminators and depth, and warns of what they cost a result."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qutip_fcs._models.hierarchy.fidelity import Fidelity, Levels, Transitions
from qutip_fcs._models.hierarchy.model import HierarchyModel
from qutip_fcs._models.hierarchy.neighbours import Neighbours, Solve
from qutip_fcs._models.hierarchy.parity import lacks_fermionic_sign
from qutip_fcs._models.hierarchy.temperature import colder_alias
from qutip_fcs._models.hierarchy.terminators import diffusion
from qutip_fcs._models.hierarchy.truncation_errors import TruncationErrors
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelWarning, TruncationWarning, collected_warnings, warn

from .hierarchy_scales import Scales

#: An estimate can be low by this factor, so error bars have it, and so has the test for a warning.
SAFETY = 2
# A result is not returned silently with a larger relative error bar than this.
_TOLERATED = 0.01
# A message names a defect of a bath from this share on, a tenth of what is tolerated.
_WORTH_NAMING = 1e-3
# A terminator that changes a bath's rates by less than this share has no heat to speak of.
_NO_HEAT = 1e-4
# QuTiP merges rates within 1e-7 of each other, which is no longer rare among rates below this.
_MERGED = 1e-6
_PERCENT = 100

_OPEN_TEMPERATURE = (
    "With `Nk=0`, {name} has the same exponents at T = {T:.4g} as at T = {colder:.4g} and below. "
    "The result and its error hold only for the first, and can be far off for the others. Give "
    "each bath `Nk=1` or more: one thermal term fixes T."
)
_DIVERGENT = (
    "The noise of this heat has no limit: {value} grows by about {growth:.2g} whenever "
    "the number of Padé terms doubles. The system's Lindblad terms are white noise, which drives "
    "the coupling operator at all frequencies, and the bath's density falls only as 1/ω. Replace "
    "those terms by a bath in the hierarchy, or use a density that falls faster, such as "
    "`UnderDampedEnvironment`. The mean is not affected: `order=1` gives it alone."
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


class Outcome(NamedTuple):
    """A result as flat arrays, before its truncations are known."""

    values: Array
    solve_errors: Array
    scales: Scales
    #: What messages call each value, and the whole.
    names: Sequence[str]
    subject: str

    def shown(self, k: int) -> str:
        value = self.values[k]
        return f"{self.names[k]} = {value if value.imag else value.real:.4g}"


class HierarchyChecks:
    """A hierarchy's baths, as the transitions of its system in the steady `state` see them."""

    def __init__(self, model: HierarchyModel, state: Array) -> None:
        self._model, self._equations, self.state = model, model.equations, state
        levels = Levels.of(self._equations.system)
        self.baths = [
            Fidelity(bath, Transitions.of(levels, bath.Q.full(), state), delta)
            for bath, delta in zip(model.baths, self._equations.terminators, strict=True)
        ]

    def review(
        self, outcomes: Sequence[Outcome], solve: Solve, frequency: float = 0.0
    ) -> list[tuple[Array, dict[str, Any]]]:
        """Return the whole error of each outcome, and its parts for `stats`; warn if they matter.

        `solve` gives the outcomes of another hierarchy, end to end. `frequency` is the highest
        that they probe.
        """
        values = np.concatenate([outcome.values for outcome in outcomes])
        errors = np.concatenate([outcome.solve_errors for outcome in outcomes])
        neighbours = Neighbours(self._equations, self.baths, solve, (values, errors), frequency)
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
        size, (sizes, units, flow, is_mean, *_) = abs(outcome.values), outcome.scales
        of_exponents, of_depth = estimates.exponent_error(), estimates.depth_error()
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

    def _warn_of_truncations(
        self, outcome: Outcome, of_exponents: Array, of_depth: Array, sizes: Array
    ) -> None:
        """Name each cause that takes at least half of what is tolerated."""
        half = _TOLERATED * sizes / (2 * SAFETY)
        poor, growth = of_exponents > half, self._divergence(outcome.scales)
        if (growth > half).any():
            k = int((growth / sizes).argmax())
            warn(_DIVERGENT.format(value=outcome.shown(k), growth=growth[k]), TruncationWarning)
            # Only what the growth does not explain is left for more exponents to mend.
            poor &= (growth <= half) | (of_exponents > 2 * growth)
        if poor.any():
            details = self._diagnosis(_effect(outcome, np.where(poor, of_exponents, 0), sizes))
            warn(f"The exponents represent the baths poorly: {details}", TruncationWarning)
        if (of_depth > half).any():
            warn(
                f"A hierarchy of depth {self._equations.depth} is too shallow for "
                f"{outcome.subject}: {_effect(outcome, of_depth, sizes)}. Raise `max_depth`.",
                TruncationWarning,
            )

    def _divergence(self, scales: Scales) -> Array:
        """Return what Lindblad terms add to the noise of heat when the Padé terms double.

        Q's spectrum falls as its diffusion / ω², so the noise has a term ∫ density(ω) dω / 2π.
        That ends at the last pole, which twice the terms put four times as far out.
        """
        system, tails = self._equations.without_terminators(), np.zeros(len(self.baths))
        for number in scales.energy_baths:
            bath = self.baths[number].bath
            if bath.expansion and not bath.spectra.fermionic:
                tail = -2 * bath.spectra.density.sum().imag
                tails[number] = tail * diffusion(system, bath.Q.full(), self.state)
        return np.asarray(tails @ scales.energy_noise * np.log(4) / (2 * np.pi))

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

    def _diagnosis(self, effect: str) -> str:
        baths = self.baths
        if flawed := next((fidelity for fidelity in baths if fidelity.flaw), None):
            return f"the error is unknown, as {flawed.bath.name} {flawed.flaw}."
        worst = max(baths, key=lambda f: max(f.imbalance, f.negativity))
        defects = [
            f"{what} by {_percent(share)}"
            for what, share in (
                ("breaks detailed balance", worst.imbalance),
                ("is negative", worst.negativity),
            )
            if share > _WORTH_NAMING
        ]
        cause = "The defect lies in the tails of the spectra, or a small bias magnifies it."
        if defects:
            cause = f"At the system's frequencies, {worst.bath.name} {' and '.join(defects)}."
        remedy = "Raise `Nk`, with Padé terms rather than Matsubara's where there is a choice."
        found = worst.equilibrium
        if found is None or not (found.exact and found.T):
            remedy = (
                "Fit the bath with more exponents, over a range that covers the system's "
                "frequencies and time scales. Ignore this only if the bath is not meant to be "
                "thermal, or if several baths share its tag and coupling operator."
            )
        elif worst.bath in self._model.ambiguous:
            remedy += " Leave its terminator out: it cannot be told from the other dissipation."
        if any(fidelity.is_fit for fidelity in baths):
            effect += (
                ". For a fit, whose original the solver does not keep, the error can be larger"
            )
        return f"{effect}. {cause} {remedy}"


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{share * _PERCENT:.2g}%"


def _effect(outcome: Outcome, errors: Array, sizes: Array) -> str:
    k = int((errors / sizes).argmax())
    if not np.isfinite(errors[k]):
        return "the error is unknown, as no better hierarchy could be solved"
    size = abs(outcome.values[k])
    share = f" ({_percent(errors[k] / size)})" if errors[k] < size else ""
    return f"{outcome.shown(k)} may be off by about {errors[k]:.2g}{share}"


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
