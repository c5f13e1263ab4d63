"""Checks a hierarchy's exponents, terminators and depth, and warns of what they cost a result."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qutip_fcs._models.hierarchy.baths import Bath, baths_of
from qutip_fcs._models.hierarchy.fidelity import Fidelity, Levels, Transitions
from qutip_fcs._models.hierarchy.model import Equations
from qutip_fcs._models.hierarchy.neighbours import Neighbours
from qutip_fcs._models.hierarchy.temperature import colder_twin
from qutip_fcs._models.hierarchy.terminators import diffusion, find_terminators, superoperator
from qutip_fcs._results.cumulants import Cumulants
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelWarning, TruncationWarning, warn

#: An estimate can be low by this factor, so error bars have it, and so has the test for a warning.
SAFETY = 2
# A result is not returned silently with a larger relative error bar than this.
_TOLERATED = 0.01
# A mean that may be zero is held to this share of the noise, as a bias of that share of T gives.
_NO_BIAS = 1e-3
# Cumulants above the second pass through zero, and are held to at least this share of the noise.
_CROSSING = 1e-2
# What is conserved has no cumulants at all, so they are held to this share of all transitions.
_NO_FLOW = 1e-6
# A terminator that changes a bath's rates by less than this share has no heat to speak of.
_NO_HEAT = 1e-4
# QuTiP merges rates within 1e-7 of each other, which is no longer rare among rates below this.
_MERGED = 1e-6

_AMBIGUOUS = (
    "With `Nk=0`, {name} has the same exponents at T = {T:.4g} as at T = {colder:.4g} and below. "
    "The result and its error hold only for the first, and can be far off for the others. Give "
    "each bath `Nk=1` or more: one thermal term fixes T."
)
_DIVERGENT = (
    "The noise of this heat has no limit: c2 = {noise:.4g} grows by about {growth:.2g} whenever "
    "the number of Padé terms doubles. The system's Lindblad terms are white noise, which drives "
    "the coupling operator at all frequencies, and the bath's density falls only as 1/ω. Replace "
    "those terms by a bath in the hierarchy, or use a density that falls faster, such as "
    "`UnderDampedEnvironment`. The mean is not affected: `order=1` gives it alone."
)


class HierarchyChecks:
    """A hierarchy's baths. Its `equations` have the terminators that were found."""

    def __init__(self, equations: Equations) -> None:
        self._baths = baths_of(equations.exponents)
        deltas, self._doubtful = find_terminators(equations.system, self._baths)
        self.equations = equations._replace(terminators={b.places[0]: d for b, d in deltas.items()})

    def review(
        self, result: Cumulants, counted: Sequence[int], solve: Callable[[Equations], Cumulants]
    ) -> None:
        """Add the truncations to the result's errors and `stats`, and warn if they matter.

        `counted` has the exponents whose exchange is counted, and `solve` repeats the calculation.
        """
        levels, state = Levels.of(self.equations.system), result.rhoss.full()
        deltas = self.equations.terminators
        baths = [
            Fidelity(b, Transitions.of(levels, b.Q.full(), state), deltas.get(b.places[0], 0.0))
            for b in self._baths
        ]
        watched = [fidelity for fidelity in baths if fidelity.bath.places[0] in counted]
        self._warn_of_models(watched)

        def values(equations: Equations) -> tuple[Array, Array]:
            other = solve(equations)
            return other.values, other.error

        units = max(f.quantum for f in watched or baths) ** np.arange(1, len(result) + 1)
        traffic = sum(fidelity.traffic for fidelity in watched or baths)
        sizes, solved = units * _sizes(result.values / units, traffic), result.error
        neighbours = Neighbours(self.equations, baths, values, (result.values, solved), sizes)
        of_exponents, of_depth = neighbours.exponent_error(), neighbours.depth_error()
        # The transitions in both directions, of which the mean is only the difference.
        flow = abs(result.values / units)[:2].max() if len(result) > 1 else traffic
        for fidelity in baths:
            # A bath changes a cumulant by no more than its own transitions can carry.
            reach = np.minimum(abs(result.values), fidelity.traffic * units)
            of_exponents = of_exponents + fidelity.density_error * reach
            of_exponents += fidelity.fit_error * min(flow, fidelity.traffic) * units
        result.error = solved + SAFETY * (of_exponents + of_depth)
        # A mean that can be told from zero must be right, however small the bias.
        if abs(result[0]) > result.error[0]:
            sizes = np.append(abs(result[0]), sizes[1:])
        result.stats |= {
            "solve error": solved.tolist(),
            "exponent error": of_exponents.tolist(),
            "depth error": of_depth.tolist(),
            "depth change": float((of_depth / sizes).max()),
            "baths": [_summary(f, deltas.get(f.bath.places[0], 0.0)) for f in baths],
        }
        self._warn_of_twins(
            [f.bath for f in baths if (SAFETY * f.traffic * units > _TOLERATED * sizes).any()]
        )
        if (SAFETY * (of_exponents + of_depth) <= _TOLERATED * sizes).all():
            return
        poor = 2 * SAFETY * of_exponents > _TOLERATED * sizes
        growth = self._divergence(watched, state) if len(result) == 2 else 0.0
        if 2 * SAFETY * growth > _TOLERATED * sizes[-1]:
            warn(_DIVERGENT.format(noise=result[1], growth=growth), TruncationWarning)
            # Only what the growth does not explain is left for more exponents to mend.
            poor[1] &= of_exponents[1] > 2 * growth
        if poor.any():
            details = self._diagnosis(
                baths, _effect(result, np.where(poor, of_exponents, 0), sizes)
            )
            warn(f"The exponents represent the baths poorly: {details}", TruncationWarning)
        if (2 * SAFETY * of_depth > _TOLERATED * sizes).any():
            warn(
                f"A hierarchy of depth {self.equations.depth} is too shallow for order "
                f"{len(result)}: {_effect(result, of_depth, sizes)}. Raise `max_depth`, or use "
                "`converge`.",
                TruncationWarning,
            )

    def _divergence(self, watched: Sequence[Fidelity], state: Array) -> float:
        """Return what Lindblad terms add to the heat's noise when the Padé terms double.

        Q's spectrum falls as its diffusion / ω², so the noise has a term ∫ density(ω) dω / 2π.
        That ends at the last pole, which twice the terms put four times as far out.
        """
        system, total = self.equations.system, 0.0
        for bath in self._baths:
            if delta := self.equations.terminators.get(bath.places[0]):
                system = system - superoperator(bath, delta)
        for bath in (fidelity.bath for fidelity in watched):
            if bath.expansion and not bath.spectra.fermionic:
                tail = -2 * bath.spectra.density.sum().imag
                total += tail * diffusion(system, bath.Q.full(), state)
        return float(total * np.log(4) / (2 * np.pi))

    def _warn_of_twins(self, baths: Sequence[Bath]) -> None:
        for bath in baths:
            # A terminator is recognised only if it has the δ of the inferred temperature.
            if bath.expansion is None or bath.places[0] in self.equations.terminators:
                continue
            if colder := colder_twin(bath.spectra, bath.expansion):
                text = _AMBIGUOUS.format(name=bath.name, T=bath.expansion.T, colder=colder)
                warn(text, TruncationWarning)
                return

    def _warn_of_models(self, watched: Sequence[Fidelity]) -> None:
        for fidelity in watched:
            bath, delta = fidelity.bath, fidelity.bath.terminator
            if bath in self._doubtful and not (
                delta is not None and fidelity.is_negligible(delta, _NO_HEAT)
            ):
                warn(
                    f"The system's Liouvillian dissipates along the coupling operator of "
                    f"{bath.name}, and there is no telling how much of that is this bath's "
                    "terminator. None of that heat is counted, which is right only if it has no "
                    "terminator. Leave any terminator out, and use more Padé terms instead.",
                    ModelWarning,
                )
        for bath in self._baths:
            if any(e.type.name == "RI" and 0 < abs(e.vk) < _MERGED for e in bath.exponents):
                warn(
                    f"The rates of {bath.name} are so small that QuTiP may have merged different "
                    "exponents: it does if they are within 1e-7, in any units. Make the bath with "
                    "`combine=False`.",
                    ModelWarning,
                )

    def _diagnosis(self, baths: Sequence[Fidelity], effect: str) -> str:
        if flawed := next((fidelity for fidelity in baths if fidelity.flaw), None):
            return f"the error is unknown, as {flawed.bath.name} {flawed.flaw}."
        worst = max(baths, key=lambda f: max(f.imbalance, f.negativity))
        defects = [
            f"{what} by {_percent(share)}"
            for what, share in (
                ("breaks detailed balance", worst.imbalance),
                ("is negative", worst.negativity),
            )
            if share > 0.1 * _TOLERATED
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
        elif worst.bath in self._doubtful:
            remedy += " Leave its terminator out: it cannot be told from the other dissipation."
        if any(fidelity.is_fit for fidelity in baths):
            effect += (
                ". For a fit, whose original the solver does not keep, the error can be larger"
            )
        return f"{effect}. {cause} {remedy}"


def _sizes(cumulants: Array, traffic: float) -> Array:
    """Return what the error of each cumulant is relative to, even where the cumulant vanishes."""
    noise = abs(cumulants[1]) if len(cumulants) > 1 else _CROSSING * traffic
    shares = np.where(np.arange(len(cumulants)), _CROSSING, _NO_BIAS)
    return np.asarray(np.maximum(abs(cumulants), shares * noise).clip(_NO_FLOW * traffic or 1e-100))


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"


def _effect(result: Cumulants, errors: Array, sizes: Array) -> str:
    k = int((errors / sizes).argmax())
    if not np.isfinite(errors[k]):
        return "the error is unknown, as no better hierarchy could be solved"
    share = f" ({_percent(errors[k] / abs(result[k]))})" if errors[k] < abs(result[k]) else ""
    return f"c{k + 1} = {result[k]:.4g} may be off by about {errors[k]:.2g}{share}"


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
