"""Times the finite-time and periodic calls against the same calculation by hand.

python benchmarks/finite_time.py                  every row, as a Markdown table
python benchmarks/finite_time.py train 4-long     the rows whose names contain one of these
python benchmarks/finite_time.py --write          every row; rewrites the table in the docs
python benchmarks/finite_time.py --list           the names

References and the baselines' tolerances are kept in benchmarks/output/, until the source of the
rows or of the baselines changes.
"""

import argparse
import json
import sys
import time
from collections.abc import Callable
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import report
from finite_time_rows import Row, all_rows

ACCURACY = 1e-8
#: Our answer is wrong beyond this. The references themselves are good to about 1e-9.
AGREEMENT = 2e-8
#: The baseline takes the first of these that gives `ACCURACY`.
TOLERANCES = (1e-8, 1e-9, 1e-10, 1e-11, 1e-12, 1e-13)
#: Both sides take turns for about this many seconds, within these numbers of turns.
SECONDS, FEWEST_TURNS, MOST_TURNS = 2.0, 2, 30
#: Rows that take milliseconds, for a check of agreement.
QUICK = ("gaussian-cumulants", "square-distribution", "qubit-floquet", "burst-20-cumulants")
HEAD = ["Row", "qutip-fcs", "Baseline", "Its time", "Ratio", "Target", "Our error", "Its error"]

FOLDER = Path(__file__).parent
SOURCE = b"".join((FOLDER / name).read_bytes() for name in ("by_hand.py", "finite_time_rows.py"))
KEPT = FOLDER / "output" / "finite-time" / sha256(SOURCE).hexdigest()[:12]


def error(found: np.ndarray, reference: np.ndarray, absolute: bool) -> float:
    if not absolute:
        return float((abs(found - reference) / abs(np.atleast_2d(reference)).max(axis=0)).max())
    difference = np.zeros((*found.shape[:-1], max(found.shape[-1], reference.shape[-1])))
    difference[..., : found.shape[-1]] = found
    difference[..., : reference.shape[-1]] -= reference
    return float(abs(difference).max())


def _baseline(row: Row, rtol: float | None) -> Callable[[], Any]:
    return row.baseline if rtol is None else partial(row.baseline, rtol)


def calibrated(name: str, row: Row) -> dict[str, Any]:
    """Return the reference, and the baseline's tolerance, error and processor time."""
    path = KEPT / f"{name}.json"
    if not path.exists():
        reference = row.reference()
        for rtol in TOLERANCES if row.method == "vern7" else [None]:
            start = time.process_time()
            found = _baseline(row, rtol)()
            seconds = time.process_time() - start
            missed = None if row.method == "mesolve" else error(found, reference, row.absolute)
            if missed is None or missed <= ACCURACY:
                break
        KEPT.mkdir(parents=True, exist_ok=True)
        kept = {"rtol": rtol, "error": missed, "seconds": seconds, "reference": reference.tolist()}
        path.write_text(json.dumps(kept))
    return json.loads(path.read_text())


def best_times(calls: list[Callable], clock: Callable[[], float]) -> list[float]:
    turns: list[list[float]] = []
    while len(turns) < FEWEST_TURNS or (len(turns) < MOST_TURNS and np.sum(turns) < SECONDS):
        turns.append([])
        for call in calls:
            start = clock()
            call()
            turns[-1].append(clock() - start)
    return np.min(turns, axis=0).tolist()


def measure(name: str, row: Row, busy: bool = False) -> dict[str, Any]:
    kept = calibrated(name, row)
    # This call also loads the kernels, so the timed ones are warm.
    missed = error(row.ours(), np.array(kept["reference"]), row.absolute)
    if busy and kept["seconds"] > SECONDS / 4:
        ours, theirs = *best_times([row.ours], time.process_time), kept["seconds"]
    else:
        calls = [row.ours, _baseline(row, kept["rtol"])]
        ours, theirs = best_times(calls, time.process_time if busy else time.perf_counter)
    ratio, enough = row.target
    met = ours <= max(ratio * theirs, enough)
    cells = [
        f"`{name}`",
        report.duration(ours),
        f"`{row.method}`" + (f", {kept['rtol']:.0e}" if kept["rtol"] else ""),
        report.duration(theirs),
        f"**{float(f'{ours / theirs:.2g}'):g}**" + ("" if met else " (missed)"),
        f"{ratio:g}" + (f", or {report.duration(enough)}" if enough else ""),
        f"{missed:.0e}",
        "" if kept["error"] is None else f"{kept['error']:.0e}",
    ]
    return {"cells": cells, "wrong": not missed <= AGREEMENT}


def run(names: Any = None, *, busy: bool = False, write: bool = False) -> list[str]:
    """Print the table row by row, and return the names of the rows that we get wrong."""
    rows, found = all_rows(), {}
    print(report.table(HEAD, []), flush=True)
    for name in names or rows:
        found[name] = measure(name, rows[name], busy)
        print(f"| {' | '.join(found[name]['cells'])} |", flush=True)
    if write:
        table = report.table(HEAD, [row["cells"] for row in found.values()])
        report.replace({"finite time": f"{table}\n\n{report.machine()}"})
    wrong = [name for name, row in found.items() if row["wrong"]]
    for name in wrong:
        print("WRONG:", name)
    return wrong


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("rows", nargs="*", help="parts of the names of rows")
    parser.add_argument("--list", action="store_true", help="only print the names")
    parser.add_argument("--write", action="store_true", help="rewrite docs/performance.md")
    parser.add_argument(
        "--busy",
        action="store_true",
        help="on a busy machine: use processor time, and the kept time of a slow baseline",
    )
    arguments = parser.parse_args()
    names = [name for name in all_rows() if any(part in name for part in arguments.rows or [""])]
    if unknown := [part for part in arguments.rows if not any(part in name for name in names)]:
        parser.error(f"no row's name contains {', '.join(unknown)}; see --list")
    if arguments.write and (arguments.rows or arguments.busy):
        parser.error("--write needs every row, on a quiet machine")
    if arguments.list:
        print("\n".join(names))
        return 0
    return int(bool(run(names, busy=arguments.busy, write=arguments.write)))


if __name__ == "__main__":
    sys.exit(main())
