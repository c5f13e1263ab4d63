"""Periodic cumulants of a small model, by collocation on a mesh that adapts to the solution.

Two rules of different orders share the mesh, and their difference bounds the error of the higher.
Where rounding would limit the result, the residuals are taken in double-double precision.
"""

from collections.abc import Callable

import numpy as np

from qutip_fcs._linalg.propagation.tilt import Series
from qutip_fcs._statistics.finite_time.convergence import natural_sizes
from qutip_fcs._support.arrays import EPS, Array

from .cyclic import increments
from .dense_model import DenseModel
from .mesh import Mesh
from .outcome import Periodic, several_periodic_states
from .recursion import Recursion, Solution
from .sampled import products

#: The nodes in an interval, for the result and for its check.
STAGES, _CHECK_STAGES = 12, 10
# An interval resolves every mode if its duration times the generator's norm is below this. Its end
# then errs by about the square of its tail, which is the last terms of its Chebyshev series.
_RESOLVED = 8.0
# A first interval takes this much of that product, or this much of the degree of the signals. No
# piece starts with more intervals for its norm than the third number: its fast modes may be empty.
_FIRST_TURN, _FIRST_DEGREE, _FIRST_COUNT = 5.0, 7.0, 16
# No tail may be larger, relative to its unknown; nor need be smaller than the second number.
_LONGEST_TAIL, _SHORTEST_TAIL = 1e-6, 64 * EPS
# An unknown counts as at least this share of the largest: one that should vanish holds only noise.
_LEAST_SHARE = 1e-20
# While the rules disagree, each round shortens the longest tail by this factor.
_TIGHTENING = 100
# Discretisation and rounding should each take no more than this share of `rtol`.
_SHARE = 0.1
# A mode that takes this many periods to decay must do so alike under both rules, to this share.
_SLOW, _ALIKE = 100, 0.1
# A second state is assumed from this `sensitivity`; or from the second, if the rules disagree.
_SINGULAR, _NEARLY_SINGULAR = 1e-2, 1e-4
# No interval is cut below this share of its piece.
_NARROWEST = 2.0**-50


def collocated(series: Series, rtol: float, fits: Callable[[int], bool]) -> Periodic | None:
    """Return the cumulants of a period in `series.unit`; None if its intervals do not fit."""
    schedule, terms = series.dynamics.schedule, series.dynamics.terms
    if not fits(len(schedule.degrees)):
        return None
    model = DenseModel(series)
    sizes = products(terms, schedule.bounds) @ abs(model.matrices[: len(terms)]).sum(axis=2)
    turns = sizes.max(axis=1) * np.diff(schedule.edges)
    counts = np.minimum(turns / _FIRST_TURN, _FIRST_COUNT) + schedule.degrees / _FIRST_DEGREE
    mesh = Mesh.even(schedule, np.maximum(np.ceil(counts), 1).astype(int))
    allowed, rounds, wide = 1.0, 0, False
    while fits(len(mesh.pieces)) and mesh.widths.min() > _NARROWEST:
        rounds += 1
        main = _recursion(model, mesh, STAGES)
        found = main.solved(wide=False)
        rounding, noise = main.rounding(found, wide=False)
        periods = float(abs(main.solver.inverse).max())
        # What an interval misses can add up over all the periods that the slowest mode lasts.
        target = rtol / max(periods, 1.0)
        resolved = turns[mesh.pieces] * mesh.widths < _RESOLVED
        limits = np.minimum(np.where(resolved, target**0.5, target), _LONGEST_TAIL)
        tails = _tails(main, found, noise) / limits
        if tails.max() > allowed:
            mesh = mesh.split(1 + (tails > allowed))
            continue
        check = _recursion(model, mesh, _CHECK_STAGES)
        if periods > _SLOW and (
            abs(check.solver.inverse - main.solver.inverse).max() > _ALIKE * periods
        ):
            if main.sensitivity > _NEARLY_SINGULAR:
                raise several_periodic_states()
            mesh = mesh.split(np.full(len(tails), 2))
            continue
        wanted = _SHARE * rtol * natural_sizes(found.values)
        if wide := wide or bool((rounding > wanted).any() and (abs(found.values) > rounding).any()):
            found = main.solved(wide=True)
            rounding = main.rounding(found, wide=True)[0]
        difference = abs(found.values - check.solved(wide=wide).values)
        if (difference <= np.maximum(wanted, rounding)).all() or not tails.any():
            residual = abs(main.solver.residual(found.states[0], 0.0)).max()
            stats: dict[str, float] = {
                "iterations": 0,
                "solves": rounds * series.order,
                "passes": rounds,
            }
            stats |= {"residual": float(residual), "intervals": len(tails)}
            state = found.states[0, -1, -1, :, 0]
            return Periodic(found.values, difference + rounding, state, stats, periods)
        allowed = tails.max() / _TIGHTENING
        mesh = mesh.split(1 + (tails > allowed))
    return None


def _recursion(model: DenseModel, mesh: Mesh, stages: int) -> Recursion:
    try:
        recursion = Recursion(model, mesh, stages)
    except np.linalg.LinAlgError:
        raise several_periodic_states() from None
    if stages == STAGES and not recursion.sensitivity < _SINGULAR:
        raise several_periodic_states()
    return recursion


def _tails(recursion: Recursion, found: Solution, noise: Array) -> Array:
    """Return for each interval the longest tail that is not noise, relative to its unknown."""
    tail = recursion.at.rule.tail

    def tails_of(vectors: Array) -> Array:
        x = np.moveaxis(vectors, 0, 2)
        return np.asarray(abs(tail @ increments(x)).reshape(len(x), 2, *x.shape[2:]).max((1, -1)))

    sizes = abs(found.states).max(axis=(1, 2, 4))
    sizes = np.maximum(sizes, _LEAST_SHARE * sizes.max())
    excess = (tails_of(found.states) - 16 * tails_of(noise)) / sizes - _SHORTEST_TAIL
    return np.asarray(excess.max(axis=(1, 2), initial=0.0))
