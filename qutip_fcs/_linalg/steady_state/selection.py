"""Chooses the Drazin inverse that suits a generator's steady states and its slowest mode."""

from qutip_fcs._linalg.backends.protocol import Settings, Unsuitable
from qutip_fcs._linalg.operators.operator import Generator
from qutip_fcs._linalg.solvers.linear import Record
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import SteadyStateError

from .degenerate import DegenerateDrazin
from .drazin import Drazin, several_steady_states
from .slow import SlowDrazin
from .uniqueness import Degenerate, Unresolved

_REMEDY = (
    "The statistics depend on the initial state: add the process that joins the blocks, or pass "
    "that state as `rho0` where the function takes one. (Waiting times and large deviations then "
    "need a basis that shows the blocks.)"
)


def _refusal(evidence: Degenerate, generator: Generator) -> SteadyStateError:
    if not isinstance(evidence, Unresolved):
        return several_steady_states(evidence, _REMEDY)
    remedy = (
        "A Liouvillian's rounded entries hide it; H and `c_ops`, as operators, resolve far more."
        if generator.uncertainty and generator.is_ready_made
        else "Speed it up, or add a process that does."
    )
    return several_steady_states(
        f"{evidence}, so it is stationary, or too slow to resolve",
        f"{_REMEDY} If the mode does decay: {remedy}",
    )


def prepared_inverse(
    generator: Generator,
    settings: Settings,
    record: Record,
    guess: Array | None,
    rho0: Array | None,
) -> Drazin:
    """Return the inverse; `rho0` selects among several steady states."""
    try:
        return Drazin(generator, settings, record, guess)
    except Degenerate as found:
        evidence = found.with_traceback(None)
    refusal = None
    if rho0 is not None:
        try:
            return DegenerateDrazin(generator, settings, record, rho0)
        except SteadyStateError as error:
            refusal = error
    # The entries of a Liouvillian or a hierarchy are rounded, which would pass for a slow decay.
    exact = generator.has_blocks and (generator.has_exact_products or not generator.uncertainty)
    if exact and isinstance(evidence, Unresolved):
        try:
            return SlowDrazin(generator, settings, record, None)
        except Degenerate as found:
            evidence = found
        except Unsuitable:
            pass
    raise refusal or _refusal(evidence, generator)
