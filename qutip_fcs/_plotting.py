"""The plots of the results. matplotlib is optional, and imported only here."""

import importlib
from numbers import Real
from typing import Any

import numpy as np

from ._errors import ModelError
from ._typing import Array


def optional_import(module: str, needed_by: str, extra: str = "plot") -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{needed_by} needs {module.partition('.')[0]}. Install it, or install qutip-fcs with "
            f'its extra: pip install ".[{extra}]" in a clone.'
        ) from error


def _panels(count: int, axes: Any) -> tuple[Any, Any]:
    if axes is None:
        pyplot = optional_import("matplotlib.pyplot", "`plot`")
        size = (6, 1.2 + 2 * count)
        axes = pyplot.subplots(count, sharex=True, figsize=size, layout="constrained")[1]
    axes = np.ravel(axes)
    if len(axes) != count:
        raise ModelError(f"`axes` must hold {count} axes, got {len(axes)}.")
    return axes[0].figure, axes


def _abscissa(parameters: dict[Any, list[Any]], x: Any) -> tuple[str, Array]:
    numeric = {k: v for k, v in parameters.items() if all(isinstance(item, Real) for item in v)}
    if x is None and not numeric:
        return "point", np.arange(len(next(iter(parameters.values()))))
    if x is None:
        x = max(numeric, key=lambda name: len(set(numeric[name])))
    name = x if x in numeric else f"value {x}"
    if name not in numeric:
        raise ModelError(f"`x` must name a real parameter, one of {list(numeric)}, got {x!r}.")
    return str(name), np.array(numeric[name], float)


def plot_sweep(
    parameters: dict[Any, list[Any]], x: Any, currents: dict[Any, Array], symbol: str, axes: Any
) -> tuple[Any, Any]:
    label, positions = _abscissa(parameters, x)
    figure, axes = _panels(next(iter(currents.values())).shape[1], axes)
    # Where the abscissa starts over, a new curve of a grid begins.
    steps = np.sign(np.diff(positions))
    breaks = 1 + np.flatnonzero(steps != (1 if steps.sum() >= 0 else -1))
    for n, panel in enumerate(axes):
        for name, values in currents.items():
            curve = (np.insert(array, breaks, np.nan) for array in (positions, values[:, n]))
            panel.plot(*curve, ".-", label=None if name is None else str(name))
        panel.set_ylabel(f"${symbol}_{{{n + 1}}}$")
    axes[-1].set_xlabel(label)
    if None not in currents:
        axes[0].legend()
    return figure, axes


def plot_distribution(times: Array, counts: Array, rows: Array, axes: Any) -> tuple[Any, Any]:
    figure, (panel,) = _panels(1, axes)
    visible = np.flatnonzero(rows.max(axis=0) > 1e-4 * rows.max())
    shown = slice(visible[0], visible[-1] + 1)
    step = float(counts[1] - counts[0])
    for time, row in zip(times, rows, strict=True):
        style = {"width": 0.9 * step, "alpha": 1.0 if len(times) == 1 else 0.6}
        panel.bar(counts[shown], row[shown], label=f"$t$ = {time:.4g}", **style)
    panel.set(xlabel="count $n$", ylabel="$P(n, t)$")
    panel.locator_params(axis="x", integer=counts.dtype.kind == "i")
    panel.legend()
    return figure, panel
