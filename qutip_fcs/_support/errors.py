"""The package's exceptions and warnings."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Self


class FCSError(Exception):
    """Base class of every error that qutip-fcs raises.

    Examples
    --------
    >>> from qutip import fcs
    >>> issubclass(fcs.ConvergenceError, fcs.FCSError)
    True
    """


class ModelError(FCSError, ValueError):
    """An argument is invalid, or does not fit the others.

    Examples
    --------
    >>> from qutip import fcs
    >>> try:
    ...     fcs.cumulants(fcs.gallery.quantum_dot(), order=0)
    ... except fcs.ModelError as error:
    ...     print(error)
    `order` must be an integer from 1 to 100, got 0.
    """


class SteadyStateError(FCSError):
    """The model has more than one steady state.

    Examples
    --------
    >>> import qutip
    >>> try:
    ...     qutip.fcs.steadystate(qutip.sigmaz(), [qutip.sigmaz()])
    ... except qutip.fcs.SteadyStateError as error:
    ...     print(str(error).split(":")[0])
    The model has several steady states
    """


class ConvergenceError(FCSError):
    """An iteration did not reach its tolerance.

    Examples
    --------
    >>> from qutip import fcs
    >>> try:
    ...     fcs.cumulants(fcs.gallery.ising_chain(3), method="no-jump", options={"maxiter": 2})
    ... except fcs.ConvergenceError as error:
    ...     print(str(error).split(":")[0])
    The linear solve did not converge
    """


class ResourceError(FCSError, MemoryError):
    """The job needs more memory than the process can get.

    Examples
    --------
    >>> from qutip import fcs
    >>> try:
    ...     fcs.cumulants(fcs.gallery.jaynes_cummings(200_000))
    ... except fcs.ResourceError as error:
    ...     print(str(error).split(":")[0])
    Not enough memory
    """

    def __new__(cls, *arguments: object) -> Self:
        """Dask unpickles errors through this, and `MemoryError`'s own refuses such a subclass."""
        return Exception.__new__(cls, *arguments)


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for; its ``error`` says by how much.

    Examples
    --------
    >>> import warnings
    >>> from qutip import fcs
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     _ = fcs.cumulants(fcs.gallery.quantum_dot(), options={"rtol": 1e-20})
    >>> caught[0].category is fcs.AccuracyWarning
    True
    """


class TruncationWarning(UserWarning):
    """A bosonic mode or a hierarchy is cut off too early for the result to be trusted.

    Examples
    --------
    >>> import warnings
    >>> from qutip import fcs
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", fcs.TruncationWarning)  # make it fatal
    """


class ModelWarning(UserWarning):
    """The input is valid, but probably not what was meant.

    Examples
    --------
    >>> import warnings
    >>> from qutip import fcs
    >>> dot = fcs.gallery.quantum_dot()
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     _ = fcs.cumulants(dot.system, dot.c_ops, current=0.5 * dot.c_ops[0])
    >>> caught[0].category is fcs.ModelWarning
    True
    """


class SweepWarning(UserWarning):
    """Points of a sweep failed, or are missing; its ``failures`` has the causes.

    Examples
    --------
    >>> import warnings
    >>> from qutip import fcs
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", fcs.SweepWarning)
    ...     result = fcs.sweep(fcs.gallery.linear_engine, [2, -1], progress_bar=False)
    >>> list(result.failures)
    [1]
    """


Caught = list[tuple[str, type[Warning]]]
_collector: ContextVar[Caught | None] = ContextVar("collector", default=None)


@contextmanager
def collected_warnings() -> Iterator[Caught]:
    """Hold back this package's warnings. Unlike `warnings.catch_warnings`, it is thread-safe."""
    caught: Caught = []
    token = _collector.set(caught)
    try:
        yield caught
    finally:
        _collector.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package, however deep the call is."""
    if (caught := _collector.get()) is not None:
        caught.append((message, category))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "qutip_fcs":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
