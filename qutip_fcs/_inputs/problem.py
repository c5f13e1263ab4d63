"""A model together with its current."""

from typing import Any

from qutip_fcs._support.errors import ModelError

from .current import as_currents
from .matrices import describe


class Problem:
    """A model together with the current to count. It can be pickled.

    Parameters
    ----------
    system : Qobj or matrix
        The Hamiltonian, or the Liouvillian.
    c_ops : list, optional
        The collapse operators, if `system` is a Hamiltonian.
    current : jump, list, Current or dict
        What to count, as in `cumulants`.
    rhoss : Qobj or matrix, optional
        The steady state, if it is known.

    Attributes
    ----------
    system, c_ops, current, rhoss
        The arguments, as they were given.

    Examples
    --------
    >>> import qutip
    >>> d = qutip.destroy(2)
    >>> c_ops = [0.1**0.5 * d, 0.5**0.5 * d.dag()]
    >>> dot = qutip.fcs.Problem(d.dag() * d, c_ops, current=c_ops[0])
    >>> round(qutip.fcs.cumulants(dot).fano, 6)
    0.722222
    """

    def __init__(self, system: Any, c_ops: Any = None, *, current: Any, rhoss: Any = None) -> None:
        as_currents(current)
        self.system, self.c_ops, self.current, self.rhoss = system, c_ops, current, rhoss

    def __repr__(self) -> str:
        return f"Problem({describe(self.system)}, current={as_currents(self.current)})"


def unpack_problem(system: Any, c_ops: Any, rhoss: Any) -> tuple[Any, Any, Any, Any]:
    """Return the system, the collapse operators, the steady state and a `Problem`'s current."""
    if not isinstance(system, Problem):
        return system, c_ops, rhoss, None
    if c_ops is not None:
        raise ModelError("`c_ops` must be left out when `system` is a Problem, which has its own.")
    return system.system, system.c_ops, system.rhoss if rhoss is None else rhoss, system.current
