"""A second equation for the same model, to test a result where its own approximation may fail.

It keeps only the coherences that matter, so it costs little. It raises no doubt where the result
would be the same, however close the levels are.
"""

from typing import Literal, NamedTuple

import numpy as np

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._models.sector.blocks import merge
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelWarning, warn

from .close_levels import overlapping, reaches
from .generator import BathGenerator
from .model import BathModel
from .sector import LevelBlocks, significant
from .validity import flows

#: What is tested: c1 and c2, the rare events of high orders and of θ(s), or the course in time.
Purpose = Literal["noise", "tails", "time"]

#: A result that differs by more than this share warns.
TOLERATED = 0.05
#: The second result is computed to this tolerance.
RTOL = 1e-3
# Coherences are kept up to this many half widths, beyond which each matters by less than 0.1%.
_REACH = 30.0
# If that adds more unknowns than this, only closer ones are kept, and their effect is scaled up.
_MOST_UNKNOWNS = 5000
# A level is left out if it takes part in less than this share of every bath's transitions.
_UNUSED = 1e-9
# The beats of an initial state are followed between this many of its fullest levels.
# Those of a state that is spread wider soon cancel.
_BEATING_LEVELS = 12
# Once they have turned by this angle, they are about 1% of the counts.
_BEAT_ANGLE = 200.0

_CLOSE = "some Bohr frequencies are not far apart beside the rates"
_FAILURES = {
    "secular": (_CLOSE, ("unified", "redfield", "perlind")),
    "unified": (_CLOSE, ("redfield", "perlind")),
    "perlind": (
        "what it adds at higher order in the rates is not small here",
        ("unified", "redfield"),
    ),
    "redfield": ("its gain is far from positive for such rare events", ("unified", "perlind")),
    "time": ("it averages over the beats between close levels", ("redfield", "perlind")),
}


class Comparison(NamedTuple):
    generator: BathGenerator
    #: About what share of the effect of the coherences it holds.
    share: float
    approximation: str
    purpose: Purpose

    def check(
        self,
        names: list[str],
        own: Array,
        other: Array,
        errors: Array,
        floors: Array,
        aside: str = "",
    ) -> None:
        """Warn if values differ beyond their errors, beside their size or their floor."""
        with np.errstate(all="ignore"):
            sizes = np.maximum(np.maximum(abs(own), abs(other)), floors)
            shares = np.where(np.isfinite(sizes), (abs(own - other) - errors) / sizes, own != other)
        if (shares := np.nan_to_num(shares)).max(initial=0.0) > TOLERATED * self.share:
            k, name = (
                shares.argmax(),
                "Redfield's" if self.generator.amplitudes.is_redfield else "the PERLind",
            )
            self.warn(f"{names[k]} is {own[k]:.3g}, and {other[k]:.3g} by {name} equation", aside)

    def warn(self, finding: str, aside: str = "") -> None:
        cause, others = _FAILURES["time" if self.purpose == "time" else self.approximation]
        remedies = [f'"{name}"' for name in others if (name, self.purpose) != ("redfield", "tails")]
        warn(
            f"The {self.approximation} approximation does not hold, as {cause}: {finding}. Set "
            f"`approximation` to {' or '.join(remedies)}.{aside}",
            ModelWarning,
        )


def _used_levels(model: BathModel, populations: Array) -> Array:
    found = model.transitions
    own = flows(found, populations)
    is_used = own > _UNUSED * np.bincount(found.couplings, own)[found.couplings]
    return np.union1d(found.rows[is_used], found.columns[is_used])


def _close_blocks(
    model: BathModel, blocks: LevelBlocks, state: Array, labels: Array, purpose: Purpose
) -> tuple[Array, float]:
    """Join the close levels to `labels`, and return the share of their effect that this holds."""
    sectors, energies, size = model.redfield[1], model.basis.energies[0], model.dimension
    used = np.intersect1d(_used_levels(model, blocks.populations_of(state)), blocks.states)
    distances, share = _REACH * model.transitions.escape_rates(size) / 2, 1.0
    if purpose == "time":
        # The counts are Markovian only at frequencies well below the energies that they exchange.
        distances = np.maximum(
            distances,
            np.minimum(reaches(model.transitions, model.baths, size), np.ptp(energies) * 4) / 4,
        )
    while len(used):
        pairs = overlapping(energies[used], sectors[used], share * distances[used])
        joined = merge(labels.copy(), used[pairs[0]], used[pairs[1]])
        added = (np.bincount(joined[blocks.states]) ** 2).sum() - blocks.size
        if added <= _MOST_UNKNOWNS or share < _UNUSED:
            return joined, float(np.arctan(share * _REACH) / np.arctan(_REACH))
        share /= 2
    return labels, 1.0


def comparison(
    model: BathModel, blocks: LevelBlocks, state: Array, purpose: Purpose
) -> Comparison | None:
    """Return the equation to compare with, if it can differ, given a typical state."""
    approximation, energies = model.approximation, model.basis.energies[0]
    labels, share = blocks.labels, 1.0
    if approximation in ("secular", "unified"):
        labels, share = _close_blocks(model, blocks, state, labels, purpose)
    elif (approximation, purpose) not in (("redfield", "tails"), ("perlind", "noise")):
        return None
    if abs(energies - energies[labels])[blocks.states].max() <= model.basis.tolerance:
        return None
    if approximation == "redfield":
        degenerate = model.degenerate_levels()
        labels = _close_blocks(model, blocks, state, degenerate, purpose)[0]
    wider = LevelBlocks(labels, np.sort(blocks.states), model.basis, is_closed=False)
    form = model.redfield[0] if purpose == "noise" else model.perlind
    return Comparison(BathGenerator(form, wider, model.jump_of), share, approximation, purpose)


def with_beats(
    model: BathModel, blocks: LevelBlocks, start: Entries, times: Array
) -> tuple[Comparison, Array] | None:
    """Return Redfield's equation with the coherences of `start`, and the times when they matter."""
    state, energies = model.basis.to_levels(start, times[0]), model.basis.energies[0]
    (rows, columns), sectors = significant(state), model.redfield[1]
    fullest = np.argsort(-abs(state.diagonal()))[:_BEATING_LEVELS]
    gaps, elapsed = abs(energies[rows] - energies[columns]), times - times[0]
    is_lost = (blocks.labels[rows] != blocks.labels[columns]) & (sectors[rows] == sectors[columns])
    is_lost &= np.isin(rows, fullest) & np.isin(columns, fullest)
    is_lost &= gaps < _BEAT_ANGLE / elapsed[elapsed > 0].min(initial=np.inf)
    if not is_lost.any():
        return None
    labels = merge(blocks.labels.copy(), rows[is_lost], columns[is_lost])
    wider = LevelBlocks(labels, np.sort(blocks.states), model.basis, is_closed=False)
    generator = BathGenerator(model.redfield[0], wider, model.jump_of)
    early = times[elapsed * np.median(gaps[is_lost]) <= _BEAT_ANGLE]
    return Comparison(generator, 1.0, model.approximation, "time"), early
