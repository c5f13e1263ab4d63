"""The baths behind a list of exponents."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .spectra import Spectra
from .tags import names, same_tag
from .temperature import is_uniform, of_expansion
from .wide_band import Band


class Bath:
    """Exponents that share a tag, a coupling operator and a temperature."""

    def __init__(self, exponents: Sequence[Any], places: range) -> None:
        self.places, self.exponents = places, [exponents[k] for k in places]
        self.Q, self.tag = self.exponents[0].Q, self.exponents[0].tag
        self.spectra = Spectra.of(self.exponents)
        decays = self.spectra.rates.real
        #: An undamped mode has no smooth spectrum, and a uniform filling needs no expansion.
        self.is_exact = bool((decays <= 0).any()) or is_uniform(self.spectra)
        self.expansion = None if self.is_exact else of_expansion(self.spectra)
        self.thermal_poles = self.spectra.rates[self.spectra.is_thermal_pole].real

    @property
    def name(self) -> str:
        if self.tag is None:
            return f"the untagged bath that starts at exponent {self.places[0]}"
        return f"the bath {names(self.tag)[-1]!r}"

    @property
    def band(self) -> Band | None:
        """How far the density and the thermal poles reach, if it is an expansion with any."""
        if self.expansion is None or not len(self.thermal_poles):
            return None
        s, (T, mu, _) = self.spectra, self.expansion
        edge = float(abs(s.rates[~s.is_thermal_pole] - 1j * mu).max())
        return Band(s, T, mu, edge, float(self.thermal_poles.max()))

    @property
    def is_wide(self) -> bool:
        """Tell whether the density reaches beyond the last thermal pole."""
        return (band := self.band) is not None and band.edge > band.last_pole

    @property
    def flaw(self) -> str | None:
        """Why the exponents give no clue to the bath that was meant, and what to do about it."""
        s = self.spectra
        if (s.rates.real < 0).any():
            return "has an exponent that grows. Fit it by another method, or with fewer exponents"
        if s.fermionic and s.emission.any() and np.array_equal(s.emission, s.absorption):
            return "is half filled at every energy, as with no Padé term at all. Raise `Nk`"
        return None

    @property
    def terminator(self) -> float | None:
        """The white noise that makes a bosonic expansion exact at ω = 0: QuTiP's `delta`."""
        if self.expansion is None or self.spectra.fermionic:
            return None
        s = self.spectra
        slope = (1j * s.density / s.rates**2).sum().real
        return float(self.expansion.T * slope - (s.emission / s.rates).sum().real)


def _alike(a: Any, b: Any) -> bool:
    same_operator = a.Q is b.Q or np.array_equal(a.Q.full(), b.Q.full())
    return a.fermionic == b.fermionic and same_operator and same_tag(a.tag, b.tag)


def baths_of(exponents: Sequence[Any]) -> list[Bath]:
    baths, start = [], 0
    for end, following in enumerate([*exponents[1:], None], 1):
        if following is not None and _alike(following, exponents[start]):
            continue
        whole = Bath(exponents, range(start, end))
        pieces = [] if whole.expansion or whole.is_exact else list(_pieces(exponents, start, end))
        baths += pieces if pieces and pieces[-1].places.stop == end else [whole]
        start = end
    return baths


def _pieces(exponents: Sequence[Any], start: int, end: int) -> Iterator[Bath]:
    """Split off expansions, for baths that follow each other with one tag and one operator."""
    # A single pole fits some temperature whatever it is, so it is no evidence of a bath.
    step = 2 if exponents[start].fermionic else 1
    for stop in range(end, start, -step):
        bath = Bath(exponents, range(start, stop))
        if bath.expansion and len(bath.spectra.rates) > 1:
            yield bath
            if stop < end:
                yield from _pieces(exponents, stop, end)
            return
