"""The registry of back ends, and the order in which ``method="auto"`` tries them.

- A small sector is factorised directly.
- A rate equation is factorised if it is dense. It gets multigrid if it is a wide lattice, and
  otherwise an incomplete LU.
- A quantum model gets an incomplete LU if it is a sparse ladder of states (bosonic modes, large
  spins), and otherwise the no-jump inverse.
- A generator with no block form, such as a hierarchy, gets an incomplete LU.

The other back ends follow as fallbacks, and a direct solve is always the last. Early choices have a
limit on their time or their GMRES steps, so a wrong one costs little. The rule uses only counts,
which depend neither on units nor on the order of the basis. Its numbers were chosen by trial on the
benchmarks.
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

# A direct solve is fastest up to this many unknowns, or up to the second number if sparse.
_SMALL, _SMALL_IF_SPARSE = 500, 1200
# A generator is sparse up to this many entries for each unknown.
_SPARSE_ROW = 13
# A rate matrix with this share of all entries is factorised as a dense one.
_FULL_SHARE = 0.05
# A sparse generator of at least this depth is a ladder, along which an incomplete LU stays thin.
_LADDER_DEPTH = 10
# A wide lattice, where multigrid wins, has at most so many entries for each unknown, at least this
# depth, and more than this many unknowns for each step of depth.
_LATTICE_ROW, _LATTICE_DEPTH, _LATTICE_WIDTH = 9, 30, 30
# A graph is shallow, like a spin chain's, up to this depth for each factor of 2 in its states.
_SHALLOW_DEPTH = 1.5

# Estimated seconds on the machine of the benchmarks; only their ratios matter. One GMRES step with
# the no-jump inverse: fixed, for each distinct block size, each unknown, and each block size cubed.
_STEP_FIXED, _STEP_PER_SHAPE, _STEP_PER_UNKNOWN, _STEP_PER_CUBE = 2e-4, 3e-5, 7e-8, 1e-10
# A whole calculation with the incomplete LU.
_ILU_FIXED, _ILU_PER_UNKNOWN, _ILU_PER_ENTRY = 1e-2, 2.5e-5, 1.5e-7
# A calculation takes about this many times the GMRES steps of its first solve.
_SOLVES = 6

# Time limits of factorisations for a quantum model, in no-jump steps.
_LADDER_ILU_LIMIT, _ILU_LIMIT, _DIRECT_LIMIT = 400, 1000, 500
# Time limits of a direct solve in seconds: for a rate equation, and as a late fallback.
_RATES_LIMIT_FIXED, _RATES_LIMIT_PER_UNKNOWN, _LATE_DIRECT_LIMIT = 5, 2e-5, 60
# Multigrid that suits a lattice converges within this many GMRES steps.
_AMG_STEPS = 30
# The range of the GMRES steps allowed to the first no-jump inverse.
_MIN_STEPS, _MAX_STEPS = 15, 200
# Above this size the cost of the incomplete LU is underestimated, most of all on a shallow graph,
# so the no-jump inverse gets a higher minimum.
_LARGE, _MIN_STEPS_LARGE, _MIN_STEPS_LARGE_SHALLOW = 10_000, 25, 50


class Candidate(NamedTuple):
    """One inverse to try, with the reason that ``stats`` reports."""

    method: str
    reason: str
    build: Attempt
    #: If set, a limit on GMRES steps that replaces the back end's own.
    step_budget: int | None = None


class _Choice(NamedTuple):
    """A back end, and the limits under which it is tried."""

    method: str
    reason: str
    #: Which of the back end's settings to try. They are ordered from cheapest to most robust.
    attempts: slice = slice(None)
    #: The seconds that a factorisation may take.
    time_limit: float = math.inf
    step_budget: int | None = None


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


def is_sparse(generator: Generator) -> bool:
    return generator.entries <= _SPARSE_ROW * generator.size


def _for_rate_equation(generator: Generator) -> Iterator[_Choice]:
    size = generator.size
    if generator.entries > _FULL_SHARE * size**2:
        yield _Choice("direct", "a rate equation with many rates for each state")
    depth = generator.depth
    lattice = generator.entries <= _LATTICE_ROW * size and depth >= _LATTICE_DEPTH
    if lattice and size > _LATTICE_WIDTH * depth:
        yield _Choice("amg", "a rate equation on a wide lattice", _FIRST, step_budget=_AMG_STEPS)
    yield _Choice("ilu", "a sparse rate equation", _FIRST)
    yield _Choice(
        "direct", _FALLBACK, time_limit=_RATES_LIMIT_FIXED + _RATES_LIMIT_PER_UNKNOWN * size
    )
    yield _Choice("amg", _FALLBACK)
    yield _Choice("ilu", _FALLBACK, _LATER)


def _no_jump_step_seconds(generator: Generator) -> float:
    sizes = generator.block_form().sizes.astype(float)
    return (
        _STEP_FIXED
        + _STEP_PER_SHAPE * len(set(sizes))
        + _STEP_PER_UNKNOWN * generator.size
        + _STEP_PER_CUBE * float((sizes**3).sum())
    )


def _no_jump_steps(generator: Generator, step_seconds: float, ladder: bool) -> int:
    """Allow the no-jump inverse half the cost of an incomplete LU, or all of it on a ladder."""
    ilu_seconds = (
        _ILU_FIXED + _ILU_PER_UNKNOWN * generator.size + _ILU_PER_ENTRY * generator.entries
    )
    steps = round(ilu_seconds / (_SOLVES * step_seconds) / 2) * (1 + ladder)
    least = _MIN_STEPS
    if generator.size > _LARGE:
        shallow = generator.depth <= _SHALLOW_DEPTH * math.log2(generator.populations)
        least = _MIN_STEPS_LARGE_SHALLOW if shallow else _MIN_STEPS_LARGE
    return min(max(steps, least), _MAX_STEPS)


def _for_quantum_model(generator: Generator) -> Iterator[_Choice]:
    step = _no_jump_step_seconds(generator)
    ladder = is_sparse(generator) and generator.depth >= _LADDER_DEPTH
    steps = _no_jump_steps(generator, step, ladder)
    if ladder:
        yield _Choice("ilu", "a sparse ladder of states", _FIRST, _LADDER_ILU_LIMIT * step)
        yield _Choice("no-jump", "the incomplete LU fills in", _FIRST, step_budget=steps)
    else:
        yield _Choice(
            "no-jump", "many couplings for each state, or few levels", _FIRST, step_budget=steps
        )
        yield _Choice("ilu", "the no-jump inverse converged slowly", _FIRST, _ILU_LIMIT * step)
    yield _Choice("direct", _FALLBACK, time_limit=_DIRECT_LIMIT * step)
    yield _Choice("ilu", _FALLBACK, _SECOND, _ILU_LIMIT * step)
    yield _Choice("no-jump", _FALLBACK)
    yield _Choice("direct", _FALLBACK, time_limit=_LATE_DIRECT_LIMIT)
    yield _Choice("ilu", _FALLBACK)


def _without_block_form() -> Iterator[_Choice]:
    yield _Choice("ilu", "a large sparse sector", slice(2))
    yield _Choice("direct", _FALLBACK, time_limit=_LATE_DIRECT_LIMIT)
    yield _Choice("ilu", _FALLBACK, slice(2, None))


def _automatic(generator: Generator) -> Iterator[_Choice]:
    size = generator.size
    if size <= _SMALL or (size <= _SMALL_IF_SPARSE and is_sparse(generator)):
        yield _Choice("direct", "a small sector")
    if not generator.has_blocks:
        yield from _without_block_form()
    elif generator.singles == size:
        yield from _for_rate_equation(generator)
    else:
        yield from _for_quantum_model(generator)
    yield _Choice("direct", _FALLBACK)


def candidates(generator: Generator, shift: float, settings: Settings) -> Iterator[Candidate]:
    """Yield the inverses to try, in order."""
    automatic = settings.method == "auto"
    for choice in _automatic(generator) if automatic else [_Choice(settings.method, "requested")]:
        if automatic and choice.method == "amg" and _pyamg_failure():
            continue
        limited = (
            settings
            if choice.time_limit == math.inf
            else replace(settings, time_limit=choice.time_limit)
        )
        attempts = BACKENDS[choice.method](generator, shift, limited)
        for attempt in islice(attempts, choice.attempts.start, choice.attempts.stop):
            yield Candidate(choice.method, choice.reason, attempt, choice.step_budget)
