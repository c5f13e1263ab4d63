"""What both methods return and raise."""

from typing import Any, NamedTuple

from qutip_fcs._linalg.steady_state.drazin import several_steady_states
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import SteadyStateError


class Periodic(NamedTuple):
    values: Array
    errors: Array
    #: At the start of a period.
    state: Array
    stats: dict[str, Any]
    #: About how many periods the slowest mode lasts.
    lifetime: float


def several_periodic_states() -> SteadyStateError:
    return several_steady_states(
        "a second mode does not decay over a period, or too slowly to tell from rounding",
        "Write the model in a basis that shows its blocks, and give its `Problem` a `rho0` within "
        "one of them. Or use `transient_cumulants`.",
    )
