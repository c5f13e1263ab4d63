"""Tests the result of a Lindblad form against Redfield's equation, where it may fail.

The secular forms may where levels are close. Only the coherences of those are kept, so the
comparison costs little. It says nothing where the result would be the same, however close they are.
"""

from typing import NamedTuple

import numpy as np

from qutip_fcs._models.sector.blocks import merge
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelWarning, warn

from .close_levels import overlapping
from .generator import BathGenerator
from .model import BathModel
from .sector import LevelBlocks
from .validity import flows

#: A result that differs by more than this share warns.
TOLERATED = 0.05
#: Both results are computed to this tolerance.
RTOL = 1e-3
# Coherences are kept up to this many half widths, beyond which each matters by less than 0.1%.
_REACH = 30.0
# If that adds more unknowns than this, only closer ones are kept, and their effect is scaled up.
_MOST_UNKNOWNS = 5000
# A level is left out if it takes part in less than this share of every bath's transitions.
_UNUSED = 1e-9
# A mean is judged against at least this share of the gross current that its noise stands for, and a
# noise against this share of the shot noise. So one that passes through zero does not warn.
_LEAST_MEAN, _LEAST_NOISE = 1e-2, 1e-3
# PERLind is compared if less than this share of all jumps change the energy.
_MOSTLY_DEPHASING = 1e-2
_CLOSE = "some Bohr frequencies are not far apart beside the rates"
_FAILURES = {
    "secular": (_CLOSE, '"unified", "redfield" or "perlind"'),
    "unified": (_CLOSE, '"redfield" or "perlind"'),
    "perlind": ("its dephasing excites more than the cold baths do", '"unified" or "redfield"'),
}


class Comparison(NamedTuple):
    generator: BathGenerator
    #: About what share of the effect of the coherences it holds.
    share: float
    approximation: str

    def warn_if_different(
        self, own: Array, errors: Array, other: Array, shot_noise: float, amount: float
    ) -> None:
        """Compare c1 and c2, for a current whose jumps add about `amount` each."""
        noise = max(abs(own[1]), abs(other[1]))
        floors = _LEAST_MEAN * noise / amount if amount else 0.0, _LEAST_NOISE * shot_noise
        sizes = np.maximum(np.maximum(abs(own), abs(other)), floors)
        # A zero follows from a conservation law or from equilibrium, and is right as it is.
        differences = np.where(abs(own) > errors, abs(own - other) - errors, 0.0)
        if (differences > TOLERATED * self.share * sizes).any():
            k = int(np.argmax(differences / np.where(sizes > 0, sizes, 1.0)))
            self.warn(f"c{k + 1} is {own[k]:.3g}, and {other[k]:.3g} by Redfield's equation")

    def warn(self, finding: str) -> None:
        cause, others = _FAILURES[self.approximation]
        warn(
            f"The {self.approximation} approximation does not hold, as {cause}: {finding}. Set "
            f"`approximation` to {others}.",
            ModelWarning,
        )


def _used_levels(model: BathModel, populations: Array) -> Array:
    found = model.transitions
    own = flows(found, populations)
    is_used = own > _UNUSED * np.bincount(found.couplings, own)[found.couplings]
    return np.union1d(found.rows[is_used], found.columns[is_used])


def _on_blocks(model: BathModel, blocks: LevelBlocks, labels: Array, share: float) -> Comparison:
    wider = LevelBlocks(labels, np.sort(blocks.states), model.basis, is_closed=False)
    generator = BathGenerator(model.redfield[0], wider, model.jump_of)
    return Comparison(generator, share, model.approximation)


def comparison(model: BathModel, blocks: LevelBlocks, state: Array) -> Comparison | None:
    """Return the equation to compare with, if there is reason to, given a typical state."""
    if model.approximation == "redfield":
        return None
    if model.approximation == "perlind":
        found, populations = model.transitions, abs(blocks.populations_of(state))
        moving, every = flows(found, populations).sum(), found.rates @ populations[found.columns]
        if blocks.size == blocks.populations or moving >= _MOSTLY_DEPHASING * every:
            return None
        return _on_blocks(model, blocks, blocks.labels, 1.0)
    sectors, energies = model.redfield[1], model.basis.energies[0]
    used = np.intersect1d(_used_levels(model, blocks.populations_of(state)), blocks.states)
    if not len(used):
        return None
    widths, reach = model.transitions.escape_rates(model.dimension), _REACH
    while True:
        pairs = overlapping(energies[used], sectors[used], reach * widths[used] / 2)
        labels = merge(blocks.labels.copy(), used[pairs[0]], used[pairs[1]])
        unknowns = (np.bincount(labels[blocks.states]) ** 2).sum()
        if unknowns <= blocks.size + _MOST_UNKNOWNS or reach < _UNUSED:
            break
        reach /= 2
    spread = abs(energies - energies[labels])[blocks.states].max()
    if spread <= model.basis.tolerance:
        return None
    return _on_blocks(model, blocks, labels, float(np.arctan(reach) / np.arctan(_REACH)))
