"""A generator that is a rate matrix once each unknown is multiplied by its weight in the trace.

It may only look like one, as a qubit in a discrete Wigner basis does. Its jumps show that, and are
then treated as in any other basis.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.current import Channel
from qutip_fcs._inputs.jumps.containment import check_rates, largest_ratio
from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._linalg.operators.operator import BlockForm, Jump, MatrixJump
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._linalg.tilted.dense_eigenvalue import DENSE_LIMIT
from qutip_fcs._models.counted import Counted
from qutip_fcs._models.rates import RateModel
from qutip_fcs._models.sector.blocks import Blocks
from qutip_fcs._models.sector.drift import Drift
from qutip_fcs._models.sector.explicit import ExplicitGenerator
from qutip_fcs._models.sector.generator import SectorGenerator
from qutip_fcs._models.sector.layout import Layout
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError

from .coordinates import Coordinates
from .generator import GeneralSector, Rounded, VectorLayout, summed
from .model import GeneralModel


def _is_non_negative(values: Array) -> bool:
    return bool((values.real >= 0).all()) and not values.imag.any()


def _is_part(jump: sp.csr_array, rates: sp.csr_array) -> bool:
    """Tell whether a jump holds rates, with no more of any transition than `rates` has."""
    if not _is_non_negative(jump.data):
        return False
    try:
        check_rates(jump, rates)
    except ModelError:
        return False
    return True


class _RateSector(GeneralSector):
    """Each unknown is the probability of a state, so the solvers treat it as a rate equation."""

    has_blocks = True
    rate = ExplicitGenerator.rate
    _levels = ExplicitGenerator._levels
    elimination_order = ExplicitGenerator.elimination_order
    states_of_unknowns = ExplicitGenerator.states_of_unknowns

    def holds_rates(self, jump: sp.csr_array) -> bool:
        return _is_part(jump, self.matrix())

    def block_form(self) -> BlockForm:
        index = np.arange(self.size, dtype=np.int64)
        return Drift(Blocks(index, index), Entries(index, index, -0.5 * self._decay, self.size))


class _ExactRateSector(_RateSector):
    """Rates that needed no rescaling are exact, as those of `from_rates` are."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.uncertainty = 0.0

    def jump(self, counted: Counted) -> Jump | None:
        jump = super().jump(counted)
        return None if jump is None else MatrixJump(jump.matrix(), self.size)


class RateMatrix(GeneralModel):
    """Raises `ModelError` if it is none. The entries of `trace` must have one sign or phase."""

    def __init__(self, matrix: Entries, trace: Array) -> None:
        self._weights = abs(trace) / abs(trace[0])
        RateModel(self._find_coordinates(matrix, trace).transformed(matrix)[0])
        self._rates = matrix.sparse()
        super().__init__(matrix, trace, trace)

    def _find_coordinates(self, matrix: Entries, trace: Array) -> Coordinates:
        weights = self._weights
        forward, backward = (sp.diags_array(w, format="csr") for w in (weights, 1 / weights))
        return Coordinates(forward, backward, np.ones(len(trace), bool), False)

    def require(self, statistic: str) -> None:
        """Only the jumps tell whether a statistic needs dense matrices."""

    def _transitions(self, channels: list[Channel]) -> sp.csr_array | None:
        """Return the sum of the jumps, if they all hold rates between different states."""
        jumps = [channel.operand.entries for channel in self._like_generator(channels)]
        if all(_is_non_negative(j.values) and (j.rows != j.columns).all() for j in jumps):
            return sp.csr_array(sum(jump.sparse() for jump in jumps))
        return None

    def _counted(self, channels: list[Channel]) -> list[Counted]:
        if (transitions := self._transitions(channels)) is not None:
            try:
                check_rates(transitions, self._rates)
            except ModelError as error:
                raise ModelError(
                    f"{error} (`A` was taken as a rate matrix. If it only looks like one, change "
                    "the sign of one unknown, in `A`, `trace` and the jumps.)"
                ) from None
        return super()._counted(channels)

    def largest_share(self, channels: list[Channel]) -> float:
        transitions = self._transitions(channels)
        return 0.0 if transitions is None else largest_ratio(transitions, self._rates)

    def _holds_rates(self, jump: Entries) -> bool:
        return _is_part(jump.sparse(), self._rates)

    def generator(
        self,
        start: Entries | None,
        counted: Sequence[Counted],
        extra: Sequence[Entries],
        known: Layout | None = None,
    ) -> SectorGenerator:
        jumps = list(map(summed, counted))
        layout = self._layout(self._coordinates, self._generator, start, jumps, extra)
        classical = all(map(self._holds_rates, jumps))
        # A large one stays a rate matrix whatever is counted, or later currents would be refused.
        is_large = self.dimension > DENSE_LIMIT
        if len(layout.places) > 1 or not (classical or is_large):
            return super().generator(start, counted, extra, known)
        return self._sector(layout, classical)

    def _sector(self, layout: VectorLayout, classical: bool) -> GeneralSector:
        if classical and (self._weights == 1).all():
            exact = Rounded.of(self._rates, abs(self._rates), EPS, 0.0)
            return _ExactRateSector(layout, exact, EPS, self._holds_rates)
        suits = self._holds_rates if classical else lambda jump: True
        return _RateSector(layout, self._generator, self._uncertainty, suits)

    def check_generator(self, drazin: Drazin) -> None:
        """No mode of a rate matrix grows."""

    def check_jumps(self, drazin: Drazin, jumps: Sequence[Jump]) -> None:
        rates = drazin.generator.matrix()
        super().check_jumps(drazin, [j for j in jumps if not _is_part(j.matrix(), rates)])
