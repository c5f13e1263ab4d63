"""Full counting statistics for QuTiP 5. This module is also ``qutip.fcs``.

Name the jumps to count, and `cumulants` returns the current, its noise and any higher cumulant,
each with an error estimate. The method is the recursion of Flindt et al., as laid out for
QuantumFCS.jl by Daniel and Janovitch.

Examples
--------
>>> import qutip
>>> d = qutip.destroy(2)
>>> c_ops = [0.1**0.5 * d, 0.5**0.5 * d.dag()]
>>> round(qutip.fcs.cumulants(d.dag() * d, c_ops, current=c_ops[0]).fano, 6)
0.722222
"""

from . import gallery
from ._circuits import circuit_events
from ._driven import distribution, floquet_cumulants, transient_cumulants
from ._driven_results import CircuitEvents, Distribution, TransientCumulants
from ._errors import (
    AccuracyWarning,
    ConvergenceError,
    FCSError,
    ModelError,
    ModelWarning,
    ResourceError,
    SteadyStateError,
    SweepWarning,
    TruncationWarning,
)
from ._functions import cumulants, factorial_cumulants, steadystate
from ._heom import heom_cumulants
from ._model.current import Current
from ._model.problem import Problem
from ._plugin import install as _install
from ._results import Cumulants, WaitingTimes
from ._solver import FCSSolver, _unpickle_solver  # noqa: F401 (stored solvers name it here)
from ._studies.converge import converge
from ._studies.sweep import load_sweep, sweep
from ._studies.sweep_result import Sweep
from ._studies.thermodynamics import entropy_production, uncertainty_product
from ._studies.truncation import ModeTruncation, truncation

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "CircuitEvents",
    "ConvergenceError",
    "Cumulants",
    "Current",
    "Distribution",
    "FCSError",
    "FCSSolver",
    "ModeTruncation",
    "ModelError",
    "ModelWarning",
    "Problem",
    "ResourceError",
    "SteadyStateError",
    "Sweep",
    "SweepWarning",
    "TransientCumulants",
    "TruncationWarning",
    "WaitingTimes",
    "circuit_events",
    "converge",
    "cumulants",
    "distribution",
    "entropy_production",
    "factorial_cumulants",
    "floquet_cumulants",
    "gallery",
    "heom_cumulants",
    "load_sweep",
    "steadystate",
    "sweep",
    "transient_cumulants",
    "truncation",
    "uncertainty_product",
]

_install()
