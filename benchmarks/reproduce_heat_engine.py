"""Reproduce the four heat-engine sweeps of the QuantumFCS.jl paper, resumable."""

import sys

import numpy as np
import qutip
from compare_published import compare_computed
from matplotlib.figure import Figure
from reproduction import read_arguments, resumable_sweep
from scipy.special import eval_genlaguerre

import qutip_fcs as fcs

OMEGA = {"hot": 1000 * np.pi, "cold": 1000.0}
LAMBDA_H = 0.47
COUPLINGS = np.linspace(1, 20, 500).tolist()
# The paper's text says 7.21, but its data, like ours, have the least hot Fano factor here.
BEST_COUPLING = COUPLINGS[311]
ANTIBUNCHING = {"n_h": 0.5, "n_c": 0.01, "cutoff_h": 7, "lambda_c": 0.89, "g": BEST_COUPLING}
AFFINITY = {"n_h": 2.5, "n_c": 1.5, "cutoff_h": 20, "cutoff_c": 25, "lambda_c": 0.7, "g": 10.0}
SWEEPS = {
    "antibunching": {
        "g": [ANTIBUNCHING | {"cutoff_c": 7, "g": g} for g in COUPLINGS],
        "lambda_c": [
            ANTIBUNCHING | {"cutoff_c": 10, "lambda_c": x} for x in np.linspace(0.1, 2, 100)
        ],
    },
    "finite-affinity": {
        "g": [AFFINITY | {"g": g} for g in np.linspace(0.1, 100, 50)],
        "lambda_c": [AFFINITY | {"lambda_c": x} for x in np.linspace(0.1, 2, 50)],
    },
}
TAIL_THRESHOLD = {"antibunching": 5e-3, "finite-affinity": 3e-3}
AXIS_LABELS = {"g": "coupling $g$", "lambda_c": r"$\lambda_c$"}


def build(point: dict) -> fcs.Problem:
    return fcs.gallery.heat_engine(**point)


def _populations(rhoss: qutip.Qobj) -> np.ndarray:
    return rhoss.diag().real.reshape(rhoss.dims[0])


def coherence(_point: dict, rhoss: qutip.Qobj) -> float:
    """The coherence on the links of the resonant process."""
    index = np.arange(rhoss.shape[0]).reshape(rhoss.dims[0])
    return float(abs(rhoss.full()[index[:-1, 2:], index[1:, :-2]]).sum())


def off_resonance(point: dict, rhoss: qutip.Qobj) -> float:
    """The nearest neglected process, F = -i E_J a_c A_h(0) A_c(1) / 2, over its detuning."""
    populations, lam = _populations(rhoss), point["lambda_c"]
    hot, cold = (np.arange(size) for size in populations.shape)
    dress_h = np.exp(-2 * LAMBDA_H**2) * eval_genlaguerre(hot, 0, 4 * LAMBDA_H**2)
    dress_c = 2 * lam * np.exp(-2 * lam**2) * eval_genlaguerre(cold, 1, 4 * lam**2) / (cold + 1)
    links = (dress_c**2 * cold)[1:]
    strength = dress_h**2 @ (populations[:, 1:] + populations[:, :-1]) @ links
    josephson = point["g"] / (4 * LAMBDA_H * lam**2)
    return float(josephson / 2 * np.sqrt(strength) / (OMEGA["hot"] - 3 * OMEGA["cold"]))


def tails(_point: dict, rhoss: qutip.Qobj) -> list[float]:
    return [_populations(rhoss).sum(axis=other)[-2:].sum() for other in (1, 0)]


def fractions(_point: dict, rhoss: qutip.Qobj) -> list[float]:
    marginals = [_populations(rhoss).sum(axis=other) for other in (1, 0)]
    return [np.arange(len(p)) @ p / (len(p) - 1) for p in marginals]


def _draw_physics(panels: np.ndarray, x: np.ndarray, result: fcs.Sweep) -> None:
    heat = {bath: result.cumulants[bath][:, 0] for bath in OMEGA}
    logs = {bath: np.log1p(1 / result.values[0][f"n_{bath[0]}"]) for bath in OMEGA}
    affinity = logs["cold"] - logs["hot"] / 2
    sigma = fcs.entropy_production(heat, {bath: OMEGA[bath] / logs[bath] for bath in OMEGA})
    panels[0].plot(x, heat["hot"] / OMEGA["hot"], "C3", label=r"$J_h / \Omega_h$")
    panels[0].plot(x, heat["cold"] / OMEGA["cold"], "C0", label=r"$J_c / \Omega_c$")
    power = -(heat["hot"] + heat["cold"]) / OMEGA["cold"]
    panels[0].plot(x, power, "C2", label=r"$P / \Omega_c = -(J_h + J_c) / \Omega_c$")
    panels[0].set_ylabel("currents")
    for axes, bath, quanta, colour in zip(panels[1:3], OMEGA, (1, 2), ("C3", "C0"), strict=True):
        fano = result.cumulants[bath][:, 1] / abs(heat[bath]) / OMEGA[bath]
        least = fcs.uncertainty_product(result.cumulants[bath], sigma).min()
        axes.plot(x, fano, colour, label=f"least $Q$ = {least:.3f}")
        axes.axhline(quanta / affinity, color="black", linestyle="--", label="$Q$ = 2")
        if fano.min() < 2:
            axes.axhline(1, color="grey", linestyle=":", label="Poisson")
        axes.set_ylabel(f"{bath} Fano factor")
    panels[3].plot(x, result.expect["coherence"], "C4")
    panels[3].set_ylabel("coherence")
    for axes in panels[:3]:
        axes.legend(fontsize="small")


def _draw_checks(panels: np.ndarray, x: np.ndarray, result: fcs.Sweep, threshold: float) -> None:
    panels[0].semilogy(x, result.expect["off resonance"], "C4")
    panels[0].set_ylabel(r"$\epsilon_\mathrm{off}$")
    for axes, key in zip(panels[1:3], ("tail", "occupation / cutoff"), strict=True):
        for column, bath, colour in zip(result.expect[key].T, OMEGA, ("C3", "C0"), strict=True):
            axes.plot(x, np.maximum(column, 1e-16), colour, label=bath)
        axes.set_ylabel(key)
        axes.legend(fontsize="small")
    panels[1].set_yscale("log")
    panels[1].axhline(threshold, color="grey", linestyle="--")
    hot, cold = (result.cumulants[bath][:, 0] / OMEGA[bath] for bath in OMEGA)
    panels[3].semilogy(x, np.maximum(abs(1 + cold / (2 * hot)), 1e-16), "k.", markersize=3)
    panels[3].set_ylabel("tight-coupling error")


def main() -> int:
    arguments = read_arguments(__doc__)
    e_ops = {"coherence": coherence, "off resonance": off_resonance}
    e_ops |= {"tail": tails, "occupation / cutoff": fractions}
    results = []
    for regime, sweeps in SWEEPS.items():
        figures = {suffix: Figure((9, 8), layout="constrained") for suffix in ("", "-checks")}
        grids = [figure.subplots(4, 2, sharex="col").T for figure in figures.values()]
        for (name, points), physics, checks in zip(sweeps.items(), *grids, strict=True):
            result = resumable_sweep(f"{regime}-{name}", build, points, arguments, e_ops=e_ops)
            x = np.array([point[name] for point in points])
            _draw_physics(physics, x, result)
            _draw_checks(checks, x, result, TAIL_THRESHOLD[regime])
            for column in (physics, checks):
                column[-1].set_xlabel(AXIS_LABELS[name])
            results.append(result)
        for suffix, figure in figures.items():
            figure.savefig(arguments.figures / f"engine-{regime}{suffix}.png", dpi=90)
    points = [point for result in results for point in result.values]
    values = np.vstack([np.hstack([r.cumulants["hot"], r.cumulants["cold"]]) for r in results])
    agrees = not arguments.published or compare_computed(
        arguments.published, "engine", points, values
    )
    return int(any(result.failures for result in results) or not agrees)


if __name__ == "__main__":
    sys.exit(main())
