"""`FCSSolver`: a model prepared once, for any number of statistics."""

import time
from collections.abc import Callable
from typing import Any, Self, overload

from scipy.sparse.linalg import LinearOperator

from qutip_fcs._inputs.types import (
    Method,
    Operators,
    Options,
    State,
    System,
)
from qutip_fcs._models.general.reading import read_generator
from qutip_fcs._models.protocol import Model
from qutip_fcs._models.rates import RateModel
from qutip_fcs._models.system import read_model
from qutip_fcs._results.types import Result
from qutip_fcs._solving.preconditioner import Preconditioner
from qutip_fcs._solving.prepared import Prepared
from qutip_fcs._solving.problem import Problem, unpack_problem
from qutip_fcs._solving.stored import Inputs
from qutip_fcs._support import memory

from .base import in_turn
from .correlations import CorrelationMethods
from .cumulants import CumulantMethods
from .large_deviations import LargeDeviationMethods
from .spectra import SpectrumMethods


class FCSSolver(
    CumulantMethods[Result], SpectrumMethods, CorrelationMethods, LargeDeviationMethods
):
    r"""A model prepared for counting: its steady state and one factorisation.

    Every order of every current then reuses them. The solver keeps its own copy of the model.
    Threads may share it, and take turns. It can be pickled; the copy prepares itself on first use.

    Parameters
    ----------
    system : Qobj, matrix, MasterEquation, MESolver, HEOMSolver, piqs.Dicke or Problem
        The Hamiltonian, the Liouvillian, one of QuTiP's own model objects, or a `Problem`. Matrices
        are NumPy or SciPy ones, and a raw Liouvillian acts on column-stacked states, as in QuTiP.
    c_ops : list, optional
        The collapse operators, if `system` is a Hamiltonian.
    rhoss : Qobj or matrix, optional
        The steady state, if it is known. It is checked and refined, so it may be rough.
    rho0 : Qobj or matrix, optional
        The initial state, which selects among several steady states.
    method : {"auto", "direct", "ilu", "amg", "no-jump"}
        The back end. All give the same numbers, within their errors.
    options : dict, optional
        ``rtol`` (default 1e-8) bounds the relative error of each statistic. The others are rarely
        needed: ``maxiter`` and ``restart`` (GMRES steps in one solve, and in one cycle),
        ``drop_tol`` and ``shift`` (of the preconditioner, in units of a typical decay rate),
        ``preconditioner``, ``guess`` (of the steady state) and ``progress_bar`` (as in QuTiP).

    Raises
    ------
    ModelError
        If an argument is invalid.
    SteadyStateError
        If there are several steady states, and no `rho0`.
    ConvergenceError
        If a solve fails.
    ResourceError
        If the model does not fit in memory.

    Examples
    --------
    >>> import qutip
    >>> d = qutip.destroy(2)
    >>> c_ops = [0.1**0.5 * d, 0.5**0.5 * d.dag()]
    >>> solver = qutip.fcs.FCSSolver(d.dag() * d, c_ops)
    >>> [round(solver.cumulants(c).mean, 6) for c in c_ops]
    [0.083333, 0.083333]
    """

    @overload
    def __init__(
        self,
        system: Problem[Result],
        *,
        rhoss: State | None = None,
        rho0: State | None = None,
        method: Method = "auto",
        options: Options | None = None,
    ) -> None: ...
    @overload
    def __init__(
        self,
        system: System,
        c_ops: Operators | None = None,
        *,
        rhoss: State | None = None,
        rho0: State | None = None,
        method: Method = "auto",
        options: Options | None = None,
    ) -> None: ...
    def __init__(
        self,
        system: Any,
        c_ops: Operators | None = None,
        *,
        rhoss: State | None = None,
        rho0: State | None = None,
        method: Method = "auto",
        options: Options | None = None,
    ) -> None:
        began = time.perf_counter()
        system, c_ops, rhoss, rho0, current = unpack_problem(system, c_ops, rhoss, rho0)
        with memory.explained():
            prepared = Prepared(read_model(system, c_ops), method, options, rhoss, rho0)
            self._adopt(Inputs.of(prepared, current, options))._prepare(prepared, began)

    def __reduce__(self) -> tuple[Any, ...]:
        subclass = None if type(self) is FCSSolver else type(self)
        added = {name: value for name, value in vars(self).items() if name not in _OWN_ATTRIBUTES}
        return _unpickle_solver, (self._inputs.stored(), subclass), added or None

    @classmethod
    def from_rates(
        cls,
        W: State,
        *,
        rho0: State | None = None,
        method: Method = "auto",
        options: Options | None = None,
    ) -> Self:
        r"""Prepare a classical rate equation, :math:`\dot p = W p`.

        A jump is then a matrix that holds the counted rates, in their places in `W`. States, the
        steady one too, are vectors of probabilities.

        Parameters
        ----------
        W : matrix
            ``W[i, j]`` is the rate from state j to state i, and each column sums to zero.
        rho0, method, options
            As in `FCSSolver`.

        Returns
        -------
        FCSSolver

        Examples
        --------
        >>> import numpy as np
        >>> from qutip import fcs
        >>> solver = fcs.FCSSolver.from_rates(np.array([[-0.5, 0.1], [0.5, -0.1]]))
        >>> round(solver.cumulants(np.array([[0, 0.1], [0, 0]])).fano, 6)
        0.722222
        """
        return cls._of_model(lambda: RateModel(W), rho0, method, options)

    @classmethod
    def from_generator(
        cls,
        A: State,
        trace: State,
        *,
        rho0: State | None = None,
        method: Method = "auto",
        options: Options | None = None,
    ) -> Self:
        r"""Prepare a master equation :math:`\dot x = A x` that is written in any basis.

        A jump is then a matrix like `A`: the term of it that is counted, such as the map
        :math:`\rho \to c \rho c^\dagger` in that basis. States, the steady one too, are vectors
        with ``trace @ x == 1``.

        Parameters
        ----------
        A : matrix or Qobj
            Real or complex, dense or sparse. Beyond 1100 unknowns, correlations, waiting times and
            large deviations need it to be a rate matrix or a whole stacked Liouvillian.
        trace : vector
            The row vector that takes the trace of a state, so that ``trace @ A`` is zero. It is
            not conjugated.
        rho0 : vector, optional
            The initial state, which selects among several steady states.
        method, options
            As in `FCSSolver`.

        Returns
        -------
        FCSSolver

        Examples
        --------
        A driven atom that decays at the rate 1, with x = (1, ⟨σy⟩, ⟨σz⟩):

        >>> import numpy as np
        >>> from qutip import fcs
        >>> A = np.array([[0, 0, 0], [0, -0.5, -1], [-1, 1, -1]])
        >>> emission = np.array([[0.5, 0, 0.5], [0, 0, 0], [-0.5, 0, -0.5]])
        >>> solver = fcs.FCSSolver.from_generator(A, [1, 0, 0])
        >>> solver.cumulants(emission).values.round(6).tolist()
        [0.333333, 0.111111]
        """
        return cls._of_model(lambda: read_generator(A, trace), rho0, method, options)

    @classmethod
    def _of_model(
        cls, read: Callable[[], Model], rho0: Any, method: str, options: Options | None
    ) -> Self:
        began, solver = time.perf_counter(), cls.__new__(cls)
        with memory.explained():
            prepared = Prepared(read(), method, options, None, rho0)
            solver._adopt(Inputs.of(prepared, None, options))._prepare(prepared, began)
        return solver

    @property
    @in_turn
    def stats(self) -> dict[str, Any]:
        """What was chosen and why, the steady state's diagnostics, and the work done so far."""
        return self._prepared.stats() | {"run time": self._run_time}

    @property
    @in_turn
    def preconditioner(self) -> LinearOperator:
        """The factorisation, as a SciPy ``LinearOperator``, for the `options` of a nearby model."""
        prepared, source = self._prepared, FCSSolver.__new__(FCSSolver)._adopt(self._inputs)
        inverse, layout = prepared.drazin.linear.inverse, prepared.generator.layout
        return Preconditioner(inverse, layout, prepared.model, source)

    def __repr__(self) -> str:
        stats = self.stats
        return (
            f"FCSSolver({stats['sector']:,} of {stats['dimension']:,} unknowns, {stats['solver']})"
        )


_OWN_ATTRIBUTES = ("_inputs", "_lock", "_is_ready", "_prepared", "_run_time")


def _unpickle_solver(stored: dict[str, Any], subclass: type[FCSSolver] | None) -> FCSSolver:
    """Preparing is put off: a process pool hangs or breaks on an error raised in unpickling."""
    kind = subclass or FCSSolver
    return kind.__new__(kind)._adopt(Inputs.restored(stored))


# Pickles name it as ``qutip_fcs._unpickle_solver``, which must stay, wherever this module moves.
_unpickle_solver.__module__ = "qutip_fcs"
