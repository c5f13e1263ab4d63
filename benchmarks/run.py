"""The benchmark suite. Run it with nothing else running, on Linux or macOS.

python benchmarks/run.py              everything; rewrites docs/performance.md and its plots
python benchmarks/run.py jc ising     only these families, or "other"
python benchmarks/run.py --report     rewrite the page from the latest run of each family
python benchmarks/run.py --quick      the smallest cases, checking agreement only

The finite-time rows are part of everything, and finite_time.py runs them alone. Those of baths.py
are not, as they need another package.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import finite_time
import measure
import numpy as np
import report
from comparisons import COMPARISONS, Comparison
from workloads import BACKENDS, CONTENDERS, FAMILIES, RESCALING, TARGETS, VARIANTS, applies, task

import qutip_fcs as fcs

# The yardstick solves only to a residual of 1e-8, and QuTiP to less.
AGREEMENT = {"yardstick": 1e-4, "qutip": 1e-4}
OUR_AGREEMENT = 2e-8
GIGABYTE = 1e9
TARGET_TURNS = 3
RESULTS = Path(__file__).parent / "output" / "suite"
PARTS = [*FAMILIES, "other"]

FIRST_CALL = """
import time, qutip_fcs as fcs
from qutip_fcs.gallery import ising_chain, jaynes_cummings, quantum_dot
for problem in quantum_dot(), jaynes_cummings(40), ising_chain(6):
    start = time.perf_counter()
    fcs.cumulants(problem, order=3)
    print(time.perf_counter() - start)
"""


def first_calls() -> list[list[float]]:
    """Time three first calls in a new process: with an empty cache of kernels, then a full one."""
    with tempfile.TemporaryDirectory() as cache:
        run = partial(subprocess.check_output, env=os.environ | {"NUMBA_CACHE_DIR": cache})
        return [list(map(float, run([sys.executable, "-c", FIRST_CALL]).split())) for _ in range(2)]


def warm_up() -> None:
    for name, size in (("jc", 8), ("engine", 3), ("ising", 4), ("dense", 5), ("rates", 8)):
        for contender in BACKENDS:
            task(contender, name, size)()
    task("yardstick", "jc", 3)()
    cavity = fcs.gallery.jaynes_cummings(20)
    fcs.FCSSolver(cavity).scgf(cavity.current, [0.1])


def time_case(name: str, size: int, contenders: list[str]) -> dict[str, dict[str, Any]]:
    """Time the contenders in turn. The machine's speed drifts, so some take several turns."""
    rows: dict[str, dict[str, Any]] = {}
    slow_turns = TARGET_TURNS if (name, size) in TARGETS else 1
    for turn, contender in product(range(measure.TURNS), contenders):
        ours, before = rows.get("auto", {}).get("seconds", 0), rows.get(contender)
        if before and ("failure" in before or (before["seconds"] >= 1 and turn >= slow_turns)):
            continue
        if contender in VARIANTS and ours > 6:
            continue
        seconds = 900 if contender in ("auto", "yardstick") else max(5, 2.2 * ours)
        memory = (20 if contender == "yardstick" else 10) * GIGABYTE
        row = measure.measure(partial(task, contender, name, size), seconds, memory)
        if not before or row.get("seconds", np.inf) < before["seconds"]:
            rows[contender] = row
    return rows


def time_family(name: str, sizes: tuple[int, ...]) -> list[dict[str, Any]]:
    """Time every contender at every size. One that has failed is spared the larger sizes."""
    rows, failed = [], set()
    for size in sizes:
        case = time_case(
            name, size, [c for c in CONTENDERS if applies(c, name, size) and c not in failed]
        )
        for contender, row in case.items():
            if "failure" in row:
                failed.add(contender)
            elif ours := case.get("auto", {}).get("values"):
                values = np.array(row["values"]) / (RESCALING if contender == "rescaled" else 1)
                row["difference"] = float(max(abs(values / ours[: len(values)] - 1)))
            rows.append({"family": name, "size": size, "contender": contender, **row})
            print(report.line(rows[-1]), flush=True)
    return rows


def time_comparison(case: Comparison) -> dict[str, Any]:
    row = {"label": case.label, "baseline label": case.baseline_label}
    row["ours"] = measure.measure(case.ours, 600, 10 * GIGABYTE)
    if case.baseline:
        row["baseline"] = measure.measure(case.baseline, 90, 20 * GIGABYTE)
    print(" | ".join(report.comparison(row)), flush=True)
    return row


def is_wrong(row: dict[str, Any]) -> bool:
    if "failure" in row:
        return row["contender"] == "auto"
    return not row["difference"] <= AGREEMENT.get(row["contender"], OUR_AGREEMENT)


def write_report() -> None:
    saved = {name: json.loads((RESULTS / f"{name}.json").read_text()) for name in PARTS}
    rows = [row for name in FAMILIES for row in saved[name]]
    report.write({"rows": rows, "others": saved["other"], "first calls": first_calls()})


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("families", nargs="*", help=", ".join(PARTS))
    parser.add_argument(
        "--quick", action="store_true", help="check agreement on the smallest cases"
    )
    parser.add_argument("--report", action="store_true", help="only rewrite the page")
    arguments = parser.parse_args()
    if unknown := set(arguments.families) - set(PARTS):
        parser.error(f"unknown families: {', '.join(sorted(unknown))}")
    if arguments.report:
        write_report()
        return 0
    if arguments.quick:
        measure.MOST_REPEATS = measure.TURNS = 1
    warnings.simplefilter("ignore", DeprecationWarning)
    warm_up()
    rows = []
    for name in arguments.families or (FAMILIES if arguments.quick else PARTS):
        if name == "other":
            part = [time_comparison(case) for case in COMPARISONS]
        else:
            part = time_family(name, FAMILIES[name].sizes[: 1 if arguments.quick else None])
            rows += part
        if not arguments.quick:
            RESULTS.mkdir(parents=True, exist_ok=True)
            (RESULTS / f"{name}.json").write_text(json.dumps(part, indent=1))
    if not (arguments.quick or arguments.families):
        write_report()
    wrong = [row for row in rows if is_wrong(row)]
    for row in wrong:
        print("WRONG:", report.line(row))
    if not arguments.families:
        names = finite_time.QUICK if arguments.quick else None
        wrong += finite_time.run(names, write=not arguments.quick)
    return int(bool(wrong))


if __name__ == "__main__":
    sys.exit(main())
