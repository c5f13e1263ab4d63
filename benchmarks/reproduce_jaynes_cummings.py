"""Reproduce the Jaynes-Cummings figure of the QuantumFCS.jl paper: 267 points, resumable."""

import sys

import numpy as np
import qutip
from compare_published import compare_computed
from matplotlib.figure import Figure
from reproduction import read_arguments, resumable_sweep

import qutip_fcs as fcs

DRIVES = [n / 100 for n in (*range(5, 50, 3), *range(50, 100), *range(100, 145, 2), 145)]
#: For each detuning, the drives below, at and above the transition whose states are drawn.
SHOWN = {0.0: (0.8, 1.0, 1.2), 0.55: (0.66, 0.7, 0.8), 0.7: (0.58, 0.63, 0.75)}
POINTS = [
    {"cutoff": fcs.gallery.jaynes_cummings_cutoff(drive, shift), "detuning": shift, "drive": drive}
    for shift in SHOWN
    for drive in DRIVES
]


def build(point: dict) -> fcs.Problem:
    return fcs.gallery.jaynes_cummings(**point)


def fock_distribution(_point: dict, rhoss: qutip.Qobj) -> np.ndarray:
    return rhoss.diag().real.reshape(-1, 2).sum(axis=1)


def _draw_states(axes: object, detuning: float, states: np.ndarray, colour: str) -> None:
    for drive, style in zip(SHOWN[detuning], (":", "--", "-"), strict=True):
        state = np.maximum(states[DRIVES.index(drive)], 1e-30)
        axes.plot(state, style, color=colour, label=f"$2E/g$ = {drive}")
    axes.axvline(14**2, color="grey", linewidth=0.8)
    axes.set_xscale("function", functions=(lambda n: np.sqrt(np.abs(n)), np.square))
    axes.set(yscale="log", ylim=(1e-8, 300), xlim=(0, 300), xticks=[0, 10, 50, 100, 196, 300])
    axes.set(title=rf"$\Delta/\kappa$ = {detuning}", xlabel="photon number $n$", ylabel="$P_n$")
    axes.legend(fontsize="small", ncols=2, loc="upper left", columnspacing=0.8)


def draw(result: fcs.Sweep) -> Figure:
    c1, c2, c3 = result.cumulants.T
    cutoffs, states = np.array([point["cutoff"] for point in POINTS]), result.expect["fock"]
    tails = np.array([p[n - 1 : n + 1].sum() for p, n in zip(states, cutoffs, strict=True)])
    curves = [
        (c1, r"mean $c_1/\kappa = \langle n \rangle$", "log"),
        (c2 / c1, "Fano factor $c_2/c_1$", "log"),
        (c3 / c2**1.5, "skewness $c_3/c_2^{3/2}$", "symlog"),
        (cutoffs, "cutoff $N$", "linear"),
        (np.maximum(tails, 1e-16), "tail $p_{N-1} + p_N$ (at least $10^{-16}$)", "log"),
        (c1 / cutoffs, r"occupation $\langle n \rangle / N$", "linear"),
    ]
    figure = Figure((11, 8.5), layout="constrained")
    panels = figure.subplots(3, 3).ravel()
    for k, detuning in enumerate(SHOWN):
        part, marked = slice(k * len(DRIVES), (k + 1) * len(DRIVES)), SHOWN[detuning]
        _draw_states(panels[k], detuning, states[part], f"C{k}")
        for axes, (curve, label, scale) in zip(panels[3:], curves, strict=True):
            every = [DRIVES.index(drive) for drive in marked]
            axes.plot(DRIVES, curve[part], "o-", markevery=every, markersize=4, color=f"C{k}")
            axes.set(xlabel="drive $2E/g$", ylabel=label, yscale=scale)
    panels[7].axhline(1e-5, color="grey", linestyle="--")
    return figure


def main() -> int:
    arguments = read_arguments(__doc__)
    result = resumable_sweep(
        "jaynes-cummings", build, POINTS, arguments, order=3, e_ops={"fock": fock_distribution}
    )
    draw(result).savefig(arguments.figures / "jaynes-cummings.png", dpi=100)
    agrees = not arguments.published or compare_computed(
        arguments.published, "jc", POINTS, result.cumulants
    )
    return int(bool(result.failures) or not agrees)


if __name__ == "__main__":
    sys.exit(main())
