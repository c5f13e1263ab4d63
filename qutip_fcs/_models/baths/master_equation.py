"""`MasterEquation`: a system and its baths, as the user gives them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from typing import Any, Literal

import numpy as np
import qutip
import scipy.sparse as sp
from qutip.core.dimensions import Dimensions, Space, SuperSpace

from qutip_fcs._inputs.options import check_args, number, one_of
from qutip_fcs._inputs.spectra import ENVIRONMENTS
from qutip_fcs._inputs.types import Operator, Operators
from qutip_fcs._models.hierarchy.tags import same_tag
from qutip_fcs._support import memory
from qutip_fcs._support.errors import ModelError, collected_warnings
from qutip_fcs._support.qutip_settings import core_settings

from .model import APPROXIMATIONS, BathModel
from .reading import read_arguments
from .tensor import stacked_matrix


class MasterEquation:
    r"""A system that is weakly coupled to baths, whose particles, energy and heat can be counted.

    Pass it wherever a `system` goes, with `Current.particles`, `Current.energy` or `Current.heat`.
    There is no Lamb shift and no cotunnelling. A call warns if the approximation does not hold.

    Parameters
    ----------
    H : Qobj or matrix
        The Hamiltonian. With a `period`, it may take any form that `qutip.mesolve` does.
    a_ops : list of (operator, bath)
        As in `qutip.brmesolve`. A bath is a bosonic environment or a function :math:`S(\omega)`,
        with a Hermitian operator, or a fermionic environment, with an annihilation operator.
        Each pair is independent of the others. Those with one tag are counted together, and one
        with no tag goes by its position.
    c_ops : list, optional
        Further collapse operators, which can be counted too.
    approximation : {"redfield", "secular", "unified", "perlind"}
        Redfield's equation keeps all coherences, and the secular one those of degenerate levels.
        The unified one treats close levels as degenerate. PERLind has one jump for each coupling.
        The last three are Lindblad equations.
    period : float, optional
        The period of a drive. The equation is then that of Floquet and Markov, averaged over a
        period, and the energy of each jump includes the quanta of the drive.
    args : dict, optional
        The arguments of the coefficients of `H`, and of the spectra.

    Attributes
    ----------
    H, a_ops, c_ops, approximation, period, args
        The arguments. They cannot be changed: make a new equation instead.

    Raises
    ------
    ModelError
        If an argument is invalid.

    Examples
    --------
    >>> import qutip
    >>> from qutip import fcs
    >>> d = qutip.destroy(2)
    >>> left = fcs.WideBandEnvironment(T=1.0, mu=2.0, gamma=0.1, tag="L")
    >>> right = fcs.WideBandEnvironment(T=1.0, mu=-2.0, gamma=0.1, tag="R")
    >>> dot = fcs.MasterEquation(0.5 * d.dag() * d, [(d, left), (d, right)])
    >>> fcs.cumulants(dot, current=fcs.Current.particles("L")).values.round(5).tolist()
    [0.03709, 0.02472]
    """

    def __init__(
        self,
        H: Operator,
        a_ops: Iterable[Sequence[Any]],
        c_ops: Operators | None = None,
        *,
        approximation: Literal["redfield", "secular", "unified", "perlind"] = "redfield",
        period: float | None = None,
        args: Mapping[str, Any] | None = None,
    ) -> None:
        one_of(approximation, "approximation", APPROXIMATIONS)
        check_args(args)
        period = None if period is None else number(period, "period")
        a_ops, c_ops = _listed(a_ops), _listed(c_ops)
        with memory.explained():
            given = read_arguments(H, a_ops, c_ops, period, args)
            model = BathModel.of(given, approximation)
        # The user may go on to change an environment, or a list.
        kept = {"H": H, "a_ops": [tuple(map(_kept, pair)) for pair in a_ops], "c_ops": _kept(c_ops)}
        keywords = {"approximation": approximation, "period": period, "args": _kept(args)}
        vars(self).update(kept, **keywords, _model=model)

    H: Operator
    a_ops: list[tuple[Any, ...]]
    c_ops: Operators | None
    approximation: str
    period: float | None
    args: Mapping[str, Any] | None
    _model: BathModel

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _ARGUMENTS:
            raise AttributeError(f"`{name}` cannot be changed: make a new `MasterEquation`.")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        """Only the arguments are pickled, so that the rest is free to change."""
        return {name: value for name, value in vars(self).items() if name != "_model"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        with collected_warnings():
            MasterEquation.__init__(self, **{name: state[name] for name in _ARGUMENTS})

    def liouvillian(self) -> qutip.Qobj:
        """Return the equation as a superoperator, in the basis in which `H` was given.

        With a `period`, it generates the evolution from the start of one period to the next. No
        statistic needs it, and a dense one has the fourth power of the dimension in entries.

        Returns
        -------
        Qobj

        Examples
        --------
        >>> import qutip
        >>> bath = qutip.OhmicEnvironment(T=1.0, alpha=0.01, wc=10, s=1)
        >>> qubit = qutip.fcs.MasterEquation(qutip.sigmaz(), [(qutip.sigmax(), bath)])
        >>> qutip.steadystate(qubit.liouvillian()).diag().real.round(4).tolist()
        [0.1192, 0.8808]
        """
        model = self._model
        space = model.space or Space(model.dimension)
        stacked = SuperSpace(Dimensions(space, space))
        with memory.explained():
            matrix = stacked_matrix(model)
        data = qutip.data.Dense(matrix) if isinstance(matrix, np.ndarray) else sp.csr_matrix(matrix)
        with core_settings(auto_tidyup=False):
            return qutip.Qobj(data, dims=Dimensions(stacked, stacked))

    def _check_args(self, args: Mapping[str, Any] | None) -> None:
        """Refuse those of a call that would change the equation. Others may serve its weights."""
        for key, own in (self.args or {}).items():
            if args and key in args and not same_tag(args[key], own):
                raise ModelError(
                    f"`args` must not change {key!r}, which the `MasterEquation` was made with. "
                    "Make a new one."
                )

    def __repr__(self) -> str:
        count, period = len(self.a_ops), "" if self.period is None else f", period={self.period:g}"
        return (
            f"MasterEquation({self._model.dimension} levels, {count} coupling{'s' * (count > 1)}, "
            f"{self.approximation!r}{period})"
        )


_ARGUMENTS = ("H", "a_ops", "c_ops", "approximation", "period", "args")


def _listed(value: Any) -> Any:
    return list(value) if isinstance(value, Iterator) else value


def _kept(value: Any) -> Any:
    return copy(value) if isinstance(value, (list, dict, *ENVIRONMENTS)) else value
