"""Tests that the coupling is weak, and that a Redfield state is positive.

The golden rule takes a bath's spectrum at one frequency. That is right if the spectrum hardly
changes over the width of the line. It is tested on a sample of the transitions that occur most.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._inputs.spectra import Bath
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

from .basis import Basis
from .sector import LevelBlocks
from .transitions import Transitions, spectrum_of

_SAMPLES = 32
# The spectrum is compared at these numbers of half widths, each weighted as in the line's wings.
_DISTANCES = np.array([-8.0, -4, -2, -1, 1, 2, 4, 8])
# A larger change warns. A level on resonance is then a tenth off the exact result.
_STRONG = 0.055
# A line warns if its width over its distance from the next Floquet zone exceeds this, as an rms.
# The width is half the rate, and the error is the square of the rate over that distance: 6% here.
_ACROSS_ZONES = 0.12
# The widths come from this many operators, those with the largest rates, scaled up to all.
_MOST_OPERATORS = 32
# Negative populations warn above this share of the state, or of its flow. Coherences of the order
# of the rates over the frequencies give the square of that, as Redfield's equation should.
_NEGATIVE = 1e-3
# No solve resolves a smaller eigenvalue of the state.
_UNRESOLVED = 1e-10


def flows(found: Transitions, populations: Array) -> Array:
    """Return how often each transition occurs. Dephasing is none."""
    moves = (found.frequencies != 0) | (found.fermions != 0)
    return np.asarray(found.rates * abs(populations[found.columns]) * moves)


def _matrix(found: Transitions, values: Array, size: int) -> Any:
    matrix = sp.csr_array((values, (found.rows, found.columns)), shape=(size, size))
    return Entries.of(matrix).matrix()


def _line_widths(found: Transitions, chosen: Array, size: int) -> Array:
    """Return the rates at which the coupling operator itself decays, at some of its entries.

    That can be far below the widths of the levels: in a harmonic ladder it is that of one quantum.
    """
    channels, widths = found.channels(), np.zeros(len(chosen))
    numbers, places = np.unique(channels, return_inverse=True)
    totals = np.bincount(places, found.rates)
    kept = np.argsort(-totals)[:_MOST_OPERATORS]
    strongest, share = numbers[kept], totals[kept].sum() / totals.sum()
    parts = [found.only(channels == number) for number in strongest]
    jumps = [_matrix(p, p.amplitudes * np.sqrt(np.maximum(p.spectra, 0)), size) for p in parts]
    lines = 3 * channels + np.where(found.fermions == 0, np.sign(found.frequencies), 0)
    for line in np.unique(lines[chosen]):
        own, (here,) = found.only(lines == line), (lines[chosen] == line).nonzero()
        operator, sample = _matrix(own, own.amplitudes, size), found.only(chosen[here])
        rows, columns = (1.0 * (np.arange(size)[:, None] == side) for side in sample[:2])
        images, mirrored, decay = operator @ columns, operator.conj().T @ rows, 0j
        for part, jump in zip(parts, jumps, strict=True):
            # Two fermions anticommute, which the tensor products of QuTiP leave to the user.
            sign = -1 if part.fermions[0] and own.fermions[0] else 1
            left, right = jump @ rows, jump @ columns
            terms = sign * left.conj() * (operator @ right) - left.conj() * (jump @ images) / 2
            decay = decay + (terms - (jump @ mirrored).conj() * right / 2).sum(axis=0)
        widths[here] = abs(decay / sample.amplitudes) / share
    return widths


def _change_over(sample: Transitions, bath: Bath, widths: Array) -> float:
    """Return the mean change of the spectrum within the widths, over that in both directions."""
    fermions, frequencies = sample.fermions, sample.frequencies
    nearby = frequencies + np.outer(_DISTANCES, widths)
    changes = np.zeros(len(widths))
    # A spectrum need not be defined away from the transitions.
    with suppress(ModelError), np.errstate(all="ignore"):
        both = sample.spectra + abs(spectrum_of(bath, -fermions, -frequencies))
        others = spectrum_of(bath, np.tile(fermions, len(nearby)), nearby.ravel())
        differences = abs(others.reshape(nearby.shape) - sample.spectra) / both
        changes = (np.nan_to_num(differences, posinf=0.0) / abs(_DISTANCES)[:, None]).max(axis=0)
    return float(changes.mean())


def _across_zones(sample: Transitions, basis: Basis, widths: Array) -> float:
    if not basis.drive:
        return 0.0
    energies = basis.energies[0]
    distances = basis.drive - np.maximum(energies.max() - energies, energies - energies.min())
    nearest = np.minimum(distances[sample.rows], distances[sample.columns])
    return float(np.mean((widths / nearest) ** 2) ** 0.5)


def strong_coupling(
    found: Transitions,
    baths: Sequence[Bath],
    names: Sequence[str],
    basis: Basis,
    populations: Array,
) -> Iterator[str]:
    """Yield a message for each bath whose coupling is not weak, given the populations."""
    size, all_flows = len(populations), flows(found, populations)
    level_widths = found.escape_rates(size)
    for position, (bath, name) in enumerate(zip(baths, names, strict=True)):
        totals = (all_flows * (found.couplings == position)).cumsum()
        if not (len(totals) and totals[-1] > 0):
            continue
        chosen = totals.searchsorted(totals[-1] * ((np.arange(_SAMPLES) + 0.5) / _SAMPLES))
        sample = found.only(chosen)
        widths = (level_widths[sample.rows] + level_widths[sample.columns]) / 2
        if _change_over(sample, bath, widths) <= _STRONG and (
            _across_zones(sample, basis, widths) <= _ACROSS_ZONES
        ):
            continue
        widths = np.minimum(widths, _line_widths(found, chosen, size))
        if (change := _change_over(sample, bath, widths)) > _STRONG:
            yield (
                f"The coupling is not weak: the transitions of {name} are about "
                f"{2 * widths.mean():.2g} wide, and its spectrum changes by {change:.0%} within "
                "that. The rates must be well below T, or below the distance of a transition from "
                "zero or from μ. Lower them, or give the same baths to a `HEOMSolver`."
            )
        elif _across_zones(sample, basis, widths) > _ACROSS_ZONES:
            yield (
                f"The drive is too slow for the Floquet-Markov equation, which averages over a "
                f"period: the transitions of {name} are about {2 * widths.mean():.2g} wide, and "
                f"neighbouring Floquet zones are {basis.drive - np.ptp(basis.energies[0]):.2g} "
                "apart. Lower the rates, or pass jumps that follow the drive to "
                "`floquet_cumulants`."
            )


def negative_populations(blocks: LevelBlocks, state: Array, widths: Array) -> Iterator[str]:
    """Yield a message if a state has eigenvalues that are negative enough to matter."""
    matrix, values, rates = (
        blocks.in_levels(state),
        state[: blocks.populations].copy(),
        widths[blocks.states],
    )
    total = abs(values) @ rates
    for first in np.unique(blocks.begin[blocks.end - blocks.begin > 1]):
        local = slice(first, blocks.end[first])
        block = matrix[blocks.states[local]][:, blocks.states[local]]
        values[local], vectors = np.linalg.eigh(block.toarray() if sp.issparse(block) else block)
        rates[local] = rates[local] @ abs(vectors) ** 2
    negative = np.where(values < -_UNRESOLVED, -values, 0.0)
    if negative.sum() > _NEGATIVE or negative @ rates > _NEGATIVE * total:
        yield (
            f"The Redfield equation gives a negative population, {values.min():.2g}, so it does "
            'not hold here. `approximation="perlind"` or "unified" keeps the state positive; a '
            "`HEOMSolver` with the same baths shows how well."
        )
