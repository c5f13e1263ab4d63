"""The protocol of a back end: `prepare` a generator once, then `solve` with it many times."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

from qutip_fcs._linalg.operators.operator import Generator
from qutip_fcs._support.arrays import Array


class Inverse(Protocol):
    """An inverse, exact or approximate, of a generator minus a shift.

    With no shift it need only invert on traceless vectors, and may add any multiple of the steady
    state to its answer. Applied to a state, it should give a rough multiple of the steady state.
    """

    #: The name of its back end.
    method: str
    #: If false, `solve` serves as the preconditioner of GMRES.
    exact: bool
    #: A few words for ``stats``.
    description: str
    #: About how many GMRES steps a solve may take before the next inverse is tried. Each back end's
    #: number was chosen by trial.
    step_budget: int

    def solve(self, b: Array) -> Array: ...

    def solve_transposed(self, b: Array) -> Array:
        """Do the same for the transposed generator."""


class Singular(Exception):
    """An exact factorisation met a zero pivot."""


class Unsuitable(Exception):
    """A setting of a back end cannot be used for this generator; the message says why."""


def _no_progress(_stage: str, _fraction: float) -> None:
    pass


@dataclass(frozen=True)
class Settings:
    """The user's options, as the solvers read them. None leaves the choice to the solver."""

    method: str = "auto"
    rtol: float = 1e-8
    maxiter: int | None = None
    restart: int | None = None
    drop_tol: float | None = None
    shift: float | None = None
    preconditioner: Inverse | None = None
    #: If set, `preconditioner` is dropped when a solve would take more than this many steps.
    reuse_step_budget: int | None = None
    #: Set by the automatic choice: skip a factorisation whose estimated seconds exceed this.
    time_limit: float = math.inf
    #: Set if GMRES may make no progress for many steps before it converges, as far from normal.
    expect_plateau: bool = False
    #: Called with the name of the stage and the fraction of it that is done.
    progress: Callable[[str, float], None] = field(default=_no_progress)


#: One setting of a back end, ready to be built.
Attempt = Callable[[], Inverse]
#: Given the generator, the shift and the settings, yields ever stronger attempts.
Prepare = Callable[[Generator, float, Settings], Iterator[Attempt]]
