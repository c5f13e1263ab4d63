"""The options of the finite-time and periodic calls."""

import math
from functools import partial
from typing import Any, NamedTuple

from qutip_fcs._inputs.coefficients.drives import Sampling
from qutip_fcs._inputs.options import integer, known_options, number, one_of, real_list
from qutip_fcs._linalg.backends.protocol import Settings
from qutip_fcs._linalg.propagation.dynamics import Control, Dynamics
from qutip_fcs._support.progress import reporter

from .integration import integrate, integrators

#: The options that no stationary call takes.
INTEGRATOR_KEYS = ("atol", "method", "max_step", "nsteps", "pulse_times")
# A run shows a progress bar unasked once it has taken this many seconds.
_LONG_RUN = 10.0


class Integration(NamedTuple):
    control: Control
    sampling: Sampling
    #: What goes to one of QuTiP's integrators, if one is used.
    passed: dict[str, Any]

    @classmethod
    def of(cls, options: Any) -> "Integration":
        given = known_options(options, ("rtol", *INTEGRATOR_KEYS, "progress_bar"))
        passed: dict[str, Any] = {
            "max_step": number(given.get("max_step", 0), "max_step", zero=True)
        }
        if "nsteps" in given:
            passed["nsteps"] = integer(int(number(given["nsteps"], "nsteps")), "nsteps")
        if "method" in given:
            passed["method"] = one_of(given["method"], "method", sorted(integrators()))
        asked, longest = "progress_bar" in given, passed["max_step"] or math.inf
        control = Control(
            number(given.get("rtol", Settings.rtol), "rtol", below=1),
            reporter(given["progress_bar"]) if asked else reporter("text", after=_LONG_RUN),
            longest,
            number(given["atol"], "atol") if "atol" in given else math.inf,
            partial(integrate, passed) if "method" in given else None,
        )
        named = real_list(given["pulse_times"], "pulse_times") if "pulse_times" in given else None
        return cls(control, Sampling(named, longest), passed)

    def control_of(self, dynamics: Dynamics) -> Control:
        """The compiled steps need matrices, so a model that forms none gets one of QuTiP's."""
        if not dynamics.matrix_free or self.control.integrator:
            return self.control
        return self.control._replace(
            integrator=partial(integrate, {**self.passed, "method": "vern7"})
        )
