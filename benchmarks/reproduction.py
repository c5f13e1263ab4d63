"""What the scripts that reproduce the paper's figures share: their arguments, and resuming."""

import argparse
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import qutip_fcs as fcs

ROOT = Path(__file__).parents[1]


def read_arguments(description: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--published", type=Path, help="compare with the results in this folder")
    parser.add_argument("--workers", type=int, default=min(os.cpu_count() or 1, 4))
    parser.add_argument("--checkpoints", type=Path, default=ROOT / "benchmarks" / "output")
    parser.add_argument("--figures", type=Path, default=ROOT / "docs" / "images")
    arguments = parser.parse_args()
    for folder in (arguments.checkpoints, arguments.figures):
        folder.mkdir(parents=True, exist_ok=True)
    return arguments


def resumable_sweep(
    name: str, build: Callable, points: list[dict], arguments: argparse.Namespace, **keywords: Any
) -> fcs.Sweep:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(arguments.workers, context) as pool:
        path = arguments.checkpoints / f"{name}.fcs"
        result = fcs.sweep(build, points, executor=pool, checkpoint=path, **keywords)
    stats = result.stats
    print(
        f"{name}: {len(result)} points, {stats['factorizations']} factorisations, "
        f"{stats['run time']:.0f} s of work; this run took {stats['wall time']:.0f} s "
        f"on {arguments.workers} workers"
    )
    return result
