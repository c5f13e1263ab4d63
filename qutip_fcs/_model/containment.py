"""Checks that the counted jumps are jumps of the model.

Counting anything else gives plausible numbers that describe no process.
"""

import numpy as np
import scipy.sparse as sp

from .._errors import ModelError, ModelWarning, warn
from .._typing import Array
from .current import Channel
from .matrices import Entries, Operand, check_space

# Loose enough for the single-precision coefficients of PIQS.
SLACK = 1e-6
REMEDY = (
    "Count each collapse operator once, exactly as it is in the model, with its rate: "
    "sqrt(gamma) * a, not a."
)


def is_superoperator(operand: Operand, dimension: int, space: object) -> bool:
    """Tell a superoperator from an operator, and check that it fits the model."""
    found = operand.is_super
    if found is None:
        found = dimension > 1 and operand.entries.dimension == dimension**2
    check_space(operand, dimension**2 if found else dimension, space)
    return found


def too_much(factor: float) -> ModelError:
    amount = (
        f"{factor:.6g} times the model's own rate" if factor < 1e12 else "a rate where it has none"
    )
    return ModelError(f"`current` counts more than the model contains: {amount}. {REMEDY}")


def _foreign(name: str) -> ModelError:
    return ModelError(
        f"`{name}` is not a jump of this model: it is more than the model contains, being none of "
        f"the collapse operators nor a combination of them. {REMEDY}"
    )


def same_jump(a: Entries, b: Entries, *, any_phase: bool = True) -> bool:
    """Tell whether two operators are equal, up to rounding and a phase."""
    if not a.same_pattern(b):
        return False
    if not np.count_nonzero(a.values != b.values):
        return True
    overlap = complex(np.vdot(a.values, b.values)) if any_phase else 1.0
    return bool(overlap) and bool(
        (abs(a.values * (overlap / abs(overlap)) - b.values) <= 1e-14 * abs(b.values)).all()
    )


def choi_indices(superoperator: Entries, dimension: int) -> tuple[Array, Array]:
    """Return the Choi row and column of each entry: c gives the outer product of its entries."""
    j, i = np.divmod(superoperator.rows, dimension)
    m, k = np.divmod(superoperator.columns, dimension)
    return i * dimension + k, j * dimension + m


class _Span:
    """The linear span of the collapse operators."""

    def __init__(self, c_ops: list[Entries]) -> None:
        self._dimension = d = c_ops[0].dimension
        self._keys = np.unique(np.concatenate([c.rows * d + c.columns for c in c_ops]))
        self._matrix = np.column_stack([self._inside(c) for c in c_ops])
        # Rank is judged on unit columns, so that slow jumps are not taken for rounding.
        norms = np.linalg.norm(self._matrix, axis=0)
        left, values, right = np.linalg.svd(self._matrix / norms, full_matrices=False)
        rank = int((values > 1e-10 * values[0]).sum())
        self.basis = left[:, :rank]
        coordinates = values[:rank, None] * right[:rank] * norms
        rows = np.linalg.norm(coordinates, axis=1)
        self._solver = np.linalg.pinv(coordinates / rows[:, None], rcond=1e-15) / rows

    def _find(self, keys: Array) -> tuple[Array, Array]:
        index = np.minimum(self._keys.searchsorted(keys), len(self._keys) - 1)
        return index, self._keys[index] == keys

    def _inside(self, operator: Entries) -> Array:
        index, found = self._find(operator.rows * self._dimension + operator.columns)
        vector = np.zeros(len(self._keys), complex)
        vector[index[found]] = operator.values[found]
        return vector

    def coefficients(self, operator: Entries, name: str) -> Array:
        """Return the smallest coefficients that make `operator` from the collapse operators."""
        coordinates = self.basis.conj().T @ self._inside(operator)
        if np.linalg.norm(coordinates) < (1 - SLACK**2) * np.linalg.norm(operator.values):
            raise _foreign(name)
        return np.asarray(self._solver @ coordinates)

    def kraus(self, operand: Operand) -> list[Entries]:
        """Write a gain superoperator as a sum over operators."""
        values, size = operand.entries.values, len(self._keys)
        (i, has_i), (j, has_j) = map(self._find, choi_indices(operand.entries, self._dimension))
        both = has_i & has_j
        choi = sp.csr_array((values[both], (i[both], j[both])), shape=(size, size))
        small = self.basis.conj().T @ (choi @ self.basis)
        weights, vectors = np.linalg.eigh((small + small.conj().T) / 2)
        positive = weights > 1e-14 * abs(weights).max()
        if np.linalg.norm(weights[positive]) < (1 - SLACK**2) * np.linalg.norm(values):
            raise _foreign(operand.name)
        found = []
        for column in (self.basis @ vectors[:, positive] * np.sqrt(weights[positive])).T:
            kept = abs(column) > 1e-15 * abs(column).max()
            rows, columns = np.divmod(self._keys[kept], self._dimension)
            found.append(Entries(rows, columns, column[kept], self._dimension))
        return found


def jump_operators(
    channels: list[Channel], c_ops: list[Entries], space: object
) -> list[list[Entries]]:
    """Return the operators of each channel, as the very objects in `c_ops` where they match."""
    unused, span = list(range(len(c_ops))), None
    found: list[list[Entries]] = []
    others: list[tuple[Entries, str]] = []
    mixed = False
    for operand, *_ in channels:
        is_super = is_superoperator(operand, c_ops[0].dimension, space)
        operators = [operand.entries] if len(operand.entries.values) else []
        if is_super and operators:
            span = span or _Span(c_ops)
            operators = span.kraus(operand)
            mixed |= len(operators) > 1
        for position, operator in enumerate(operators):
            match = next((k for k in unused if same_jump(operator, c_ops[k])), None)
            if match is None:
                others.append((operator, operand.name))
            else:
                operators[position] = c_ops[match]
                unused.remove(match)
        found.append(operators)
    if others:
        span = span or _Span(c_ops)
        matched = [(c, "current") for k, c in enumerate(c_ops) if k not in unused]
        coefficients = np.array([span.coefficients(*item) for item in others + matched])
        # These are the shares of the model's dissipation that are counted, mode by mode.
        shares = np.linalg.svd(coefficients, compute_uv=False) ** 2
        if shares[0] > 1 + SLACK:
            raise too_much(shares[0])
        partial = shares[(shares > 1e-20) & (shares < 1 - SLACK)]
        own = np.linalg.norm(coefficients[: len(others)], axis=1) ** 2
        if len(partial) and own.min() < 1 - SLACK and not mixed:
            warn(
                f"`current` counts only a fraction ({partial[0]:.3g}) of a collapse operator's "
                "jumps. If its rate is missing, use the operator as it is in `c_ops`. For an "
                "imperfect detector, say so with `Current(c, efficiency=...)`.",
                ModelWarning,
            )
    return found


def check_rates(counted: sp.csr_array, model: sp.csr_array) -> None:
    """Refuse counted transition rates beyond those of the model; diagonals are not compared."""
    rows, columns, values, _ = Entries.of(counted)
    moving = (rows != columns) & (abs(values) > 1e-12 * abs(values).max(initial=0.0))
    if moving.any():
        rates = values[moving].real
        own = np.asarray(model[rows[moving], columns[moving]]).real.ravel()
        if (rates > own + SLACK * abs(rates)).any():
            raise too_much(float((rates / np.maximum(own, 1e-13 * abs(rates))).max()))
