"""Compare the package with the published results of QuantumFCS.jl (Daniel and Janovitch).

    python benchmarks/compare_published.py FOLDER [--tables linear dense] [--max-cutoff 150] [--all]

FOLDER holds the data behind the paper's figures (github.com/aarondanielphysics/
QuantumFCS-Notebooks), as CSV files with these columns:

    linear_engine.csv, dense_engine.csv   levels, c1, c2
    heat_engine.csv                       g, lambda_c, n_h, n_c, cutoff_h, cutoff_c, Jh, Dh, Jc, Dc
    jaynes_cummings.csv                   detuning, drive, cutoff, c1, c2, c3

Every value must agree to a relative 1e-5. A row that does not is recomputed in extended precision,
with no code from the package, and is settled if our values agree with that to the same 1e-5.
The exit status is 1 if any row is left unsettled.
"""

import argparse
import csv
import sys
import time
from collections import Counter
from collections.abc import Callable
from math import comb
from pathlib import Path
from typing import NamedTuple

import numpy as np
import qutip
import scipy.sparse as sp
import yardstick
from scipy.sparse.csgraph import connected_components

import qutip_fcs as fcs

Row = dict[str, float]

TOLERANCE = 1e-5
REFERENCE_TOLERANCE = 1e-9
MAX_REFINEMENTS = 8
MAX_DIRECT_SIZE = 200_000  # above this SciPy's LU takes minutes and many gigabytes
WEAK_CURRENT = 1e-2
REDUCED_CUTOFFS = (10, 15, 22, 33, 50, 75)

# The Jaynes-Cummings rows run by default, as {detuning: drives}. Each cut starts at weak drive.
SELECTION = {
    0.0: (0.05, 0.11, 0.53, 0.85, 0.99, 1.06, 1.14),  # through the continuous transition
    0.55: (0.08, 0.66, 0.68, 0.70, 0.72, 1.32),  # bistable near 0.69; the last has cutoff 500
    0.7: (0.05, 0.59, 0.61, 0.63, 0.65, 0.87),  # bistable near 0.62
}


class NoReferenceError(RuntimeError):
    """The independent calculation could not reach its accuracy."""


def refined_cumulants(
    H: qutip.Qobj, c_ops: list[qutip.Qobj], currents: list[yardstick.Weighted], order: int
) -> np.ndarray:
    """Return the cumulants of each current in turn, by iterative refinement in long double.

    The Liouvillian, the states and the residuals are all in extended precision. A double-precision
    solve only proposes corrections, so its own error does not limit the result.
    """
    if np.finfo(np.longdouble).eps > 1e-18:
        raise NoReferenceError("this platform has no extended precision")
    size = H.shape[0]
    L = _liouvillian(H, c_ops)
    # The counted jumps are terms of L, so they stay within the part connected to the populations.
    _, component = connected_components(L.astype(bool), directed=False)
    populations = np.arange(size) * (size + 1)
    kept = np.flatnonzero(np.isin(component, component[populations]))
    L, trace = L[kept][:, kept], np.searchsorted(kept, populations)
    A = L - sp.csr_matrix((np.ones(size), (np.zeros(size, int), trace)), shape=L.shape)
    method = "sparse" if len(kept) <= MAX_DIRECT_SIZE else yardstick.WORKLOADS["jc"][2]
    solve = yardstick.linear_solver(A.astype(complex), L.astype(complex), method)

    def improve(state: np.ndarray, source: np.ndarray) -> None:
        state += solve((source - A @ state).astype(complex), 1e-7)

    results = []
    for current in currents:
        jumps = [(_gain(c)[kept][:, kept], np.longdouble(weight)) for c, weight in current]
        results.append(_refine(improve, jumps, trace, order))
    return np.concatenate(results)


def _refine(
    improve: Callable[[np.ndarray, np.ndarray], None],
    jumps: list[tuple[sp.csr_matrix, np.longdouble]],
    trace: np.ndarray,
    order: int,
) -> np.ndarray:
    """Repeat the recursion, correcting each state once a pass, until the cumulants stand still."""
    states = np.zeros((order, jumps[0][0].shape[0]), np.clongdouble)
    values = np.zeros(order, np.longdouble)
    for _ in range(MAX_REFINEMENTS):
        previous = values.copy()
        source = np.zeros_like(states[0])
        source[0] = -1  # A subtracts the trace in its first row, so this normalises the state
        for n in range(1, order + 1):
            improve(states[n - 1], source)
            terms = [(m, comb(n, m) * states[n - m]) for m in range(1, n + 1)]
            counted = sum(weight**m * (J @ state) for m, state in terms for J, weight in jumps)
            values[n - 1] = counted[trace].sum().real
            source = sum(values[m - 1] * state for m, state in terms) - counted
        if difference(previous, values) <= REFERENCE_TOLERANCE:
            return values.astype(float)
    raise NoReferenceError(f"the refinement did not converge in {MAX_REFINEMENTS} passes")


def _extended(operator: qutip.Qobj) -> sp.csr_matrix:
    return operator.to("csr").data_as("csr_matrix").astype(np.clongdouble)


def _gain(jump: qutip.Qobj) -> sp.csr_matrix:
    c = _extended(jump)
    return sp.kron(c.conj(), c, format="csr")


def _liouvillian(H: qutip.Qobj, c_ops: list[qutip.Qobj]) -> sp.csr_matrix:
    drift = -1j * _extended(H) - sum(c.conj().T @ c for c in map(_extended, c_ops)) / 2
    identity = sp.identity(H.shape[0], format="csr")
    L = sp.kron(identity, drift, format="csr") + sp.kron(drift.conj(), identity, format="csr")
    return L + sum(map(_gain, c_ops))


def _refined_model(model: yardstick.Model, order: int) -> np.ndarray:
    H, c_ops, current = model
    return refined_cumulants(H, c_ops, [current], order)


def _engine_reference(row: Row) -> np.ndarray:
    H, c_ops, hot = yardstick.heat_engine(
        row["cutoff_h"], row["cutoff_c"], row["g"], row["lambda_c"], row["n_h"], row["n_c"]
    )
    omega_c = 1000.0
    return refined_cumulants(H, c_ops, [hot, [(c_ops[1], -omega_c), (c_ops[3], omega_c)]], 2)


def _jaynes_cummings_reference(row: Row) -> np.ndarray:
    def at(cutoff: int) -> np.ndarray:
        return _refined_model(yardstick.jaynes_cummings(cutoff, row["drive"], row["detuning"]), 3)

    # Only a nearly empty cavity may be cut short: a bright state could lie beyond a plateau.
    if row["c1"] < WEAK_CURRENT:
        previous = np.zeros(3)
        for cutoff in (cutoff for cutoff in REDUCED_CUTOFFS if cutoff < row["cutoff"]):
            values = at(cutoff)
            change = difference(previous, values)
            if change <= REFERENCE_TOLERANCE:
                print(f"    converged at cutoff {cutoff}: the last step changed it by {change:.0e}")
                return values
            previous = values
    return at(row["cutoff"])


class Table(NamedTuple):
    """A published table, and the two ways to recompute its rows."""

    model: Callable[..., fcs.Problem]  # the file is named after it
    parameters: tuple[str, ...]
    columns: tuple[str, ...]
    order: int
    reference: Callable[[Row], np.ndarray]


TABLES = {
    "linear": Table(
        fcs.gallery.linear_engine,
        ("levels",),
        ("c1", "c2"),
        2,
        lambda row: _refined_model(yardstick.linear_engine(row["levels"]), 2),
    ),
    "dense": Table(
        fcs.gallery.dense_engine,
        ("levels",),
        ("c1", "c2"),
        2,
        lambda row: _refined_model(yardstick.dense_engine(row["levels"]), 2),
    ),
    "engine": Table(
        fcs.gallery.heat_engine,
        ("cutoff_h", "cutoff_c", "g", "lambda_c", "n_h", "n_c"),
        ("Jh", "Dh", "Jc", "Dc"),
        2,
        _engine_reference,
    ),
    "jc": Table(
        fcs.gallery.jaynes_cummings,
        ("cutoff", "detuning", "drive"),
        ("c1", "c2", "c3"),
        3,
        _jaynes_cummings_reference,
    ),
}


def difference(values: np.ndarray, reference: np.ndarray) -> float:
    """Return the largest relative difference."""
    return float(np.max(np.abs(values - reference) / np.abs(reference)))


def read_rows(folder: Path, table: Table) -> list[Row]:
    """Return the rows of a table that have values."""
    path = folder / f"{table.model.__name__}.csv"
    names = table.parameters + table.columns
    with path.open(newline="", encoding="utf-8") as file:
        reader = csv.DictReader(file)
        if missing := [name for name in names if name not in (reader.fieldnames or ())]:
            raise ValueError(f"{path} lacks the columns {missing}")
        return [
            {
                name: int(row[name]) if name.startswith(("levels", "cutoff")) else float(row[name])
                for name in names
            }
            for row in reader
            if any(row[name] for name in table.columns)
        ]


def select(rows: list[Row]) -> list[Row]:
    """Return the default Jaynes-Cummings rows."""
    by_point = {(round(row["detuning"], 6), round(row["drive"], 6)): row for row in rows}
    points = [(detuning, drive) for detuning, drives in SELECTION.items() for drive in drives]
    if missing := [point for point in points if point not in by_point]:
        raise ValueError(f"no Jaynes-Cummings values at (detuning, drive) = {missing}; try --all")
    return [by_point[point] for point in points]


def compare(table: Table, row: Row, method: str) -> str:
    """Print one row's comparison, and return "agrees", "settled" or "unsettled"."""
    parameters = {name: row[name] for name in table.parameters}
    label = " ".join(f"{name}={value:.4g}" for name, value in parameters.items())
    published = np.array([row[name] for name in table.columns])
    start = time.perf_counter()
    try:
        result = fcs.cumulants(table.model(**parameters), order=table.order, method=method)
    except fcs.FCSError as error:
        print(f"  {label}  UNSETTLED: {type(error).__name__}: {error}")
        return "unsettled"
    ours = np.concatenate([result["hot"], result["cold"]] if isinstance(result, dict) else [result])
    gap = difference(ours, published)
    print(f"  {label}  difference {gap:.1e}  ({time.perf_counter() - start:.2f} s)")
    return "agrees" if gap <= TOLERANCE else settle(table, row, ours)


def compare_computed(folder: Path, name: str, points: list[dict], values: np.ndarray) -> bool:
    """Compare the results of a sweep with every published row; return whether all are right."""
    table, outcomes = TABLES[name], Counter()
    grid = np.array([[point[key] for key in table.parameters] for point in points])
    for row in read_rows(folder, table):
        place = [row[key] for key in table.parameters]
        found = np.flatnonzero(np.isclose(grid, place, rtol=1e-9, atol=0).all(axis=1))
        published = np.array([row[column] for column in table.columns])
        if not len(found):
            print(f"  {place}: not among our points")
            outcomes["unsettled"] += 1
        elif difference(values[found[0]], published) <= TOLERANCE:
            outcomes["agrees"] += 1
        else:
            print(f"  {dict(zip(table.parameters, place, strict=True))}")
            outcomes[settle(table, row, values[found[0]])] += 1
    print(f"Published rows: {dict(outcomes)}")
    return not outcomes["unsettled"]


def settle(table: Table, row: Row, ours: np.ndarray) -> str:
    """Decide a disagreement by an independent calculation."""
    published = np.array([row[name] for name in table.columns])
    try:
        reference = table.reference(row)
    except RuntimeError as error:  # the yardstick's GMRES raises this too
        print(f"    UNSETTLED: no independent value, because {error}")
        return "unsettled"
    for name, values in (("independent", reference), ("published", published), ("ours", ours)):
        digits = " ".join(f"{value:17.10e}" for value in values)
        off = "" if values is reference else f"  off by {difference(values, reference):.1e}"
        print(f"    {name:<11} {digits}{off}")
    settled = difference(ours, reference) <= TOLERANCE
    print("    settled: ours is right" if settled else "    UNSETTLED: ours is wrong")
    return "settled" if settled else "unsettled"


def main() -> int:
    """Run the comparison, and return the exit status."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="the folder of published results")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--all", action="store_true", help="run every Jaynes-Cummings row")
    parser.add_argument("--max-cutoff", type=int, help="skip Jaynes-Cummings rows above this")
    parser.add_argument("--method", default="auto", help="the package's back end")
    arguments = parser.parse_args()

    # Read everything first, so that a bad file does not surface after an hour's work.
    try:
        rows = {name: read_rows(arguments.folder, TABLES[name]) for name in arguments.tables}
        if "jc" in rows and not arguments.all:
            rows["jc"] = select(rows["jc"])
    except (OSError, TypeError, ValueError) as error:
        parser.error(str(error))
    if "jc" in rows and arguments.max_cutoff is not None:
        rows["jc"] = [row for row in rows["jc"] if row["cutoff"] <= arguments.max_cutoff]
    if empty := [name for name in rows if not rows[name]]:
        parser.error(f"no rows to compare in {', '.join(empty)}")

    sys.stdout.reconfigure(line_buffering=True)
    outcomes = {}
    for name, chosen in rows.items():
        print(f"{name}: {len(chosen)} rows")
        outcomes[name] = Counter(compare(TABLES[name], row, arguments.method) for row in chosen)
    print(f"\n{'table':<8}{'agree':>8}{'settled':>10}{'unsettled':>12}")
    for name, count in outcomes.items():
        print(f"{name:<8}{count['agrees']:>8}{count['settled']:>10}{count['unsettled']:>12}")
    return int(any(count["unsettled"] for count in outcomes.values()))


if __name__ == "__main__":
    sys.exit(main())
