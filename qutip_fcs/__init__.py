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
from ._api.circuits import circuit_events
from ._api.distributions import distribution, joint_distribution
from ._api.finite_time import floquet_cumulants, transient_cumulants
from ._api.heom import heom_cumulants
from ._api.solver.solver import (
    FCSSolver,
    _unpickle_solver,  # noqa: F401 (stored solvers name it here)
)
from ._api.stationary import cumulants, factorial_cumulants, steadystate
from ._api.thermodynamics import entropy_production, uncertainty_product
from ._inputs.current import Current
from ._inputs.wide_band import WideBandEnvironment
from ._models.baths.master_equation import MasterEquation
from ._plugin import install as _install
from ._results.circuit_events import CircuitEvents
from ._results.cumulants import Cumulants
from ._results.distribution import Distribution
from ._results.joint_distribution import JointDistribution
from ._results.sweep import Sweep
from ._results.transient import TransientCumulants
from ._results.truncation import ModeTruncation
from ._results.waiting_times import WaitingTimes
from ._solving.problem import Problem
from ._studies.converge import converge
from ._studies.grid import grid
from ._studies.sweep import load_sweep, sweep
from ._studies.truncation import truncation
from ._support.errors import (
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
from ._support.former_modules import provide_former_modules as _provide_former_modules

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
    "JointDistribution",
    "MasterEquation",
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
    "WideBandEnvironment",
    "circuit_events",
    "converge",
    "cumulants",
    "distribution",
    "entropy_production",
    "factorial_cumulants",
    "floquet_cumulants",
    "gallery",
    "grid",
    "heom_cumulants",
    "joint_distribution",
    "load_sweep",
    "steadystate",
    "sweep",
    "transient_cumulants",
    "truncation",
    "uncertainty_product",
]

_install()
_provide_former_modules()
