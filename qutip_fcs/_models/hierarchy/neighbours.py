"""Solves the hierarchies near the user's: deeper or shallower, or with other exponents.

Nothing here knows what is counted: `solve` returns any array of results for given equations.
"""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import FCSError, collected_warnings

from .equations import Equations
from .fidelity import Fidelity
from .reference import reference_exponents, spanning_exponents

#: Returns values, and the errors of their solve.
Solve = Callable[[Equations], tuple[Array, Array]]
#: The same, or None if the solve failed.
Found = tuple[Array, Array] | None

# Following so many of its fastest decays takes about as long as a stationary solve.
_FEW_DECAYS = 300


class Spanning(NamedTuple):
    """A surrogate whose poles reach across the bands. It is better than so many Padé terms."""

    terms: int


#: The most thermal poles in a bath, or poles across the bands, or None for the user's exponents.
Poles = int | Spanning | None


def _deepened(equations: Equations, steps: int) -> Equations:
    """Change the depth, and with it any limit that the user put on a bosonic exponent."""
    exponents = list(equations.exponents)
    for k, exponent in enumerate(exponents):
        if exponent.dim and not exponent.fermionic:
            exponents[k] = copy(exponent)
            exponents[k].dim = max(exponent.dim + steps, min(exponent.dim, 2))
    return equations._replace(exponents=exponents, depth=equations.depth + steps)


def _is_fermionic(fidelity: Fidelity) -> bool:
    return fidelity.bath.spectra.fermionic


class Neighbours:
    """Each is solved once. `steps` counts the tiers that it has more than the user's.

    A *surrogate* has fewer thermal `poles` in each bath, so that it can go deeper. The *reference*
    has baths much closer to thermal ones.
    """

    def __init__(
        self,
        equations: Equations,
        baths: Sequence[Fidelity],
        solve: Solve,
        found: tuple[Array, Array],
        frequency: float,
        span: float = 0.0,
    ) -> None:
        """`span` is the time for which `solve` evolves, if it does."""
        self.equations, self.baths, self._span = equations, baths, span
        self._solve, self._frequency = solve, frequency
        self._surrogates: dict[Poles, Equations] = {None: equations}
        self._found: dict[tuple[int, Poles], Found] = {(0, None): found}
        self._references: dict[int, Found] = {}

    def size(self, steps: int, poles: Poles = None) -> float:
        return _deepened(self._surrogate(poles), steps).unknowns

    def effort(self, equations: Equations) -> float:
        """Return its unknowns, or more if its fastest tier needs many steps in time."""
        decays = equations.depth * max(abs(e.vk) for e in equations.exponents) * self._span
        return float(equations.unknowns * max(decays / _FEW_DECAYS, 1.0))

    def at(self, steps: int, poles: Poles = None) -> Found:
        if (steps, poles) not in self._found:
            self._found[steps, poles] = self._attempt(_deepened(self._surrogate(poles), steps))
        return self._found[steps, poles]

    @cached_property
    def reference(self) -> Equations | None:
        """None if no bath can be improved."""
        better = reference_exponents(self.baths, self._frequency)
        if all(new is f.bath.exponents for new, f in zip(better, self.baths, strict=True)):
            return None
        return self._with(better)

    def reference_at(self, steps: int) -> Found:
        assert self.reference is not None
        if steps not in self._references:
            self._references[steps] = self._attempt(_deepened(self.reference, steps))
        return self._references[steps]

    def _attempt(self, equations: Equations) -> Found:
        try:
            with collected_warnings():
                return self._solve(equations)
        except (FCSError, MemoryError):
            return None

    def _surrogate(self, poles: Poles) -> Equations:
        if poles in self._surrogates:
            return self._surrogates[poles]
        if isinstance(poles, Spanning):
            exponents = spanning_exponents(self.baths, self._frequency, poles.terms)
            self._surrogates[poles] = self._with(exponents)
        elif poles:
            # Baths that are fitted at the same energies err alike, so a small bias survives.
            energies = {
                kind: np.concatenate(
                    [f.probed_energies for f in self.baths if _is_fermionic(f) == kind]
                )
                for kind in set(map(_is_fermionic, self.baths))
            }
            self._surrogates[poles] = self._with(
                [f.surrogate(poles, energies[_is_fermionic(f)]) for f in self.baths]
            )
        return self._surrogates[poles]

    def _with(self, exponents: Sequence[Sequence[Any]]) -> Equations:
        """Give each bath other exponents. One that gets new ones loses its terminator."""
        old = self.equations
        changed = [k for k, new in enumerate(exponents) if new is not self.baths[k].bath.exponents]
        ends = accumulate(map(len, exponents), initial=0)
        return old._replace(
            system=old.without_terminators(changed),
            exponents=[exponent for bath in exponents for exponent in bath],
            baths=[range(*pair) for pair in pairwise(ends)],
            terminators=[0.0 if k in changed else delta for k, delta in enumerate(old.terminators)],
        )
