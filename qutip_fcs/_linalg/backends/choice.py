"""The registry of back ends, and the order in which "auto" tries them.

The choice rests on counts that no change of units or of the order of the basis alters. The first
bets are made on a budget, so that a wrong one is dropped before it has cost much.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from itertools import islice
from typing import NamedTuple

from qutip_fcs._linalg.operators.operator import Generator
from qutip_fcs._support.errors import ModelError

from . import amg, direct, ilu, no_jump
from .protocol import Attempt, Prepare, Settings

BACKENDS: dict[str, Prepare] = {
    "direct": direct.prepare,
    "ilu": ilu.prepare,
    "amg": amg.prepare,
    "no-jump": no_jump.prepare,
}

# A calculation takes about this many times the GMRES steps of its first solve.
_SOLVES = 6


class Candidate(NamedTuple):
    method: str
    reason: str
    build: Attempt
    #: Replaces the back end's own patience, for a bet on a budget.
    patience: int | None = None


class _Bet(NamedTuple):
    method: str
    reason: str
    #: Which of the back end's ever stronger attempts.
    attempts: slice = slice(None)
    #: The seconds that a factorisation may take.
    effort: float = math.inf
    patience: int | None = None


_FIRST, _SECOND, _LATER = slice(1), slice(1, 2), slice(1, None)
_FALLBACK = "the earlier choices failed"


def _pyamg_failure() -> ImportError | None:
    """Return why pyamg cannot be imported. It is left out where it has no wheel."""
    try:
        import_module("pyamg")
    except ImportError as error:
        return error
    return None


def require_pyamg() -> None:
    if error := _pyamg_failure():
        raise ModelError(
            f'`method="amg"` needs the package pyamg, which cannot be imported: {error}. Use '
            '`method="auto"`, which does without it, or run `pip install pyamg`. On Linux and '
            "Windows for ARM that takes a C++ compiler."
        ) from error


def _classical(generator: Generator) -> Iterator[_Bet]:
    lattice = generator.entries <= 9 * generator.size and generator.depth >= 30
    if lattice and generator.size > 30 * generator.depth:
        yield _Bet("amg", "a rate equation on a wide lattice", _FIRST, patience=30)
    yield _Bet("ilu", "a sparse rate equation", _FIRST)
    yield _Bet("direct", _FALLBACK, effort=5 + 2e-5 * generator.size)
    yield _Bet("amg", _FALLBACK)
    yield _Bet("ilu", _FALLBACK, _LATER)


def _quantum(generator: Generator) -> Iterator[_Bet]:
    # Rough seconds on the machine of the benchmarks; only their ratios matter.
    size, sizes = generator.size, generator.block_form().sizes.astype(float)
    step = 2e-4 + 3e-5 * len(set(sizes)) + 7e-8 * size + 1e-10 * float((sizes**3).sum())
    incomplete = 1e-2 + 2.5e-5 * size + 1.5e-7 * generator.entries
    ladder = generator.entries <= 13 * size and generator.depth >= 10
    if ladder:
        yield _Bet("ilu", "a sparse ladder of states", _FIRST, 400 * step)
    patience = round(incomplete / (_SOLVES * step) / 2) * (1 + ladder)
    # Beyond small sizes that estimate is too kind, above all to a graph of many dimensions.
    shallow = generator.depth <= 1.5 * math.log2(generator.populations)
    least = 15 if size <= 10_000 else 50 if shallow else 25
    reason = (
        "the incomplete LU fills in" if ladder else "many couplings for each state, or few levels"
    )
    yield _Bet("no-jump", reason, _FIRST, patience=min(max(patience, least), 200))
    if not ladder:
        yield _Bet("ilu", "the no-jump inverse converged slowly", _FIRST, 1000 * step)
    yield _Bet("direct", _FALLBACK, effort=500 * step)
    yield _Bet("ilu", _FALLBACK, _SECOND, 1000 * step)
    yield _Bet("no-jump", _FALLBACK)
    yield _Bet("direct", _FALLBACK, effort=60)
    yield _Bet("ilu", _FALLBACK)


def _general(_generator: Generator) -> Iterator[_Bet]:
    yield _Bet("ilu", "a large sparse sector", slice(2))
    yield _Bet("direct", _FALLBACK, effort=60)
    yield _Bet("ilu", _FALLBACK, slice(2, None))


def _automatic(generator: Generator) -> Iterator[_Bet]:
    size = generator.size
    if size <= 500 or (size <= 1200 and generator.entries <= 13 * size):
        yield _Bet("direct", "a small sector")
    if not generator.has_blocks:
        yield from _general(generator)
    else:
        yield from _classical(generator) if generator.singles == size else _quantum(generator)
    yield _Bet("direct", _FALLBACK)


def candidates(generator: Generator, shift: float, settings: Settings) -> Iterator[Candidate]:
    """Yield what to try, the best bet first."""
    automatic = settings.method == "auto"
    for bet in _automatic(generator) if automatic else [_Bet(settings.method, "requested")]:
        if automatic and bet.method == "amg" and _pyamg_failure():
            continue
        limited = settings if bet.effort == math.inf else replace(settings, effort=bet.effort)
        attempts = BACKENDS[bet.method](generator, shift, limited)
        for attempt in islice(attempts, bet.attempts.start, bet.attempts.stop):
            yield Candidate(bet.method, bet.reason, attempt, bet.patience)
