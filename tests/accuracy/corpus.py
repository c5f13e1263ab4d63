"""The corpus: every case with its currents and its time scales."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import prod

from . import families as f
from .models import Model, as_lindblad, in_units


@dataclass(frozen=True)
class Case:
    #: The family, then an underscore and what sets this case apart.
    name: str
    build: Callable[[], Model]
    #: Names from `currents.WEIGHTS`, separated by spaces.
    currents: str
    #: The shortest, the typical and the longest time on which something happens.
    times: tuple = (0.01, 1.0, 100.0)
    quick: bool = False
    classical: bool = False
    #: The frequency around which the spectrum has its lines.
    carrier: float = 0.0
    #: The largest s, or |s| for a homodyne current, for which the oracle holds.
    largest_field: float = 40.0
    #: Slow for the oracle or for the package: it gets fewer cells, with fewer points.
    heavy: bool = False
    #: Those that are forced, beside "auto".
    back_ends: tuple = ("direct", "ilu", "amg", "no-jump")
    #: The only columns, where the oracle is too slow for all.
    columns: tuple = ()


QUANTUM, TWO_JUMPS = "oneway inefficient homodyne", "oneway weighted inefficient homodyne"
# On a large sector of their wrong kind the other back ends take minutes to give up.
FOR_LADDERS, FOR_PRODUCTS = ("direct", "ilu"), ("ilu", "no-jump")


def _scaled(case, unit, factor):
    times = tuple(t / factor for t in case.times)
    name = f"{case.name}_{unit}"
    return replace(case, name=name, build=lambda: in_units(case.build(), factor), times=times)


def _rates(name, build, currents, times, *, lindblad=False, **flags):
    """Yield a rate equation and, if asked, the same process as H and `c_ops`."""
    if flags.get("heavy"):
        flags.setdefault("back_ends", FOR_LADDERS)
    yield Case(name, build, currents, times, classical=True, **flags)
    if lindblad:
        yield Case(f"{name}_lindblad", lambda: as_lindblad(build()), currents, times, **flags)


def _seeded():
    """The seeds are among the hardest: the metastable gaps are 1e-5, 3e-9 and 7e-10."""
    for kind, longest, seeds in (
        ("random", 30.0, (1, 2)),
        ("stiff", 1e10, (4, 4, 4)),
        ("metastable", 1e10, (1, 5, 2)),
        ("weakly_driven", 100.0, (1, 2)),
    ):
        for size, seed in enumerate(seeds, start=4):
            build = partial(f.seeded, kind, size, seed)
            currents = TWO_JUMPS if build().backward else QUANTUM
            quick = size == (5 if kind == "metastable" else 4)
            case = Case(f"{kind}_{size}", build, currents, (0.01, 1.0, longest), quick)
            yield _scaled(case, "gigahertz", 1e9) if size == 5 else case
    yield Case("weakly_driven_blockade", partial(f.blockade, 1e-6), QUANTUM, quick=True)
    stiff = partial(f.stiff_rates, 6, 0)
    yield from _rates("stiff_rates", stiff, "oneway net inefficient", (0.1, 10.0, 1e9), quick=True)


def _cavities():
    for amplitude in (1.0, 2.0, 3.0, 5.5):
        yield Case(
            f"coherent_{amplitude**2:.0f}",
            partial(f.coherent_cavity, amplitude, 0.25),
            QUANTUM,
            (0.01, 1.0, 30.0),
            quick=amplitude == 1,
            largest_field=0.25,
            heavy=amplitude > 1,
            back_ends=FOR_LADDERS if amplitude > 1 else Case.back_ends,
        )
    for photons, levels in ((1, 40), (5, 150), (12, 400), (30, 1000)):
        yield from _rates(
            f"thermal_{photons}",
            partial(f.thermal_cavity, photons, levels),
            "oneway bounded inefficient",
            (0.001, 0.25, 2.0) if photons < 30 else (0.001, 0.03, 0.25),
            quick=photons == 1,
            heavy=photons > 1,
            lindblad=photons != 12,
        )


def _long_ladders():
    """Clocks, rings and chains, in sizes on both sides of each switch between methods."""
    for steps in (30, 100, 129, 200, 251, 500, 1201, 2000):
        clock, times = partial(f.clock, steps), (0.1, 4.0, 2.0 * steps)
        flags = {"quick": steps == 30, "heavy": steps > 30, "lindblad": steps in (30, 251)}
        yield from _rates(f"clock_{steps}", clock, "oneway charge inefficient", times, **flags)
    for sites in (50, 128, 201, 250, 501, 1200):
        ring, times = partial(f.ring, sites), (0.1, 4.0, 3.0 * sites)
        flags = {"quick": sites == 201, "heavy": sites > 50, "lindblad": sites in (50, 501)}
        yield from _rates(f"ring_{sites}", ring, "oneway net", times, **flags)
    for sites in (100, 300, 1500):
        flags = {"quick": sites == 100, "heavy": sites > 100, "lindblad": sites == 300}
        chain = partial(f.chain, sites)
        yield from _rates(f"chain_{sites}", chain, "oneway bounded", (0.1, 2.0, 300.0), **flags)


def _dense(large):
    """From 100 unknowns on, a dense solve in ball arithmetic takes most of a second."""
    return {"heavy": True, "columns": ("cumulants", "spectrum", "g2")} if large else {}


def _slow_and_fast():
    for name, rate in (("1e3", 1e-3), ("1e7", 1e-7), ("1e11", 1e-11)):
        times = (0.1, 2.0, 10 / rate)
        yield Case(f"shelving_{name}", partial(f.shelving, rate), TWO_JUMPS, times, name == "1e7")
    for levels, coupling in ((8, 2.0), (20, 4.0)):
        build, quick = partial(f.franck_condon, levels, coupling), levels == 8
        name, times = f"franck_condon_{levels}", (0.1, 10.0, 1e9)
        yield from _rates(name, build, "oneway weighted", times, quick=quick)
    for levels in (4, 9):
        flags = {"quick": levels == 4} | _dense(levels == 9)
        build = partial(f.shuttle, levels)
        yield Case(f"shuttle_{levels}", build, "oneway weighted", (0.1, 1.0, 500.0), **flags)
    for photons, levels in ((1, 6), (3, 10)):
        flags = {"quick": photons == 1} | _dense(photons == 3)
        build = partial(f.cat, photons, levels, 1e-3)
        yield Case(f"cat_{photons}", build, "oneway homodyne", (0.01, 1.0, 1e6), **flags)
    for name, levels in (("jaynes_cummings", 3), ("rabi", 2), ("rabi", 5)):
        build = partial(f.lab_frame, 1e7, levels, name == "rabi")
        flags = {"quick": levels == 2, "carrier": 1e7} | _dense(levels == 5)
        times = (1e-8, 1.0, 30.0)
        yield Case(f"lab_frame_{name}_{levels}", build, "oneway weighted homodyne", times, **flags)


def _cold():
    for gap in (35, 70, 80):
        level, flags = partial(f.cold_level, gap), {"quick": gap == 80, "lindblad": True}
        yield from _rates(f"cold_level_{gap}", level, "oneway bounded", (0.01, 1.0, 1e3), **flags)
    yield Case("cold_ladder_80", partial(f.cold_ladder, 80), TWO_JUMPS, quick=True)
    dot = partial(f.biased_dot, 60)
    yield from _rates("cold_dot_60", dot, "net", (0.01, 1.0, 100.0), quick=True, lindblad=True)


def _exceptional():
    yield Case("exceptional_decay", partial(f.atom, 0.25), QUANTUM, quick=True)
    silent = Case("exceptional_wait", partial(f.atom, 0.5), QUANTUM + " charge", quick=True)
    yield from (silent, _scaled(silent, "picohertz", 2.0**-40))


def _products():
    """Sectors of 81 to 3600 unknowns, named by their size."""
    for levels in ((3, 3), (3, 4), (3, 5), (4, 4), (2, 2, 5), (2, 3, 4), (2, 4, 4), (3, 3, 4)):
        size = prod(levels) ** 2
        build = partial(f.ladders, *levels)
        flags = {"quick": size == 225, "back_ends": Case.back_ends if size < 500 else FOR_PRODUCTS}
        yield Case(f"product_{size}", build, "net homodyne", heavy=True, **flags)
    largest = partial(f.ladders, 3, 4, 5)
    yield Case("product_3600", largest, "oneway homodyne", heavy=True, back_ends=FOR_PRODUCTS)
    for states in ((8, 8, 9), (7, 8, 9, 10)):
        name, build = f"product_rates_{prod(states)}", partial(f.cycles, *states)
        yield from _rates(
            name, build, "oneway net", (0.01, 1.0, 100.0), heavy=True, back_ends=("ilu", "amg")
        )


CASES = [
    case
    for group in (_seeded, _cavities, _long_ladders, _slow_and_fast, _cold, _exceptional, _products)
    for case in group()
]
