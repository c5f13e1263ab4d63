"""The plots of the benchmark suite."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from workloads import BACKENDS, FAMILIES

import qutip_fcs as fcs

Cases = dict[tuple[str, int], dict[str, dict[str, Any]]]

STYLES = {
    "auto": {"color": "black", "marker": "o", "linewidth": 2.2, "zorder": 5},
    **{key: {"color": f"C{k}", "marker": ".", "linewidth": 1} for k, key in enumerate(BACKENDS)},
    "yardstick": {"color": "C4", "marker": "s", "linestyle": "--"},
    "qutip": {"color": "C5", "marker": "^", "linestyle": ":"},
}


def _sizes(cases: Cases, name: str) -> list[int]:
    return [size for family, size in cases if family == name]


def _times(axes: Any, cases: Cases, name: str, keys: Any, position: Callable[[int], Any]) -> None:
    for key in keys:
        rows = {size: cases[name, size].get(key, {}) for size in _sizes(cases, name)}
        points = [
            (position(size), row["seconds"]) for size, row in rows.items() if "seconds" in row
        ]
        if points:
            axes.loglog(*zip(*points, strict=True), label=key, **STYLES[key])
    axes.set(title=name, ylabel="time (s)")


def _save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)


def scaling(cases: Cases, path: Path) -> None:
    figure = Figure((11, 6.5), layout="constrained")
    names = [name for name, family in FAMILIES.items() if family.tuned]
    for axes, name in zip(figure.subplots(2, 3).flat, names, strict=True):
        _times(
            axes, cases, name, STYLES, lambda size, name=name: cases[name, size]["auto"]["sector"]
        )
        axes.set_xlabel("unknowns in the sector")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=7)
    _save(figure, path)


def _gaussian_engine(g: float = 0.35, hot: float = 0.5, cold: float = 0.05) -> np.ndarray:
    """The linear engine with no cutoff, for κ = 1, as quoted by Daniel and Janovitch."""
    transfer = 2 * g**2 / (4 * g**2 + 1)
    squeeze = transfer * (1 - 2 * g**2 * (4 * g**2 + 5) / (4 * g**2 + 1) ** 2)
    noise = transfer * (hot * (hot + 1) + cold * (cold + 1)) - squeeze * (hot - cold) ** 2
    return np.array([-transfer * (hot - cold), noise])


def paper_benchmark(cases: Cases, path: Path) -> None:
    """Redraw the benchmark figure of the QuantumFCS.jl paper, over its range of sizes."""
    cases = {(name, size): rows for (name, size), rows in cases.items() if size <= 9}
    figure = Figure((9, 6.5), layout="constrained")
    for (top, bottom), name in zip(figure.subplots(2, 2).T, ("linear", "dense"), strict=True):
        _times(top, cases, name, ("auto", "yardstick", "qutip"), np.square)
        top.set(title=f"{name} engine", xscale="linear")
        top.legend()
        sizes = _sizes(cases, name)
        values = np.array([cases[name, size]["auto"]["values"] for size in sizes])
        if name == "linear":
            measure, label = abs(values / _gaussian_engine() - 1), "error against the closed form"
        else:
            corner = [fcs.steadystate(*FAMILIES[name].build(n)[:2]).diag()[-1].real for n in sizes]
            measure, label = np.array(corner)[:, None] / abs(values), "corner population / |$c_n$|"
        bottom.semilogy(np.square(sizes), measure, "o-", label=["$c_1$", "$c_2$"])
        bottom.set(xlabel="Hilbert-space dimension", ylabel=label)
        bottom.legend()
    _save(figure, path)
