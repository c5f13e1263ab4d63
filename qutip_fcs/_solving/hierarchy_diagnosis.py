"""Words what a hierarchy's truncations cost a result, with the cause and a remedy."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from qutip_fcs._models.hierarchy.baths import Bath
from qutip_fcs._models.hierarchy.fidelity import Fidelity
from qutip_fcs._models.hierarchy.spectra import pade
from qutip_fcs._models.hierarchy.wide_band import Band
from qutip_fcs._support.arrays import Array

from .hierarchy_scales import Scales

# A message names a defect of a bath from this share on, a tenth of what is tolerated.
_WORTH_NAMING = 1e-3
_PERCENT = 100
# A band this many times wider than T and the system's energies is flat there to 1%.
_FLAT = 10
# A value that is mostly error is presumed to be this share of what the transitions carry.
_PRESUMED = 0.01
# The golden rule leaves out the levels' widths, so its error is given this margin. It is a guess,
# and affects only the advice.
_BEYOND_GOLDEN_RULE = 4
# More Padé terms than this are no quick first try.
_MOST_TRIED = 100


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


def diagnosis(
    baths: Sequence[Fidelity], ambiguous: Sequence[Bath], effect: str, of_wide_band: str | None
) -> str:
    """Say what the exponents cost, why, and what to do about it."""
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
    if of_wide_band and (worst.bath.is_wide or not defects):
        remedy = of_wide_band
    found = worst.equilibrium
    if found is None or not (found.exact and found.T):
        remedy = (
            "Fit the bath with more exponents, over a range that covers the system's "
            "frequencies and time scales. Ignore this only if the bath is not meant to be "
            "thermal, or if several baths share its tag and coupling operator."
        )
    elif worst.bath in ambiguous:
        remedy += " Leave its terminator out: it cannot be told from the other dissipation."
    if any(fidelity.is_fit for fidelity in baths):
        effect += ". For a fit, whose original the solver does not keep, the error can be larger"
    return f"{effect}. {cause} {remedy}"


def wide_band_remedy(
    baths: Sequence[Fidelity], outcome: Outcome, errors: Array, goals: Array, sizes: Array
) -> str | None:
    """Say how many terms bring the errors down to the relative `goals`, if a band is wide."""
    bands = {f: band for f in baths if f.bath.is_wide and (band := f.bath.band)}
    if not (bands and all(b.is_lorentzian for b in bands.values()) and np.isfinite(errors).all()):
        return None
    presumed = _PRESUMED * sum(f.traffic for f in baths) * outcome.scales.units
    sizes = np.where(2 * errors > sizes, np.minimum(sizes, presumed), sizes)
    shares = np.divide(goals * sizes, errors, out=np.ones_like(errors), where=errors > 0)
    is_noise = outcome.scales.energy_noise.sum(axis=0) > 0

    def terms(edge: float) -> int:
        return max(
            band.terms_needed(shares[is_noise == noise].min(), edge, energy_noise=noise)
            for band in bands.values()
            for noise in set(is_noise[errors > 0])
        )

    fidelity, band = max(bands.items(), key=lambda item: item[1].edge / item[1].last_pole)
    many = terms(np.inf)
    text = (
        f"band of {fidelity.bath.name} reaches to {band.edge:.3g}, but its expansion is "
        f"thermal only well below its last pole, at {band.last_pole:.3g}."
    )
    if few := _terms_for_rates(bands, outcome.scales.units, errors, goals * sizes, many):
        text = (
            f"Try {few} Padé terms first, which mend the rates at the system's frequencies. If "
            f"this warning stays, the cause is that the {text} That can take up to about {many} "
            "Padé terms."
        )
    else:
        text = f"The {text} Raise `Nk` to about {many} Padé terms."
    needed = max(max(f.furthest_from(b.mu), b.T) for f, b in bands.items())
    if 2 * (narrow := float(f"{_FLAT * needed:.1g}")) <= band.edge:
        text += (
            f" Or, if the width is not physical, narrow it to {narrow:g} with the same density at "
            f"the system's energies, and use `Nk={terms(narrow)}`."
        )
    if is_noise.any() and not band.spectra.fermionic:
        text += (
            " If the coupling operators do not commute, the noise of heat needs more terms: its "
            "error falls as 1/Nk²."
        )
    return text


def _terms_for_rates(
    bands: dict[Fidelity, Band], units: Array, errors: Array, allowed: Array, limit: int
) -> int | None:
    """Return how many Padé terms mend the leads' rates, if those can explain all the errors.

    It is None too if that takes `limit` terms or more.
    """
    # A Drude bath needs its many terms for its own exponent, whatever the rates are.
    if not all(band.spectra.fermionic for band in bands.values()):
        return None

    def cost(imbalances: Iterable[float]) -> Array:
        rate = sum(f.coupling_rate * share / 2 for f, share in zip(bands, imbalances, strict=True))
        return np.asarray(_BEYOND_GOLDEN_RULE * rate * units)

    if (cost(f.imbalance for f in bands) < errors).any():
        return None
    first = min(len(f.bath.thermal_poles) for f in bands) + 1
    for count in range(first, min(limit, _MOST_TRIED)):
        left = cost(f.imbalance_with(pade(True, b.T, b.mu, count)) for f, b in bands.items())
        if (left <= allowed)[errors > 0].all():
            return count
    return None


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{share * _PERCENT:.2g}%"


def effect(outcome: Outcome, errors: Array, sizes: Array) -> str:
    k = int((errors / sizes).argmax())
    if not np.isfinite(errors[k]):
        return "the error is unknown, as no better hierarchy could be solved"
    size = abs(outcome.values[k])
    share = f" ({_percent(errors[k] / size)})" if errors[k] < size else ""
    return f"{outcome.shown(k)} may be off by about {errors[k]:.2g}{share}"
