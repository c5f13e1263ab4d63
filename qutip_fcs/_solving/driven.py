"""Joins a driven model to the finite-time and periodic statistics."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import describe, read_state
from qutip_fcs._inputs.options import integer, known_options, number, one_of
from qutip_fcs._inputs.solvers import is_dicke, is_hierarchy, refuse_c_ops, unwrapped
from qutip_fcs._linalg.backends.protocol import Settings
from qutip_fcs._models.counted import Counted
from qutip_fcs._models.driven.dicke import DrivenDicke
from qutip_fcs._models.driven.dynamics import DrivenDynamics
from qutip_fcs._models.driven.integration import integrators
from qutip_fcs._models.driven.model import DrivenModel
from qutip_fcs._models.driven.on_full_space import FullSpaceDynamics
from qutip_fcs._models.driven.on_sector import SectorDynamics
from qutip_fcs._results.cumulants import Cumulants
from qutip_fcs._statistics.finite_time import floquet
from qutip_fcs._statistics.finite_time.dynamics import Progress
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.blas import limited_blas
from qutip_fcs._support.errors import ModelError
from qutip_fcs._support.progress import reporter
from qutip_fcs._support.qutip_settings import core_settings

from .problem import Problem
from .requests import check_currents

#: The options that only the integrators take.
INTEGRATOR_KEYS = ("atol", "method", "max_step", "nsteps")
# A run shows a progress bar unasked once it has taken this many seconds.
_LONG_RUN = 10.0
# Only above this Hilbert dimension is a product large enough to gain from threads.
_THREADED = 300
# An initial state may be this far from Hermitian, and this negative: one from `mesolve` is.
_NOT_HERMITIAN, _NEGATIVE = 1e-9, 1e-7


class Integration(NamedTuple):
    """The user's options."""

    rtol: float
    progress: Progress
    #: Those that go to the integrator.
    options: dict[str, Any]

    @classmethod
    def of(cls, options: Any) -> "Integration":
        given = known_options(options, ("rtol", *INTEGRATOR_KEYS, "progress_bar"))
        passed: dict[str, Any] = {
            key: number(given[key], key, zero=key == "max_step")
            for key in ("atol", "max_step")
            if key in given
        }
        if "nsteps" in given:
            passed["nsteps"] = integer(int(number(given["nsteps"], "nsteps")), "nsteps")
        if "method" in given:
            passed["method"] = one_of(given["method"], "method", sorted(integrators()))
        asked = "progress_bar" in given
        progress = reporter(given["progress_bar"]) if asked else reporter("text", after=_LONG_RUN)
        return cls(number(given.get("rtol", Settings.rtol), "rtol", below=1), progress, passed)


def array_length(*operators: Any) -> int:
    """Return the length of the longest coefficient that is given as a bare array; 0 for none."""
    lengths = [0]
    for item in operators:
        if isinstance(item, list | tuple):
            lengths.append(array_length(*item))
        elif is_dicke(item):
            lengths.append(array_length(item.hamiltonian))
        elif isinstance(item, np.ndarray) and item.ndim == 1:
            lengths.append(len(item))
    return max(lengths)


def read_driven(
    system: Any, c_ops: Any, current: Any, args: Any, times: Array
) -> tuple[DrivenModel, Any]:
    """Return the model over the span of `times`, and its checked current or dict of currents."""
    if is_hierarchy(system):
        raise ModelError(
            "`system` must not be a HEOMSolver at finite times or with a period: only the "
            "long-time statistics of a constant hierarchy have error estimates. Use `cumulants`."
        )
    with memory.explained(), core_settings(auto_tidyup=False):
        if is_dicke(system):
            refuse_c_ops(system, c_ops)
            model: DrivenModel = DrivenDicke(system, args, times)
        else:
            operators, c_ops = unwrapped(system, c_ops)
            model = DrivenModel(operators, c_ops, args, times)
        if isinstance(current, Mapping):
            current = {name: model.as_given(one) for name, one in current.items()}
        return model, check_currents(model, None if current is None else model.as_given(current))


def read_periodic(
    system: Any, c_ops: Any, current: Any, args: Any, period: float
) -> tuple[DrivenModel, Any]:
    """Do the same over one period, which any bare arrays of coefficients span evenly."""
    times = np.linspace(0, period, max(array_length(system, c_ops), 2))
    return read_driven(system, c_ops, current, args, times)


def read_periodic_problem(problem: Problem[Any], current: Any = None) -> tuple[DrivenModel, Any]:
    current, period = problem.current if current is None else current, problem.period
    return read_periodic(
        problem.system, problem.c_ops, current, problem.args, number(period, "period")
    )


def read_initial_state(model: DrivenModel, rho0: Any) -> Any:
    space = model.space
    raw = space.as_list() == [model.dimension] and not hasattr(space, "idx2state")
    matrix = read_state(rho0, "rho0", model.dimension, None if raw else space)
    # A state of a large space often occupies few of its basis states.
    occupied = np.union1d(*matrix.nonzero())
    block = matrix[occupied][:, occupied]
    block = block.toarray() if sp.issparse(block) else block
    least = np.linalg.eigvalsh(block).min()
    if abs(block - block.conj().T).max() > _NOT_HERMITIAN or least < -_NEGATIVE:
        raise ModelError(
            f"`rho0` must be a ket, or a Hermitian matrix with no negative eigenvalue, got "
            f"{describe(rho0)} whose least eigenvalue is {least:.2g}."
        )
    return matrix


@contextmanager
def integrating(
    model: DrivenModel,
    counted: Sequence[Counted],
    start: Any,
    options: Mapping[str, Any],
    *,
    on_sector: bool,
) -> Iterator[DrivenDynamics]:
    """Give the dynamics of one current from the state `start`, and the context to run it in."""
    with memory.explained(), core_settings(auto_tidyup=False):
        # An ensemble's full space is mostly the coherences between its blocks, which never arise.
        dynamics = (
            SectorDynamics(model, counted, start, options)
            if on_sector or isinstance(model, DrivenDicke)
            else FullSpaceDynamics(model, counted, options)
        )
        # Each step turns from NumPy's pool of threads to SciPy's, and they fight over the cores.
        limit = limited_blas(1) if model.dimension <= _THREADED else nullcontext()
        with dynamics.reserved_integrator(), limit:
            yield dynamics


def run_stats(dynamics: DrivenDynamics, began: float) -> dict[str, Any]:
    return {
        "hilbert dimension": dynamics.model.dimension,
        "dimension": dynamics.model.unknowns,
        "sector": dynamics.size,
        "run time": time.perf_counter() - began,
    }


def periodic_cumulants(
    model: DrivenModel,
    checked: Any,
    order: int,
    kind: str,
    integration: Integration,
    began: float,
    rho0: Any = None,
    name: str = "period",
) -> Any:
    """Return the `Cumulants` of a model that repeats after its span, or a dict of them.

    Only what `rho0` can reach is kept, if it is given. `name` is the argument that gave the period,
    and `began` is when the run time starts.
    """
    if isinstance(checked, dict):
        return {
            key: periodic_cumulants(model, one, order, kind, integration, began, rho0, name)
            for key, one in checked.items()
        }
    rtol, progress, options = integration
    start = None if rho0 is None else read_initial_state(model, rho0)
    with integrating(model, checked, start, options, on_sector=start is not None) as dynamics:
        dynamics.check_period(name)
        found = floquet.floquet_cumulants(dynamics, model.span[1], order, kind, rtol, progress)
    stats = {"method": "floquet", "factorizations": 0, "factorization time": 0.0, **found.stats}
    state = model.write_matrix(dynamics.unflatten(found.state))
    return Cumulants(found.values, found.errors, kind, state, stats | run_stats(dynamics, began))


def refuse_back_end(method: Any) -> None:
    if not isinstance(method, str) or method != "auto":
        raise ModelError(
            f'`method` must be "auto" for a periodic Problem, which no back end solves, got '
            f'{describe(method)}. Choose an integrator with options={{"method": ...}}.'
        )
