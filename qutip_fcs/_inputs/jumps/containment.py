"""Checks that the counted jumps are jumps of the model.

Counting anything else gives plausible numbers that describe no process.
"""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.current import Channel
from qutip_fcs._inputs.matrices import Entries, Operand, check_space
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError, ModelWarning, warn

from .span import SLACK, Span

REMEDY = (
    "Count each collapse operator once, exactly as it is in the model, with its rate: "
    "sqrt(gamma) * a, not a."
)
_NOT_EMITTED = "Only what the model emits can be counted: add the process to it, or count another."
# Equal operators that were built in different ways agree to this, entry by entry.
_SAME_ENTRY = 1e-14
# A rate below this share of the one that it is compared with counts as zero. Chosen by trial.
_ZERO_RATE = 1e-12
# A mode whose share is below this is not counted at all: its amplitude is rounding.
_ZERO_SHARE = 1e-20


def is_superoperator(operand: Operand, dimension: int, space: object) -> bool:
    """Tell a superoperator from an operator, and check that it fits the model."""
    found = operand.is_super
    if found is None:
        found = dimension > 1 and operand.entries.dimension == dimension**2
    check_space(operand, dimension**2 if found else dimension, space)
    return found


def too_much(factor: float) -> ModelError:
    """Return the error for a current whose rate is `factor` times the model's."""
    amount = f"{factor:.6g} times the model's own rate. {REMEDY}"
    if factor >= 1 / _ZERO_RATE:
        amount = f"a rate where it has none. {REMEDY} {_NOT_EMITTED}"
    return ModelError(f"`current` counts more than the model contains: {amount}")


def _foreign(name: str) -> ModelError:
    return ModelError(
        f"`{name}` is not a jump of this model: it is more than the model contains, being none of "
        f"the collapse operators nor a combination of them and a constant. {_NOT_EMITTED}"
    )


def same_jump(a: Entries, b: Entries, *, any_phase: bool = True) -> bool:
    """Tell whether two operators are equal, up to rounding and a phase."""
    if not a.same_pattern(b):
        return False
    if not np.count_nonzero(a.values != b.values):
        return True
    overlap = complex(np.vdot(a.values, b.values)) if any_phase else 1.0
    return bool(overlap) and bool(
        (abs(a.values * (overlap / abs(overlap)) - b.values) <= _SAME_ENTRY * abs(b.values)).all()
    )


class Detected:
    """The operators of some channels, compared with the collapse operators."""

    def __init__(self, channels: list[Channel], c_ops: list[Entries], space: object) -> None:
        self._c_ops, unused = c_ops, list(range(len(c_ops)))
        #: For each channel. They are the very objects in `c_ops` where they match.
        self.operators: list[list[Entries]] = []
        #: The operators that equal no collapse operator, with their names.
        self._unmatched: list[tuple[Entries, str]] = []
        #: Whether a superoperator holds several jumps, so that no one rate can be missing.
        self._has_mixture = False
        for operand, *_ in channels:
            is_super = is_superoperator(operand, c_ops[0].dimension, space)
            operators = [operand.entries] if len(operand.entries.values) else []
            if is_super and operators:
                operators = self._kraus(operand)
                self._has_mixture |= len(operators) > 1
            for position, operator in enumerate(operators):
                match = next((k for k in unused if same_jump(operator, c_ops[k])), None)
                if match is None:
                    self._unmatched.append((operator, operand.name))
                else:
                    operators[position] = c_ops[match]
                    unused.remove(match)
            self.operators.append(operators)
        self._matched = [(c, "current") for k, c in enumerate(c_ops) if k not in unused]

    @cached_property
    def _plain(self) -> Span:
        """The combinations of the collapse operators."""
        return Span(self._c_ops, constants=False)

    @cached_property
    def _displaced(self) -> Span:
        """The same, with any coherent field added."""
        return Span(self._c_ops, constants=True)

    def _kraus(self, gain: Operand) -> list[Entries]:
        # The plain span comes first, as it keeps the zeros on a collapse operator's diagonal exact.
        operators = self._plain.kraus(gain.entries) or self._displaced.kraus(gain.entries)
        if not operators:
            raise _foreign(gain.name)
        return operators

    @cached_property
    def _shares(self) -> Array:
        """The shares of the model's dissipation that are counted, mode by mode."""
        rows = []
        for operator, name in self._unmatched + self._matched:
            rows.append(coefficients := self._displaced.coefficients(operator))
            if coefficients is None:
                raise _foreign(name)
        return np.asarray(np.linalg.svd(np.array(rows), compute_uv=False) ** 2)

    def largest_share(self) -> float:
        return float(self._shares.max(initial=0.0)) if self._unmatched else 1.0

    def check(self) -> None:
        """Refuse more than the model emits, and warn of what looks like a missing rate."""
        if not self._unmatched:
            return
        if self.largest_share() > 1 + SLACK:
            raise too_much(self.largest_share())
        partial = self._shares[(self._shares > _ZERO_SHARE) & (self._shares < 1 - SLACK)]
        if (
            len(partial)
            and not self._has_mixture
            and not all(map(self._has_full_rate, self._unmatched))
        ):
            warn(
                f"`current` counts only a fraction ({partial[0]:.3g}) of a collapse operator's "
                "jumps. If its rate is missing, use the operator as it is in `c_ops`. For an "
                "imperfect detector, say so with `Current(c, efficiency=...)`.",
                ModelWarning,
            )

    def _has_full_rate(self, other: tuple[Entries, str]) -> bool:
        return self._displaced.has_full_rate(other[0]) or self._plain.has_full_rate(other[0])


def jump_operators(
    channels: list[Channel], c_ops: list[Entries], space: object
) -> list[list[Entries]]:
    """Check the channels, and return the operators of each."""
    detected = Detected(channels, c_ops, space)
    detected.check()
    return detected.operators


def largest_ratio(counted: sp.csr_array, model: sp.csr_array) -> float:
    """Return the largest ratio of a counted rate to the model's, off the diagonal."""
    rows, columns, values, _ = Entries.of(counted)
    moving = (rows != columns) & (values.real > _ZERO_RATE * abs(values).max(initial=0.0))
    if not moving.any():
        return 0.0
    own = np.asarray(model[rows[moving], columns[moving]]).real.ravel()
    if (own <= 0).any():
        raise too_much(math.inf)
    return float((values[moving].real / own).max())


def check_rates(counted: sp.csr_array, model: sp.csr_array) -> None:
    """Refuse counted transition rates beyond those of the model."""
    if (ratio := largest_ratio(counted, model)) > 1 + SLACK:
        raise too_much(ratio)
