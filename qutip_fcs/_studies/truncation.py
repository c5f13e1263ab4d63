"""Whether the Fock spaces of a model are large enough for its steady state."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from qutip_fcs._api.solver.solver import FCSSolver
from qutip_fcs._inputs.matrices import Entries, read
from qutip_fcs._inputs.options import integer, number
from qutip_fcs._inputs.types import (
    Operators,
    State,
    System,
)
from qutip_fcs._models.baths.model import BathModel
from qutip_fcs._models.dicke.model import DickeModel
from qutip_fcs._models.hierarchy.model import HierarchyModel
from qutip_fcs._models.lindblad.model import LindbladModel
from qutip_fcs._models.liouvillian import LiouvillianModel, one_sided
from qutip_fcs._models.protocol import Model
from qutip_fcs._models.system import read_model
from qutip_fcs._results.truncation import ModeTruncation
from qutip_fcs._solving.problem import Problem, unpack_problem
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError, ModelWarning, TruncationWarning, warn

# Daniel and Janovitch found the tail small up to this mean occupation over cutoff.
_HIGHEST_FRACTION = 0.7
# Matrix elements that agree to this relative error, well above rounding, are those of a boson.
_ELEMENT_TOLERANCE = 1e-9
# The most blocks of one operator that are tested for being a function of a quadrature.
# It limits the cost; the largest blocks come first.
_MOST_BLOCKS = 8
# A Kerr term bends the decay rates of a mode by up to this factor. An atom has fewer such steps.
# Both were chosen by trial.
_ANHARMONICITY, _FEWEST_STEPS = 3, 4


def _occupations(model: Model) -> Array:
    """Return the level of each tensor factor (columns) in each basis state (rows)."""
    if hasattr(model.space, "idx2state"):
        return np.array([model.space.idx2state[k] for k in range(model.dimension)])
    dims = [model.dimension] if model.space is None else model.space.as_list()
    return np.column_stack(np.unravel_index(np.arange(model.dimension), dims))


def _acts_as_ladder(operator: Entries, levels: Array, others: Array) -> bool:
    """Tell whether some part of an operator is a or a² on one factor, over all its levels.

    `levels` and `others` label each index of the operator by that factor and by all the rest.
    """
    top = int(levels.max())
    to, origin = levels[operator.rows], levels[operator.columns]
    for step in (s for s in (1, -1, 2, -2) if abs(s) < top):
        chosen = np.flatnonzero(origin - to == step)
        upper = np.maximum(to, origin)[chosen]
        ratios = abs(operator.values[chosen]) / np.sqrt(upper * (upper - 1) ** (abs(step) - 1))
        keys = others[operator.rows[chosen]] * (others.max() + 1) + others[operator.columns[chosen]]
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        matching = abs(ratios / ratios[first][group] - 1) < _ELEMENT_TOLERANCE
        if np.bincount(group, matching, 1).max() == top + 1 - abs(step):
            return True
    return False


def _commutes_with_a_quadrature(block: sp.csr_array) -> bool:
    """Tell whether [block, a] and [block, a†] differ only by a phase, whatever the diagonal."""
    size = block.shape[0]
    lower = sp.diags_array(np.sqrt(np.arange(1.0, size)), offsets=1)
    # The exact elements of an untruncated function fail at the top level; three leave too few.
    kept = max(size - 1, 3)
    commutators = [(block @ a - a @ block).tocsr()[:kept, :kept] for a in (lower, lower.T)]
    down, up = (sp.triu(c, 2) + sp.tril(c, -2) + sp.diags_array(c.diagonal()) for c in commutators)
    overlap = up.conj().multiply(down).sum()
    if not overlap:
        return False
    difference = abs(down - overlap / abs(overlap) * up).max()
    return bool(difference <= _ELEMENT_TOLERANCE * abs(down).max())


def _acts_through_quadrature(operator: Entries, levels: Array, others: Array) -> bool:
    """Tell whether some part of an operator is a displacement, exp(x), cos(x) or the like."""
    size = int(levels.max()) + 1
    moving = levels[operator.rows] != levels[operator.columns]
    if size < 3 or not moving.any():
        return False
    rows, columns, values = (part[moving] for part in operator[:3])
    keys = others[rows] * (others.max() + 1) + others[columns]
    group = np.unique(keys, return_inverse=True)[1]
    for chosen in (group == k for k in np.argsort(-np.bincount(group, abs(values)))[:_MOST_BLOCKS]):
        index = levels[rows[chosen]], levels[columns[chosen]]
        block = sp.csr_array((values[chosen] / abs(values[chosen]).max(), index), (size, size))
        if len(np.unique(index[0])) == size and _commutes_with_a_quadrature(block):
            return True
    return False


def _decays_as_ladder(liouvillian: Entries, levels: Array) -> bool:
    """Tell whether level n decays about n times as fast as level 1, as in a Redfield tensor."""
    # In a stacked state the population of basis state k has the index k (dimension + 1).
    to, row_offset = np.divmod(liouvillian.rows, len(levels) + 1)
    origin, column_offset = np.divmod(liouvillian.columns, len(levels) + 1)
    down = (row_offset == 0) & (column_offset == 0) & (levels[origin] == levels[to] + 1)
    rates = np.bincount(levels[origin[down]], liouvillian.values[down].real, levels.max() + 1)[1:]
    ratios = rates / np.arange(1, len(rates) + 1)
    rising = len(rates) >= _FEWEST_STEPS and bool((np.diff(rates, prepend=0) > 0).all())
    return rising and bool(ratios.max() < _ANHARMONICITY * ratios.min())


def _superoperators(model: Model) -> list[Entries]:
    """Return the system's Liouvillian, and then the action of any bath's coupling operator."""
    if isinstance(model, LiouvillianModel):
        return [model.liouvillian]
    assert isinstance(model, HierarchyModel)
    exponents = model.equations.exponents
    couplings = (read(exponents[places[0]].Q, "Q").entries for places in model.equations.baths)
    return list(
        map(Entries.of, [model.equations.system, *(one_sided(Q.sparse()) for Q in couplings)])
    )


def _is_bosonic(model: Model, occupations: Array, mode: int) -> bool:
    levels = occupations[:, mode]
    rest = np.column_stack([np.zeros_like(levels), np.delete(occupations, mode, axis=1)])
    others = np.unique(rest, axis=0, return_inverse=True)[1].ravel()
    if isinstance(model, DickeModel):
        return False
    if isinstance(model, LindbladModel):
        operators = [*model.c_ops, model.hamiltonian]
    elif isinstance(model, BathModel):
        operators = model.operators
    else:
        operators, d = _superoperators(model), model.dimension
        if _decays_as_ladder(operators[0], levels):
            return True
        levels, others = (
            np.tile(levels, d),
            (np.arange(d, dtype=np.int64)[:, None] * d + others).ravel(),
        )
    tests = _acts_as_ladder, _acts_through_quadrature
    return any(test(operator, levels, others) for test in tests for operator in operators)


def truncation(
    system: System | Problem[Any],
    c_ops: Operators | None = None,
    *,
    rhoss: State | None = None,
    modes: Sequence[int] | None = None,
    threshold: float = 1e-5,
) -> list[ModeTruncation]:
    r"""Report how close the steady state comes to the cutoff of each bosonic mode.

    A small tail is necessary, but high cumulants can need more: `converge` tests them directly.

    Parameters
    ----------
    system, c_ops
        The model, as in `FCSSolver`.
    rhoss : Qobj, optional
        The state to examine, such as a result's ``rhoss``. The default solves for it.
    modes : list of int, optional
        The tensor factors that are bosonic. The default is those of three levels or more on
        which some operator has the matrix elements of :math:`a`, of :math:`a^2`, or of a function
        of one quadrature, such as a displacement. So qubits, spins and atoms are never reported.
    threshold : float
        The largest acceptable tail population.

    Returns
    -------
    list of ModeTruncation

    Warns
    -----
    TruncationWarning
        If a tail is above `threshold`, or a mean occupation above 0.7 of its cutoff.
    ModelWarning
        If no mode is found in raw matrices, which have no dims.

    Examples
    --------
    >>> from qutip import fcs
    >>> problem = fcs.gallery.linear_engine(14)
    >>> [f"{mode.tail:.0e}" for mode in fcs.truncation(problem)]
    ['5e-07', '3e-12']
    """
    threshold = number(threshold, "threshold")
    system, c_ops, rhoss, rho0, _ = unpack_problem(system, c_ops, rhoss, None)
    model = read_model(system, c_ops)
    occupations = _occupations(model)
    factors = occupations.shape[1]
    if modes is None:
        modes = [k for k in range(factors) if _is_bosonic(model, occupations, k)]
        if not modes and model.space is None and model.dimension > _FEWEST_STEPS:
            warn(
                "No bosonic mode was found, but raw matrices do not show their tensor factors. "
                "Pass the operators as `Qobj`s, with their dims.",
                ModelWarning,
            )
    elif not isinstance(modes, Sequence | np.ndarray):
        raise ModelError(f"`modes` must be a list of tensor factors, such as [0], got {modes!r}.")
    modes = [integer(mode, "modes", 0, factors - 1) for mode in modes]
    state = FCSSolver(system, c_ops, rho0=rho0).rhoss if rhoss is None else rhoss
    diagonal = model.read_matrix(state, "rhoss").diagonal().real
    reports = []
    for mode in modes:
        populations = np.bincount(occupations[:, mode], diagonal)
        cutoff, mean = len(populations) - 1, float(np.arange(len(populations)) @ populations)
        tail, fraction = float(populations[-2:].sum()), mean / max(cutoff, 1)
        reports.append(ModeTruncation(mode, cutoff, tail, mean, fraction, populations))
        if tail > threshold or fraction > _HIGHEST_FRACTION:
            warn(
                f"Mode {mode} reaches its cutoff of {cutoff}: its top two levels hold {tail:.2g} "
                f"of the population (`threshold` = {threshold:g}), and its mean occupation is "
                f"{fraction:.2f} of the cutoff. Raise the cutoff.",
                TruncationWarning,
            )
    return reports
