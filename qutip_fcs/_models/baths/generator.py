"""A master equation on its blocks of levels: the commutator with H, the loss and the gain."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._linalg.operators.operator import BlockForm, Jump, Matrix, Operator, Sum, Terms
from qutip_fcs._linalg.precision.sliced import two_sum
from qutip_fcs._linalg.precision.wide import Vector, Wide, widen
from qutip_fcs._models.counted import Counted, Weighted
from qutip_fcs._models.lindblad.sandwich import Sandwich
from qutip_fcs._models.sector import graphs
from qutip_fcs._models.sector.blocks import Blocks, ragged_range
from qutip_fcs._models.sector.drift import Drift
from qutip_fcs._models.sector.generator import SectorGenerator
from qutip_fcs._statistics.counters import Counter
from qutip_fcs._support.arrays import EPS, Array

from .amplitudes import Amplitudes, Factor, Form, Gain, with_margin
from .exchange import BathExchange
from .gain import DENSE_UNKNOWNS, Products
from .sector import LevelBlocks, closed

# The unit of the errors. An entry with a larger one counts as that much larger itself.
_UNCERTAINTY = 8 * EPS
# An entry below this share of its terms has cancelled. So many columns with one are computed again:
# first those of the populations.
_CANCELLED, _MOST_COLUMNS = 1e-4, 64
_SEEDS = 2**31 - 1
_CAUSE = (
    "It is sensitive to the rounding of the baths' rates and of the levels: it is far below the "
    "flows that cancel in it, or {}. Accept a larger `rtol`."
)
_PHASE = "follows a phase for very long"
_HARMONICS = "depends on the highest harmonics of the drive, which fall slowly if it has kinks"


def _all_entries(blocks: Blocks) -> tuple[Array, Array]:
    """Return the rows and the columns of the flattened blocks."""
    widths = blocks.end - blocks.begin
    return np.arange(blocks.populations).repeat(widths), ragged_range(blocks.begin, widths)


class _Loss(Sandwich):
    """X -> G X + X G†, for the G that takes from the trace what `gain` adds."""

    def __init__(self, gain: Products, changes: Callable[[int], Products] | None = None) -> None:
        self._gain, self._changes, blocks = gain, changes, gain.tiles.blocks
        flat = sum(gain.tiles.gram(left, right) for left, right in gain.sides)
        (rows, columns), values = _all_entries(blocks), -0.5 * np.asarray(flat)
        (used,) = values.nonzero()
        self.drift = Entries(rows[used], columns[used], values[used], blocks.populations)
        super().__init__(blocks, self.drift, [])

    @cached_property
    def exact_drift(self) -> tuple[Entries, Entries]:
        """G is exact, as it must cancel against the gain where a cold bath only dephases."""
        blocks, identity = self._blocks, np.zeros(self._blocks.size)
        identity[: blocks.populations] = 1
        rows, columns = _all_entries(blocks)
        shares = np.where(rows == columns, -0.5, -0.25)

        def hermitian_part(gain: Products) -> list[Array]:
            row = widen(gain.apply_transposed(widen(identity)))
            return [shares * blocks.spread(part, complex) for part in (row.high, row.low)]

        high, low = hermitian_part(self._gain)
        if blocks.size > blocks.populations:
            turned = [(-1j * left, right) for left, right in self._gain.sides]
            other, other_low = hermitian_part(Products(self._gain.tiles, turned))
            high, rounding = two_sum(high, 1j * other)
            low += rounding + 1j * other_low
        (used,) = ((high != 0) | (low != 0)).nonzero()
        first, second = (
            Entries(rows[used], columns[used], x[used], len(blocks.end)) for x in (high, low)
        )
        return first, second

    def rounding(self, seed: int) -> Terms:
        return [] if self._changes is None else with_margin([(1.0, _Loss(self._changes(seed)))])


class _Turning(Matrix):
    """The commutator with H, which turns each coherence at its Bohr frequency."""

    def __init__(self, blocks: Blocks, frequencies: Array, errors: Array | None = None) -> None:
        head, self._blocks, self._errors = blocks.populations, blocks, errors
        partners = (head + (np.arange(blocks.size - head) ^ 1)).astype(np.int32)
        starts = np.maximum(np.arange(blocks.size + 1) - head, 0).astype(np.int32)
        values = np.column_stack([-frequencies, frequencies]).ravel()
        super().__init__(sp.csr_array((values, partners, starts), shape=(blocks.size,) * 2))

    def rounding(self, seed: int) -> Terms:
        if self._errors is None:
            return []
        noise = np.random.default_rng([seed, 1]).standard_normal(len(self._errors))
        return with_margin([(1.0, _Turning(self._blocks, self._errors * noise))])


class BathGenerator(SectorGenerator):
    """`jump_of` is the method of `BathModel`."""

    uncertainty, has_exact_products = _UNCERTAINTY, True
    # Its rates are good to about 15 digits, so the usual limit would have every model sampled.
    accepts_loose_bounds = True
    layout: LevelBlocks

    def __init__(
        self, form: Form, blocks: LevelBlocks, jump_of: Callable[[Counted], Form | list[int]]
    ) -> None:
        self.amplitudes, self._jump_of = Amplitudes(form, blocks), jump_of
        self.rounding_cause = _CAUSE.format(_HARMONICS if blocks.basis.drive else _PHASE)
        self._gain = Gain(self.amplitudes, [Factor(np.ones(len(self.amplitudes.left)))])
        self._loss, head = _Loss(self._gain, self._gain.change), blocks.populations
        frequencies, errors = blocks.basis.frequencies(blocks.first, blocks.second)
        self.is_perturbative = not form.is_secular and bool(frequencies.any())
        errors += EPS * abs(frequencies)
        self._turning: Terms = []
        if blocks.size > head:
            self._turning.append((1.0, _Turning(blocks, frequencies, errors)))
        self._whole = Sum(blocks.size, self.without(()))
        drift, i, j = self._loss.drift, blocks.node_rows, blocks.node_columns
        super().__init__(blocks, np.maximum(-2 * drift.diagonal().real, 0))
        sums, still = np.bincount(drift.columns, abs(drift.values), head), np.zeros(head)
        self.magnitudes = np.maximum(
            blocks.per_unknown(sums[i] + sums[j] + np.append(still, abs(frequencies))),
            (self._gain.column_errors + blocks.per_unknown(np.append(still, errors)))
            / _UNCERTAINTY,
        )
        self.entries = min(self.amplitudes.tiles.entries + self._loss.entries, blocks.size**2)

    @cached_property
    def _dense(self) -> Array:
        return self._whole.dense()

    def dense(self) -> Array:
        return self._dense.copy() if self.size <= DENSE_UNKNOWNS else self._whole.dense()

    def matrix(self) -> sp.csr_array:
        return self._whole.matrix()

    def rounded_once(self) -> sp.csr_array:
        """Return the matrix, with no entry that is only what is left of its terms' rounding."""
        matrix, terms = self.matrix(), abs(self._loss.matrix()) + abs(self._gain.matrix())
        _, columns = (_CANCELLED * terms > abs(matrix)).nonzero()
        for column in np.unique(columns)[:_MOST_COLUMNS]:
            unit = sp.csr_array(([1.0], ([0], [column])), shape=(1, self.size))
            exact = self.apply_wide(widen(unit.toarray()[0])).high
            matrix = matrix - (matrix @ unit.T) @ unit + sp.csr_array(exact[:, None]) @ unit
        return matrix

    def apply(self, x: Array) -> Array:
        if self.size <= DENSE_UNKNOWNS:
            return np.asarray(self._dense @ x)
        return np.asarray(sum(part.apply(x) for _, part in self._whole.terms))

    def apply_wide(self, x: Wide) -> Wide:
        return self._whole.apply_wide(x)

    def apply_transposed(self, x: Vector) -> Vector:
        return self._whole.apply_transposed(x)

    def without(self, jumps: Sequence[Jump]) -> Terms:
        shares, others = np.ones(len(self.amplitudes.left)), []
        for jump in jumps:
            if isinstance(jump, Gain) and jump.amplitudes is self.amplitudes:
                shares -= jump.factors[0].left
            else:
                others.append((-1.0, jump))
        gain = Gain(self.amplitudes, [Factor(shares)]) if jumps else self._gain
        return [(1.0, gain), (1.0, self._loss), *self._turning, *others]

    def perturbation(self, rng: np.random.Generator) -> Operator:
        seed = int(rng.integers(_SEEDS))
        change = self._gain.change(seed)
        turning = [(1.0, own) for _, part in self._turning for _, own in part.rounding(seed)]
        return Sum(self.size, [(1.0, change), (1.0, _Loss(change)), *turning])

    def jump(self, counted: Counted) -> Jump | None:
        """For an exchange it is only the gain of those baths: `counters` gives their amounts."""
        couplings, blocks = self.amplitudes.transitions.couplings, self.layout
        if counted.homodyne:
            c = blocks.basis.to_levels(counted.jumps[0])
            return (
                Sandwich(blocks, blocks.localise(c), []) if blocks.are_invariant_under(c) else None
            )
        found = self._jump_of(counted)
        if not isinstance(found, Form):
            return Gain(self.amplitudes, [Factor(np.isin(couplings, found) * 1.0)])
        rows, columns = found.transitions[:2]
        leaves = (blocks.local[columns] >= 0) & (blocks.local[rows] < 0)
        labels = closed(blocks.labels.copy(), found.operators, rows, columns)
        if blocks.is_closed and (leaves.any() or not np.array_equal(labels, blocks.labels)):
            return None
        own = Amplitudes(found, blocks)
        return Gain(own, [Factor(np.ones(len(own.left)))])

    def exchange(self, groups: Sequence[Weighted]) -> BathExchange:
        """Return the one counting term of all the groups, which must be exchanges."""
        baths = [bath for group, _ in groups if group.exchange for bath in group.exchange.baths]
        count = max(*baths, int(self.amplitudes.transitions.couplings.max(initial=0))) + 1
        weights = np.full((count, 2, len(groups[0][1])), np.nan)
        weights[baths] = 0.0
        for group, each in groups:
            assert group.exchange is not None
            weights[list(group.exchange.baths), int(not group.exchange.is_energy)] += each
        return BathExchange(self.amplitudes, weights)

    def counters(self, groups: Sequence[Weighted]) -> list[Counter]:
        """Return the detectors of groups that all stay within this sector."""
        found = []
        for group, weights in groups:
            if not group.exchange and (jump := self.jump(group)):
                found.append(Counter(jump, weights, group.efficiency, group.homodyne))
        if exchanges := [(group, weights) for group, weights in groups if group.exchange]:
            exchange = self.exchange(exchanges)
            found.append(Counter(exchange, exchange.units, 1.0))
        return found

    def _state_steps(self) -> tuple[Array, Array]:
        (targets, sources), drift = self._gain.steps(), self._loss.drift
        return (
            np.concatenate([targets, drift.rows, drift.columns]),
            np.concatenate([sources, drift.columns, drift.rows]),
        )

    def closed_classes(self) -> int:
        return graphs.closed_classes(*self._state_steps(), self.populations, self.populations)

    @cached_property
    def _drift(self) -> Drift:
        blocks, drift, head = self.layout, self._loss.drift, self.populations
        energies, _ = blocks.basis.frequencies(blocks.states[blocks.begin], blocks.states)
        operator = Entries.of(drift.sparse() - 1j * sp.diags_array(energies))
        found, tiles = self.amplitudes.transitions, self.amplitudes.tiles
        # A preconditioner needs only the rates, so each channel stands for all its operators.
        values, channels = (
            found.amplitudes * np.sqrt(np.maximum(found.spectra, 0)),
            found.channels(),
        )
        order, jumps = np.lexsort((tiles.columns, tiles.rows, channels)), []
        for own in np.split(order, np.flatnonzero(np.diff(channels[order])) + 1):
            jumps.append(Entries(tiles.rows[own], tiles.columns[own], values[own], head))
        return Drift(blocks, operator, [jump for jump in jumps if len(jump.values)])

    def block_form(self) -> BlockForm:
        return self._drift
