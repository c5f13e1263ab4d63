"""Estimate what the yardstick would take for the Jaynes-Cummings sweep, from one point a tier."""

import time
from itertools import groupby

import yardstick
from reproduce_jaynes_cummings import POINTS


def main() -> None:
    yardstick.timed("jc", 3)
    total = 0.0
    ordered = sorted(POINTS, key=lambda point: point["cutoff"])
    for cutoff, group in groupby(ordered, key=lambda point: point["cutoff"]):
        tier = list(group)
        # The resonant points are harder, so the middle detuned one errs on the yardstick's side.
        detuned = [point for point in tier if point["detuning"]]
        point = detuned[len(detuned) // 2]
        model, start = yardstick.jaynes_cummings(**point), time.perf_counter()
        yardstick.cumulants(*model, *yardstick.WORKLOADS["jc"][1:])
        seconds = time.perf_counter() - start
        total += seconds * len(tier)
        print(f"cutoff {cutoff}: {len(tier)} points, {seconds:.0f} s at {point}", flush=True)
    print(f"Estimated total: {total / 60:.0f} min")


if __name__ == "__main__":
    main()
