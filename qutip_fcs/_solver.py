"""`FCSSolver`: a model prepared once, for any number of statistics."""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, Self, TypeVar, cast

from . import _memory
from ._inputs import Inputs
from ._locks import ForkSafeLock
from ._model.rates import RateModel
from ._model.system import read_model
from ._options import checked_kind, checked_order, real_list
from ._preconditioner import Preconditioner
from ._prepared import Prepared
from ._requests import (
    all_counted,
    check_currents,
    checked_orders,
    counters_at_any_rate,
    counters_of_each,
    drazin_of,
    joint_counters,
    solve_cumulants,
    unpack_problem,
    unweighted,
)
from ._results import WaitingTimes, handed_over
from ._statistics import (
    correlations,
    cumulants,
    large_deviations,
    rate_function,
    spectra,
    waiting_times,
)
from ._statistics.tolerance import Estimated

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _in_turn(method: _Method) -> _Method:
    """Run a method on a prepared solver, in one thread at a time: even reading it refines it."""

    @wraps(method)
    def call(self: "FCSSolver", /, *args: Any, **keywords: Any) -> Any:
        with self._lock.held, _memory.explained():
            if self._lock.abandoned:
                self._is_ready = self._lock.abandoned = False
            if not self._is_ready:
                began = time.perf_counter()
                self._prepare(self._inputs.prepared(), began)
            return method(self, *args, **keywords)

    return cast(_Method, call)


class FCSSolver:
    r"""A Lindblad model prepared for counting: its steady state and one factorisation.

    Every order of every current then reuses them. The solver keeps its own copy of the model.
    Threads may share it, and take turns. It can be pickled; the copy prepares itself on first use.

    Parameters
    ----------
    system : Qobj, matrix or Problem
        The Hamiltonian, the Liouvillian, or a `Problem`. Matrices are NumPy or SciPy ones, and a
        raw Liouvillian acts on column-stacked states, as in QuTiP.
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

    def __init__(
        self,
        system: Any,
        c_ops: Any = None,
        *,
        rhoss: Any = None,
        rho0: Any = None,
        method: str = "auto",
        options: Mapping[str, Any] | None = None,
    ) -> None:
        began = time.perf_counter()
        system, c_ops, rhoss, current = unpack_problem(system, c_ops, rhoss)
        with _memory.explained():
            prepared = Prepared(read_model(system, c_ops), method, options, rhoss, rho0)
            self._adopt(Inputs.of(prepared, current, options))._prepare(prepared, began)

    def _adopt(self, inputs: Inputs) -> Self:
        self._inputs, self._lock, self._is_ready = inputs, ForkSafeLock(), False
        return self

    def _prepare(self, prepared: Prepared, began: float) -> None:
        prepared.build(all_counted(self._inputs.counted() or []))
        prepared.drazin.state(margin=0.01)
        self._prepared, self._run_time = prepared, time.perf_counter() - began
        self._is_ready = True

    def __reduce__(self) -> tuple[Any, ...]:
        subclass = None if type(self) is FCSSolver else type(self)
        added = {name: value for name, value in vars(self).items() if name not in _OWN_ATTRIBUTES}
        return _unpickle_solver, (self._inputs.stored(), subclass), added or None

    @classmethod
    def from_rates(
        cls,
        W: Any,
        *,
        rho0: Any = None,
        method: str = "auto",
        options: Mapping[str, Any] | None = None,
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
        began, solver = time.perf_counter(), cls.__new__(cls)
        with _memory.explained():
            prepared = Prepared(RateModel(W), method, options, None, rho0)
            solver._adopt(Inputs.of(prepared, None, options))._prepare(prepared, began)
        return solver

    @property
    @_in_turn
    def rhoss(self) -> Any:
        """The steady state: a `Qobj`, or an array of probabilities for a rate equation."""
        return self._prepared.rhoss()

    @property
    @_in_turn
    def stats(self) -> dict[str, Any]:
        """What was chosen and why, the steady state's diagnostics, and the work done so far."""
        return self._prepared.stats() | {"run time": self._run_time}

    @property
    @_in_turn
    def preconditioner(self) -> Any:
        """The factorisation, as a SciPy ``LinearOperator``, for the `options` of a nearby model."""
        prepared, source = self._prepared, FCSSolver.__new__(FCSSolver)._adopt(self._inputs)
        inverse, layout = prepared.drazin.linear.inverse, prepared.generator.layout
        return Preconditioner(inverse, layout, prepared.model, source)

    @_in_turn
    def cumulants(self, current: Any = None, order: int = 2, kind: str = "ordinary") -> Any:
        """Return the long-time cumulants of a current, per unit time.

        Parameters
        ----------
        current : jump, list, Current or dict
            What to count, as in `qutip_fcs.cumulants`. A `Problem`'s own is the default.
        order : int
            The highest order, from 1 to 100.
        kind : {"ordinary", "factorial"}
            Which cumulants.

        Returns
        -------
        Cumulants, or a dict of them for a dict of currents

        Examples
        --------
        >>> from qutip import fcs
        >>> solver = fcs.FCSSolver(fcs.gallery.quantum_dot())
        >>> solver.cumulants(order=3, kind="factorial").values.round(6).tolist()
        [0.083333, -0.023148, 0.01929]
        """
        began, prepared = time.perf_counter(), self._prepared
        order, kind = checked_order(order), checked_kind(kind)
        own = self._inputs.counted() if current is None else None
        checked = check_currents(prepared.model, current) if own is None else own
        return solve_cumulants(prepared, checked, order, kind, began)

    @_in_turn
    def drazin(self, X: Any, *, return_error: bool = False) -> Any:
        r"""Apply the Drazin inverse of the Liouvillian, without forming it.

        The result :math:`Y` solves :math:`\mathcal{L} Y = X - \rho_{ss} \operatorname{tr} X`, with
        :math:`\operatorname{tr} Y = 0`.

        Parameters
        ----------
        X : Qobj or matrix
            Any operator, Hermitian or not, or its stacked form (``operator_to_vector``).
        return_error : bool
            If true, return ``(Y, errors)``, with an array that bounds the error of each entry.

        Returns
        -------
        Qobj
            An operator, stacked if `X` was. For a rate equation, both are vectors.

        Examples
        --------
        >>> import qutip
        >>> solver = qutip.fcs.FCSSolver(qutip.fcs.gallery.quantum_dot())
        >>> solver.drazin(qutip.sigmaz()).diag().real.round(4).tolist()
        [-1.6667, 1.6667]
        """
        return drazin_of(self._prepared, X, return_error)

    def _of_one(
        self, statistic: Callable[..., Estimated], current: Any, points: Any, name: str
    ) -> Estimated:
        checked = real_list(points, name)
        (counters,) = counters_of_each(self._prepared, current)
        return statistic(self._prepared.drazin, counters, checked)

    @_in_turn
    def covariance(self, currents: Any, *, return_error: bool = False) -> Any:
        r"""Return the matrix of second cumulants, :math:`\lim \mathrm{Cov}(N_i, N_j) / t`.

        Parameters
        ----------
        currents : list or dict of currents
            They may share jumps.
        return_error : bool
            If true, return ``(values, errors)``, with the estimated absolute errors.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> from qutip import fcs
        >>> dot = fcs.gallery.quantum_dot()
        >>> fcs.FCSSolver(dot).covariance(dot.c_ops[:2]).round(4).tolist()
        [[0.0602, 0.0602], [0.0602, 0.0602]]
        """
        counters, count = joint_counters(self._prepared, currents)
        found = cumulants.covariance(self._prepared.drazin, counters, count)
        return handed_over(found, return_error)

    @_in_turn
    def joint_cumulant(
        self, currents: Any, orders: Sequence[int], *, return_error: bool = False
    ) -> Any:
        r"""Return one mixed cumulant, :math:`\partial_1^{n_1} \partial_2^{n_2} \dots \theta(0)`.

        Parameters
        ----------
        currents : list or dict of currents
            They may share jumps.
        orders : list of int
            The order in each current.
        return_error : bool
            If true, return ``(values, errors)``, with the estimated absolute errors.

        Returns
        -------
        float

        Examples
        --------
        >>> from qutip import fcs
        >>> dot = fcs.gallery.quantum_dot()
        >>> round(fcs.FCSSolver(dot).joint_cumulant(dot.c_ops[:2], orders=(2, 1)), 6)
        0.033179
        """
        counters, count = joint_counters(self._prepared, currents)
        wanted = checked_orders(self._prepared, orders, count)
        (value,), (error,), _ = cumulants.joint(self._prepared.drazin, counters, [wanted])
        return handed_over((float(value), float(error)), return_error)

    @_in_turn
    def spectrum(self, current: Any, wlist: Any, *, return_error: bool = False) -> Any:
        r"""Return the noise spectrum of a current.

        :math:`S(\omega) = \int d\tau\, e^{i\omega\tau} \langle \delta I(\tau) \delta I(0) \rangle`
        over all :math:`\tau`. It is real and even, and :math:`S(0) = c_2`.

        Parameters
        ----------
        current : jump, list or Current
        wlist : list of float
            Angular frequencies. Ask for all at once: they share their work.
        return_error : bool
            If true, return ``(values, errors)``, with the estimated absolute errors.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> from qutip import fcs
        >>> dot = fcs.gallery.quantum_dot()
        >>> fcs.FCSSolver(dot).spectrum(dot.current, [0, 0.6, 100]).round(4).tolist()
        [0.0602, 0.0718, 0.0833]
        """
        found = self._of_one(spectra.spectrum, current, wlist, "wlist")
        return handed_over(found, return_error)

    @_in_turn
    def cross_spectrum(self, currents: Any, wlist: Any, *, return_error: bool = False) -> Any:
        r"""Return the spectra of several currents with each other.

        :math:`S_{ij}(\omega) = \int d\tau\, e^{i\omega\tau}
        \langle \delta I_i(\tau) \delta I_j(0) \rangle`, which is Hermitian in i and j.

        Parameters
        ----------
        currents : list or dict of currents
        wlist : list of float
            Angular frequencies.
        return_error : bool
            If true, return ``(values, errors)``, with the estimated absolute errors.

        Returns
        -------
        numpy.ndarray
            Complex, indexed ``[i, j, ω]``.

        Examples
        --------
        >>> from qutip import fcs
        >>> dot = fcs.gallery.quantum_dot()
        >>> fcs.FCSSolver(dot).cross_spectrum(dot.c_ops[:2], [0.1, 0.2, 0.3]).shape
        (2, 2, 3)
        """
        frequencies = real_list(wlist, "wlist")
        counters, count = joint_counters(self._prepared, currents)
        found = spectra.cross_spectrum(self._prepared.drazin, counters, count, frequencies)
        return handed_over(found, return_error)

    @_in_turn
    def correlation(self, current: Any, taulist: Any, *, return_error: bool = False) -> Any:
        r"""Return :math:`\langle \delta I(\tau) \delta I(0) \rangle`, without its δ term at 0.

        Parameters
        ----------
        current : jump, list or Current
        taulist : list of float
            Delays, in any order and of either sign.
        return_error : bool
            If true, return ``(values, errors)``, with the estimated absolute errors.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> from qutip import fcs
        >>> dot = fcs.gallery.quantum_dot()
        >>> fcs.FCSSolver(dot).correlation(dot.current, [0, 1]).round(5).tolist()
        [-0.00694, -0.00381]
        """
        found = self._of_one(correlations.correlation, current, taulist, "taulist")
        return handed_over(found, return_error)

    @_in_turn
    def g2(self, current: Any, taulist: Any, *, return_error: bool = False) -> Any:
        r"""Return :math:`g^{(2)}(\tau) = 1 + \langle \delta I(\tau) \delta I(0) \rangle / c_1^2`.

        Parameters
        ----------
        current : jump, list or Current
            Jumps with a non-zero mean current. Their overall rate cancels, so ``a`` serves for
            ``sqrt(kappa) * a``; the ratios between several jumps do matter.
        taulist : list of float
            Delays, in any order and of either sign.
        return_error : bool
            If true, return ``(values, errors)``, with the estimated absolute errors.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> from qutip import fcs
        >>> atom = fcs.gallery.resonance_fluorescence()
        >>> abs(fcs.FCSSolver(atom).g2(atom.current, [0, 50])).round(6).tolist()
        [0.0, 1.0]
        """
        delays = real_list(taulist, "taulist")
        counters = counters_at_any_rate(self._prepared, current)
        found = correlations.g2(self._prepared.drazin, counters, delays)
        return handed_over(found, return_error)

    @_in_turn
    def waiting_times(self, current: Any, tlist: Any = (), *, start: Any = None) -> WaitingTimes:
        """Return the distribution of the time from one counted jump to the next.

        Jumps that are not in `current` go unseen, and weights play no part.

        Parameters
        ----------
        current : jump, list or Current
            The jumps that end the wait.
        tlist : list of float
            The times at which to give the density.
        start : jump, list or Current, optional
            The jumps that begin the wait. The default is `current`.

        Returns
        -------
        WaitingTimes

        Examples
        --------
        >>> from qutip import fcs
        >>> dot = fcs.gallery.quantum_dot()
        >>> round(fcs.FCSSolver(dot).waiting_times(dot.current, [0, 1, 2]).mean, 6)
        12.0
        """
        times = real_list(tlist, "tlist")
        currents = map(unweighted, [current] if start is None else [current, start])
        sides = counters_of_each(self._prepared, *currents)
        found = waiting_times.waiting_times(self._prepared.drazin, sides[0], sides[-1], times)
        density, error = found.density
        (mean, variance), moment_errors = (part.tolist() for part in found.moments)
        return WaitingTimes(times, density, mean, variance, error, *moment_errors)

    @_in_turn
    def scgf(self, current: Any, slist: Any, *, return_error: bool = False) -> Any:
        r"""Return the scaled cumulant generating function.

        :math:`\theta(s) = \lim \ln \langle e^{s N(t)} \rangle / t` is the leading eigenvalue of
        the tilted generator. Positive s favours more counts.

        Parameters
        ----------
        current : jump, list or Current
        slist : list of float
            Values of the counting field, in units of one over the weights.
        return_error : bool
            If true, return ``(values, errors)``, with the estimated absolute errors.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> from qutip import fcs
        >>> dot = fcs.gallery.quantum_dot()
        >>> fcs.FCSSolver(dot).scgf(dot.current, [-1, 0, 1]).round(5).tolist()
        [-0.05835, 0.0, 0.11942]
        """
        found = self._of_one(large_deviations.scgf, current, slist, "slist")
        return handed_over(found, return_error)

    @_in_turn
    def rate_function(self, current: Any, jlist: Any, *, return_error: bool = False) -> Any:
        r"""Return the rate function :math:`I(j) = \sup_s [s j - \theta(s)]`.

        At long times, :math:`P(N = j t) \sim e^{-t I(j)}`.

        Parameters
        ----------
        current : jump, list or Current
        jlist : list of float
            Values of the time-averaged current.
        return_error : bool
            If true, return ``(values, errors)``, with the estimated absolute errors.

        Returns
        -------
        numpy.ndarray
            Infinite for a current that cannot occur.

        Examples
        --------
        >>> from qutip import fcs
        >>> dot = fcs.gallery.quantum_dot()
        >>> fcs.FCSSolver(dot).rate_function(dot.current, [-1, 0, 1 / 12]).round(6).tolist()
        [inf, 0.1, 0.0]
        """
        found = self._of_one(rate_function.rate_function, current, jlist, "jlist")
        return handed_over(found, return_error)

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
