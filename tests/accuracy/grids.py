"""The points at which a case is asked for, on each kind of grid."""

import numpy as np

GRIDS = ("linear", "log", "single")


def _pick(grid, linear, log):
    """The single point is also on the linear grid, where its value must be the same."""
    return {"linear": linear, "log": log, "single": linear[len(linear) // 3 :][:1]}[grid]


def frequencies(case, grid):
    shortest, typical, longest = case.times
    count = 13 if case.heavy else 51
    linear = np.linspace(0, 4 / typical, count) + max(case.carrier - 2 / typical, 0)
    return _pick(grid, linear, np.geomspace(0.1 / longest, 10 / shortest, count * 2 // 3))


def delays(case, grid):
    shortest, typical, longest = case.times
    return _pick(grid, np.linspace(0, 8 * typical, 11), np.geomspace(shortest, longest, 9))


def waits(case, grid, mean):
    shortest = min(case.times[0], mean / 100)
    return _pick(grid, np.linspace(0, 2 * mean, 11), np.geomspace(shortest, 3 * mean, 9))


def fields(case, grid, weakest, homodyne):
    """Return values of s for a weight of 1. On the log grid, none is nearer to 0 than `weakest`."""
    if grid == "far":
        points = np.array([-40.0, 40.0])
    else:
        linear = np.array([-2, -0.5, 1.0]) if case.heavy else np.linspace(-2, 1, 7)
        log = np.geomspace(weakest, 10, 2 if case.heavy else 4)
        points = _pick(grid, linear, np.concatenate([-log[::-1], log]))
    return np.unique(np.clip(points, -case.largest_field if homodyne else None, case.largest_field))
