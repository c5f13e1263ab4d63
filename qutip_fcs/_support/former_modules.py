"""Keeps pickles open that name a private module which has since moved.

A pickle names a class or a function by its module. So moving a public one needs an entry here.
"""

import sys
from types import ModuleType

#: The public names that each module held in a release.
_FORMER = {
    "_circuits": "circuit_events",
    "_driven": "distribution floquet_cumulants transient_cumulants",
    "_driven_results": "CircuitEvents Distribution TransientCumulants",
    "_errors": (
        "AccuracyWarning ConvergenceError FCSError ModelError ModelWarning ResourceError "
        "SteadyStateError SweepWarning TruncationWarning"
    ),
    "_functions": "cumulants factorial_cumulants steadystate",
    "_heom": "heom_cumulants",
    "_model": "",
    "_model.current": "Current",
    "_model.problem": "Problem",
    "_results": "Cumulants WaitingTimes",
    "_solver": "FCSSolver",
    "_studies.sweep_result": "Sweep",
    "_studies.thermodynamics": "entropy_production uncertainty_product",
    "_studies.truncation": "ModeTruncation",
}


def provide_former_modules() -> None:
    """Make each public name available where it used to be. The package must have them all."""
    public = vars(sys.modules["qutip_fcs"])
    for former, names in _FORMER.items():
        path = f"qutip_fcs.{former}"
        module = sys.modules.setdefault(path, ModuleType(path))
        vars(module).update({name: public[name] for name in names.split()})
