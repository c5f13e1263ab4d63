"""Levels that are close beside their widths, between which the secular equation fails."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from qutip_fcs._inputs.spectra import Bath
from qutip_fcs._linalg.precision.eigenvectors import chained, means
from qutip_fcs._linalg.precision.sliced import two_sum
from qutip_fcs._models.sector.blocks import merge
from qutip_fcs._support.arrays import Array

from .basis import Basis
from .transitions import Transitions, at_frequencies, bohr_frequencies, spectrum_of

# Levels this many widths apart have a coherence that changes the counts by about 1e-4.
_FAR = 100
# A transition below this share of a level's rate says nothing of the energies that matter to it.
_MINOR = 1e-3


def reaches(found: Transitions, baths: Sequence[Bath], size: int) -> Array:
    """Return, for each level, the largest heat that it exchanges, or the T of a lead."""
    mus, Ts = (np.array([getattr(b, name) or 0.0 for b in baths]) for name in ("mu", "T"))
    widths, largest = found.escape_rates(size), np.zeros(size)
    own = found.only(
        (found.couplings < len(baths)) & (found.rates > _MINOR * widths[found.columns])
    )
    is_lead = own.fermions != 0
    heat = own.frequencies + np.where(is_lead, mus[own.couplings], 0.0) * own.fermions
    np.maximum.at(
        largest, own.columns, np.maximum(abs(heat), np.where(is_lead, Ts[own.couplings], 0.0))
    )
    return largest


def windows(found: Transitions, baths: Sequence[Bath], size: int) -> Array:
    """Return, for each level, the distance within which it is better merged with another.

    Keeping two levels apart errs by their width over their distance. Merging them errs by their
    distance over the scale on which their rates, or the energies that they exchange, change.
    """
    widths, changes = found.escape_rates(size), np.zeros(size)
    for position, bath in enumerate(baths):
        own = found.only((found.couplings == position) & (found.rates > 0) & (found.particles != 0))
        steps = widths[own.columns]
        below, above = (
            spectrum_of(bath, own.fermions, own.frequencies + x) for x in (-steps, steps)
        )
        differences = abs(own.amplitudes) ** 2 * np.nan_to_num(abs(above - below) / 2, posinf=0.0)
        changes += np.bincount(own.columns, differences, size)
    largest = reaches(found, baths, size)
    with np.errstate(all="ignore"):
        scales = np.fmin(widths / (changes / widths), np.where(largest > 0, largest, np.inf))
        return np.asarray(np.fmin(np.fmin(np.sqrt(widths * scales), scales / 2), _FAR * widths))


def _clusters(energies: Array, blocks: Array, allowed: Array) -> Array:
    """Join neighbours in a block, the closest first, while a cluster stays within its windows."""
    order = np.lexsort((energies, blocks))
    sorted_energies, reach = energies[order], allowed[order]
    gaps = np.where(np.diff(blocks[order]) == 0, np.diff(sorted_energies), np.inf)
    # The first and the last member of each cluster know the other.
    other_end, joined = np.arange(len(order)), []
    for k in np.argsort(gaps, kind="stable")[: np.count_nonzero(gaps <= allowed.max())]:
        first, last = other_end[k], other_end[k + 1]
        if sorted_energies[last] - sorted_energies[first] <= reach[first : last + 1].max():
            other_end[first], other_end[last] = last, first
            joined.append(k)
    places = np.array(joined, np.int64)
    return merge(np.arange(len(order)), order[places], order[places + 1])


def merged(
    basis: Basis, found: Transitions, baths: Sequence[Bath], blocks: Array, allowed: Array
) -> tuple[Transitions, Array]:
    """Return the transitions as if close levels had their mean energy, and those clusters."""
    (high, low), basis = basis.energies, copy(basis)
    labels = _clusters(high, blocks, allowed + basis.tolerance)
    basis.energies = two_sum(high[labels], means((high - high[labels]) + low, labels))
    parts = [found.only(found.couplings >= len(baths))]
    for position, bath in enumerate(baths):
        own = found.only(found.couplings == position)
        moved = at_frequencies(own, bath, *bohr_frequencies(basis, own))
        # Two merged levels exchange nothing, and a spectrum need not be defined there.
        is_defined = np.isfinite(moved.spectra)
        parts.append(moved._replace(spectra=np.where(is_defined, moved.spectra, own.spectra)))
    return Transitions.joined(parts), labels


def with_close_frequencies(
    found: Transitions, operators: Array, clusters: Array, allowed: Array
) -> Array:
    """Join operators with close frequencies, as in a ladder, where that mixes no two clusters."""
    tolerances = np.minimum(allowed[found.rows], allowed[found.columns])
    close = chained(found.frequencies, tolerances, found.channels())
    close = merge(np.arange(2 * len(close)), close, len(close) + operators)[close]
    size, (targets, sources) = len(clusters), (clusters[side] for side in found[:2])
    counts = [
        np.bincount(close[np.unique(close * size * size + key, return_index=True)[1]])
        for key in (targets, sources, targets * size + sources)
    ]
    is_one_to_one = (counts[0] == counts[2]) & (counts[1] == counts[2])
    return np.where(is_one_to_one[close], close, len(close) + operators)


def overlapping(energies: Array, blocks: Array, radii: Array) -> tuple[Array, Array]:
    """Return pairs of levels that chain together all those of a block whose radii overlap."""
    order = np.lexsort((energies - radii, blocks))
    lower, upper = (energies - radii)[order], (energies + radii)[order]
    cuts = np.flatnonzero(np.diff(blocks[order])) + 1
    furthest = np.concatenate([np.maximum.accumulate(part) for part in np.split(upper, cuts)])
    (joined,) = ((lower[1:] <= furthest[:-1]) & (np.diff(blocks[order]) == 0)).nonzero()
    return order[joined], order[joined + 1]
