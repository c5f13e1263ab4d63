"""Writes the results of the suite into docs/performance.md, between its markers."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path
from typing import Any

import plots
from workloads import BACKENDS, FAMILIES, TARGETS, VARIANTS

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"

Row = dict[str, Any]
Cases = dict[tuple[str, int], dict[str, Row]]


def machine() -> str:
    processor, cpuinfo = platform.processor(), Path("/proc/cpuinfo")
    if cpuinfo.exists():
        names = [line for line in cpuinfo.read_text().splitlines() if "model name" in line]
        processor = names[0].partition(":")[2].strip() if names else processor
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9
    packages = [f"{name} {version(name)}" for name in ("qutip", "numpy", "scipy", "numba", "pyamg")]
    hardware = f"{processor}, {os.cpu_count()} cores, {memory:.0f} GB, {platform.system()}"
    return (
        f"Measured on {hardware}, with Python {platform.python_version()}, {', '.join(packages)}."
    )


def duration(seconds: float) -> str:
    return (
        f"{1e3 * seconds:.3g} ms"
        if seconds < 0.9995
        else f"{seconds:.3g} s"
        if seconds < 999
        else f"{seconds:,.0f} s"
    )


def line(row: Row) -> str:
    outcome = row.get("failure") or (
        f"{duration(row['seconds']):>9} {row['gigabytes']:5.2f} GB  "
        f"differs by {row.get('difference', 0):.0e}  {row.get('method', '')}"
    )
    return f"{row['family']:>13} {row['size']:<5} {row['contender']:<10} {outcome}"


def table(head: list[str], body: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [head, ["---"] * len(head), *body])


def _cell(row: Row | None) -> str:
    if row is None:
        return ""
    failures = {"ConvergenceError": "stalls", "ResourceError": "memory", "MemoryError": "memory"}
    return (
        failures.get(row["failure"], row["failure"])
        if "failure" in row
        else duration(row["seconds"])
    )


def _targets(cases: Cases) -> str:
    body = []
    for (name, size), target in TARGETS.items():
        ours, theirs = cases[name, size]["auto"], cases[name, size]["yardstick"]
        timed = [f"{_cell(row)}, {row['gigabytes']:.2f} GB" for row in (ours, theirs)]
        ratio = theirs["seconds"] / ours["seconds"]
        verdict = f"**{ratio:.3g}**" + ("" if ratio >= target else " (missed)")
        body.append(
            [f"`{name} {size}`", *timed, verdict, f"{target:g}", f"{theirs['difference']:.0e}"]
        )
    return table(
        ["Workload", "qutip-fcs", "Yardstick", "Times faster", "Target", "Differ by"], body
    )


def _backends(cases: Cases, *, tuned: bool) -> str:
    others = ["yardstick", "qutip"] if tuned else []
    body = []
    for (name, size), rows in cases.items():
        if FAMILIES[name].tuned != tuned:
            continue
        auto = rows["auto"]
        seconds = {key: row["seconds"] for key, row in rows.items() if "seconds" in row}
        best = min(seconds.get(key, float("inf")) for key in BACKENDS)
        changes = [seconds[key] / auto["seconds"] for key in VARIANTS if key in seconds]
        body.append(
            [
                f"`{name} {size}`",
                f"{auto['sector']:,}",
                f"{_cell(auto)} ({auto['method']})",
                f"{auto['gigabytes']:.2f}",
                f"{auto['seconds'] / best:.1f}",
                f"{max(max(c, 1 / c) for c in changes):.1f}" if changes else "",
                *(_cell(rows.get(key)) for key in (*BACKENDS, *others)),
            ]
        )
    head = ["Workload", "Unknowns", "auto", "GB", "auto / best", "Swap, units", *BACKENDS]
    return table([*head, *others], body)


def comparison(row: Row) -> list[str]:
    ours, theirs = row["ours"], row.get("baseline")
    cells = [row["label"], _cell(ours), row["baseline label"], _cell(theirs), ""]
    if theirs and "seconds" in theirs and "seconds" in ours:
        scaled = theirs["seconds"] * theirs["values"][0]
        cells[3:] = duration(scaled), f"{scaled / ours['seconds']:,.0f}"
    return cells


def _agreement(rows: list[Row]) -> str:
    groups = {"our other back ends": (*BACKENDS, *VARIANTS), "the yardstick": ("yardstick",)}
    worst = [
        f"{max(r.get('difference', 0) for r in rows if r['contender'] in keys):.0e} for {label}"
        for label, keys in (groups | {"QuTiP": ("qutip",)}).items()
    ]
    return f'The largest relative difference from `"auto"` in any cumulant is {", ".join(worst)}.'


def replace(parts: dict[str, str]) -> None:
    """Put each text between the markers of its name."""
    text = PAGE.read_text(encoding="utf-8")
    for name, part in parts.items():
        pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
        text = pattern.sub(lambda match, part=part: f"{match[1]}\n{part}\n\n{match[2]}", text)
    PAGE.write_text(text, encoding="utf-8")


def write(results: dict[str, Any]) -> None:
    cases: Cases = {}
    for row in results["rows"]:
        cases.setdefault((row["family"], row["size"]), {})[row["contender"]] = row
    labels = ["Empty cache: once for each installation", "Cached: once for each process"]
    first = [
        [label, *map(duration, t)] for label, t in zip(labels, results["first calls"], strict=True)
    ]
    parts = {
        "machine": machine(),
        "targets": _targets(cases),
        "tuned": _backends(cases, tuned=True),
        "unseen": _backends(cases, tuned=False),
        "others": table(
            ["Case", "Time", "Baseline", "Its time", "Ratio"],
            list(map(comparison, results["others"])),
        ),
        "agreement": _agreement(results["rows"]),
        "first calls": table(
            ["First call", "Quantum dot", "then `jc 40`", "then `ising 6`"], first
        ),
    }
    replace(parts)
    plots.scaling(cases, PAGE.parent / "images" / "scaling.png")
    plots.paper_benchmark(cases, PAGE.parent / "images" / "paper-benchmark.png")
