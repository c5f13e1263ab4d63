"""The distribution of the time from one detected jump to the next."""

from collections.abc import Sequence
from dataclasses import replace

from .._errors import ModelError
from .._linalg.derived import NO_SHIFT, Tilted
from .._linalg.drazin import Drazin
from .._linalg.linear import LinearSolver, Record
from .._linalg.wide import head_sum
from .._typing import Array
from .correlations import decay_curve, resolved_mean
from .counters import Counter, Signal


def waiting_times(
    drazin: Drazin, stops: Sequence[Counter], starts: Sequence[Counter], tlist: Array
) -> tuple[Array, float, float]:
    """Return the density, the mean and the variance. Weights play no part."""
    if (tlist < 0).any():
        raise ModelError(f"`tlist` must hold no negative time, got {tlist.min():g}.")
    drazin.require_unique("waiting times")
    generator = drazin.generator
    stops, starts = ([c._replace(weights=(1.0,)) for c in side] for side in (stops, starts))
    rate = resolved_mean(drazin, stops, "current", "waiting times")
    resolved_mean(drazin, starts, "start", "waiting times")
    stop, after = Signal(generator, stops), Signal(generator, starts).apply(drazin.state())
    after /= generator.trace(after)
    silent = Tilted(generator, [(-factor, jump) for factor, jump in stop.terms])
    settings = replace(drazin.settings, preconditioner=None)
    linear = LinearSolver(silent, settings, NO_SHIFT, Record())
    first = linear.refined(after)
    mean = -head_sum(first, generator.populations)
    square = 2 * head_sum(linear.refined(first), generator.populations)
    density = decay_curve(drazin, silent, stop, after, tlist, max(rate, 1 / float(mean)))
    return density, float(mean), float(square - mean**2)
