"""Times three cumulants of a `MasterEquation`, beside QuTiP's steady state and qthermo's noise.

python benchmarks/baths.py            prints the table
python benchmarks/baths.py --write    also rewrites it in the docs

The comparison needs `pip install qthermo`.
"""

import sys
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import qthermo
import qutip
import report
from measure import measure

import qutip_fcs as fcs

SECONDS, BYTES, TURNS = 120, 8e9, 3
#: The mean and the noise of two packages must agree to this.
AGREEMENT = 1e-6
ALPHA, CUTOFF, TEMPERATURES = 5e-4, 10.0, {"hot": 2.0, "cold": 0.5}
HEAD = ["Model", "Equation", "Time", "Memory", "Baseline", "Its time", "Its memory", "Ratio"]

Model = tuple[qutip.Qobj, list[tuple[qutip.Qobj, Any]]]


def dense(levels: int) -> Model:
    """Return random symmetric matrices for H and for the couplings to two Ohmic baths."""
    squares = np.random.default_rng(1).normal(size=(3, levels, levels))
    H, *couplings = (qutip.Qobj((m + m.T) / levels**0.5) for m in squares)
    baths = [
        qutip.OhmicEnvironment(T, ALPHA, CUTOFF, 1, tag=tag) for tag, T in TEMPERATURES.items()
    ]
    return H, list(zip(couplings, baths, strict=True))


def dot(orbitals: int) -> Model:
    """Return a disordered chain of orbitals that all repel, with a lead at each end."""
    rng = np.random.default_rng(1)
    modes = [qutip.fdestroy(orbitals, k).to("csr") for k in range(orbitals)]
    numbers = [d.dag() * d for d in modes]
    hops = sum(rng.uniform(0.5, 1) * a.dag() * b for a, b in pairwise(modes))
    H = hops + hops.dag() + sum(rng.uniform(-3, 1) * n for n in numbers)
    H += 0.3 * sum(a * b for a, b in combinations(numbers, 2))
    leads = [fcs.WideBandEnvironment(0.5, mu, 1e-4, tag) for mu, tag in ((1, "hot"), (-1, "cold"))]
    return H, list(zip((modes[0], modes[-1]), leads, strict=True))


def by_us(approximation: str, H: qutip.Qobj, a_ops: list) -> Any:
    model = fcs.MasterEquation(H, a_ops, approximation=approximation)
    return fcs.cumulants(model, current=fcs.Current.heat("hot"), order=3)


def by_qutip(H: qutip.Qobj, a_ops: list) -> list[float]:
    qutip.steadystate(qutip.bloch_redfield_tensor(H, a_ops, sec_cutoff=-1)[0])
    return []


def by_qthermo(H: qutip.Qobj, a_ops: list) -> list[float]:
    spectrum = qthermo.baths.ohmic_spectrum(2 * ALPHA, CUTOFF)
    baths = [
        qthermo.baths.davies_bath(H.full(), A.full(), bath.T, spectrum=spectrum, name=bath.tag)
        for A, bath in a_ops
    ]
    found = qthermo.fluctuations.current_statistics(H.full(), count="hot", baths=baths)
    return [found.mean, found.noise]


BASELINES: dict[str, Callable] = {"QuTiP": by_qutip, "qthermo": by_qthermo}
ROWS = [
    (dense, 4, "redfield", "QuTiP"),
    (dense, 40, "redfield", "QuTiP"),
    (dense, 300, "redfield", "QuTiP"),
    (dense, 4, "secular", "qthermo"),
    (dense, 20, "secular", "qthermo"),
    (dense, 40, "secular", "qthermo"),
    (dense, 300, "secular", ""),
    (dense, 300, "unified", ""),
    (dense, 300, "perlind", ""),
    (dot, 10, "secular", ""),
]


def _cells(runs: list[dict[str, Any]]) -> tuple[float, list[str]]:
    if failure := runs[-1].get("failure"):
        return np.nan, ["over 8 GB" if "Memory" in failure else failure, ""]
    seconds, gigabytes = min(run["seconds"] for run in runs), max(run["gigabytes"] for run in runs)
    return seconds, [report.duration(seconds), f"{gigabytes:.2f} GB"]


def _row(build: Callable[[int], Model], size: int, approximation: str, baseline: str) -> list[str]:
    model, calls = build(size), [partial(by_us, approximation)]
    calls += [BASELINES[baseline]] if baseline else []
    runs: list[list[dict[str, Any]]] = [[] for _ in calls]
    for _ in range(TURNS):
        for call, own in zip(calls, runs, strict=True):
            if not (own and "failure" in own[-1]):
                own.append(measure(partial(partial, call, *model), SECONDS, BYTES))
    seconds, ours = _cells(runs[0])
    cells = [f"`{build.__name__} {size}`", approximation, *ours, baseline]
    if not baseline:
        return [*cells, "", "", ""]
    if values := runs[1][0].get("values"):
        np.testing.assert_allclose(runs[0][0]["values"][:2], values, rtol=AGREEMENT)
    its_seconds, theirs = _cells(runs[1])
    ratio = "" if np.isnan(its_seconds) else f"**{float(f'{seconds / its_seconds:.2g}'):g}**"
    return [*cells, *theirs, ratio]


def main() -> None:
    # The children inherit the kernels that these calls load.
    for approximation in ("redfield", "secular"):
        by_us(approximation, *dense(60))
    body = []
    for row in ROWS:
        body.append(_row(*row))
        print(" | ".join(body[-1]), flush=True)
    if "--write" in sys.argv:
        machine = f"{report.machine()[:-1]}, qthermo {version('qthermo')}."
        report.replace({"baths": f"{report.table(HEAD, body)}\n\n{machine}"})


if __name__ == "__main__":
    main()
