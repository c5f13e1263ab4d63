"""Computes the points of a sweep. This is the part that runs in a worker."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import qutip

from qutip_fcs._inputs.matrices import describe, is_matrix, numeric_array
from qutip_fcs._models.driven.model import DrivenModel
from qutip_fcs._models.protocol import Model
from qutip_fcs._results.sweep import Point
from qutip_fcs._solving.problem import Problem
from qutip_fcs._support.errors import ModelError, collected_warnings

from .checkpoints.fingerprint import model_hash, model_identity, model_signature
from .continuation import Continuation, Request, read_problem

#: Positions in the sweep, each with its value.
Batch = list[tuple[int, Any]]

# A message names this many points, and counts the rest.
_MOST_NAMED = 8
# An observable is Hermitian, and its mean real, if it is so to this share of its largest entry.
_ROUNDING = 1e-12


class Job(NamedTuple):
    """What is the same for every point."""

    build: Callable[[Any], Problem[Any]]
    request: Request
    e_ops: Mapping[Any, Any]
    #: Whether the points go to a checkpoint, which needs their fingerprints.
    saved: bool


def listing(batch: Batch) -> str:
    """Name points, for a message."""
    shown = ", ".join(
        f"{index} (at {describe(value.item() if isinstance(value, np.generic) else value)})"
        for index, value in batch[:_MOST_NAMED]
    )
    more = f" and {len(batch) - _MOST_NAMED} more" if len(batch) > _MOST_NAMED else ""
    return f"point{'s' * (len(batch) > 1)} {shown}{more}"


def _observe(
    name: Any, observable: Any, value: Any, rhoss: qutip.Qobj, model: Model | DrivenModel
) -> Any:
    if is_matrix(observable):
        operator = model.read_matrix(observable, f"e_ops[{name!r}]", unit=False)
        mean = complex((operator.T * model.read_matrix(rhoss, "rhoss")).sum())
        hermitian = abs(operator - operator.conj().T).max() <= _ROUNDING * abs(operator).max()
        return mean.real if hermitian else mean
    outcome = observable(value, rhoss)
    array = numeric_array(outcome)
    if array is None:
        raise ModelError(
            f"`e_ops[{name!r}]` must return a number or an array of them, got {describe(outcome)}."
        )
    return array.tolist()


def solve_point(job: Job, continuation: Continuation, index: int, value: Any) -> Point:
    """Compute one point. A failure is returned, not raised."""
    began = time.perf_counter()
    with collected_warnings() as caught:
        try:
            problem = job.build(value)
            model, checked = read_problem(problem)
            built = time.perf_counter()
            found = continuation.solve(problem, model, checked)
            results = list(found.values()) if isinstance(found, dict) else [found]
            rhoss = results[0].rhoss
            if job.e_ops:
                continuation.check_state()
            point = {
                "index": index,
                "currents": list(found) if isinstance(found, dict) else None,
                "cumulants": np.array([result.values for result in results]).tolist(),
                "errors": np.array([result.error for result in results]).tolist(),
                "expect": [_observe(*item, value, rhoss, model) for item in job.e_ops.items()],
                "warnings": [[kind.__name__, message] for message, kind in dict.fromkeys(caught)],
                "stats": results[-1].stats | {"run time": time.perf_counter() - began},
            }
            if job.saved:
                identity = model_identity(model, checked, problem.rho0)
                point["model"] = model_signature(identity)
                point["hash"] = model_hash(identity, model.space)
                point["build time"] = built - began
            return point
        except Exception as error:
            return {"index": index, "failure": f"{type(error).__name__}: {error}"}
