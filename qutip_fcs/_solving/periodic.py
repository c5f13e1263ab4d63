"""Joins a periodically driven model to its long-time cumulants."""

import time
from typing import Any

import numpy as np

from qutip_fcs._inputs.coefficients.drives import Drives
from qutip_fcs._inputs.matrices import describe
from qutip_fcs._models.driven.period import Repetition
from qutip_fcs._models.kind_in_time import KindInTime
from qutip_fcs._results.cumulants import Cumulants
from qutip_fcs._statistics.periodic.cumulants import floquet_cumulants
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError, collected_warnings
from qutip_fcs._support.qutip_settings import core_settings

from .driven import Given, Names, by_name, read_in_time
from .integration_options import Integration


def times_of_period(given: Given, period: float) -> Array:
    """Any bare arrays of coefficients span one period evenly."""
    return np.linspace(0, period, max(given.array_length(), 2))


def periodic_cumulants(
    given: Given, period: float, order: int, kind: str, options: Any, name: str = "period"
) -> Any:
    """Return `Cumulants`, or a dict of them. `name` is the argument that gave the period."""
    began, integration = time.perf_counter(), Integration.of(options)
    sampling = integration.sampling
    if sampling.pulse_times is not None:
        sampling = sampling._replace(pulse_times=sampling.pulse_times % period)

    def read(period: float) -> tuple[KindInTime, Names, Repetition]:
        drives = Drives(times := times_of_period(given, period), sampling)
        model, names = read_in_time(given, times, drives)
        return model, names, Repetition(model, drives.least_periodic(), name)

    with core_settings(auto_tidyup=False):
        model, names, repetition = read(period)
        if (corrected := repetition.true_period()) != period:
            with collected_warnings():
                model, names, repetition = read(corrected)
    control, results = integration.control_of(model.dynamics), []
    for which in range(1 if names is None else len(names)):
        with memory.explained():
            found = floquet_cumulants(model.dynamics.of_current(which), order, kind, control)
        if not which:
            with core_settings(auto_tidyup=False):
                repetition.check_over(found.lifetime)
        stats = {"method": "floquet", "factorizations": 0, "factorization time": 0.0}
        stats |= found.stats | model.stats | {"run time": time.perf_counter() - began}
        results.append(
            Cumulants(found.values, found.errors, kind, model.written(found.state), stats)
        )
    return by_name(names, results)


def refuse_back_end(method: Any) -> None:
    if not isinstance(method, str) or method != "auto":
        raise ModelError(
            f'`method` must be "auto" for a periodic Problem, which no back end solves, got '
            f'{describe(method)}. Choose an integrator with options={{"method": ...}}.'
        )
