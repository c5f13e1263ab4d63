"""``L.fcs``: the solver's interface, reached from a Liouvillian."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

from qutip import Qobj

from qutip_fcs._api.solver.solver import FCSSolver
from qutip_fcs._support.errors import ModelError


class NotSuperoperatorError(ModelError, AttributeError):
    """``.fcs`` was asked of a state or an operator.

    Being an `AttributeError` keeps `hasattr` and `inspect` working on every ``Qobj``.
    """


class Accessor:
    """Full counting statistics of a Liouvillian, as ``L.fcs``.

    ``L.fcs.name`` is ``FCSSolver(L).name``, for every public attribute of `FCSSolver`. Each use
    solves afresh from the current data of ``L``, and nothing is stored on it. To factorise once
    for several results, call ``L.fcs()`` and keep the solver.

    Parameters
    ----------
    L : Qobj
        A superoperator.

    Examples
    --------
    >>> import qutip
    >>> d = qutip.destroy(2)
    >>> c_ops = [0.1**0.5 * d, 0.5**0.5 * d.dag()]
    >>> L = qutip.liouvillian(d.dag() * d, c_ops)
    >>> print(f"{L.fcs.cumulants(c_ops[0]).fano:.4f}")
    0.7222
    >>> solver = L.fcs(method="direct")
    >>> print(f"{solver.cumulants(c_ops[0]).mean:.4f}")
    0.0833
    """

    __slots__ = ("_L",)

    def __init__(self, L: Qobj) -> None:
        if not L.issuper:
            raise NotSuperoperatorError(
                f".fcs needs a Liouvillian (a Qobj of type 'super'), got type {L.type!r}. Use "
                "qutip.liouvillian(H, c_ops).fcs, or qutip.fcs.FCSSolver(H, c_ops)."
            )
        self._L = L

    def __call__(self, **keywords: Any) -> FCSSolver:
        """Return ``FCSSolver(L, **keywords)``: ``rhoss``, ``rho0``, ``method``, ``options``."""
        return FCSSolver(self._L, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name not in _solver_names():
            raise AttributeError(f"L.fcs has no attribute {name!r}", name=name, obj=self)
        member = inspect.getattr_static(FCSSolver, name, None)
        if isinstance(member, classmethod | staticmethod):
            return getattr(FCSSolver, name)
        if inspect.isfunction(member):
            return self._deferred(member)
        return getattr(self(), name)

    def __dir__(self) -> list[str]:
        return sorted(_solver_names())

    def __repr__(self) -> str:
        return f"<counting statistics of a Liouvillian with dims {self._L.dims}>"

    def _deferred(self, method: Callable[..., Any]) -> Callable[..., Any]:
        """Bind ``method`` to a solver made at the call, so that ``help`` on it solves nothing."""

        @functools.wraps(method)
        def call(*args: Any, **keywords: Any) -> Any:
            return method(self(), *args, **keywords)

        signature = inspect.signature(method)
        _, *parameters = signature.parameters.values()
        vars(call)["__signature__"] = signature.replace(parameters=parameters)
        return call


class AccessorAttribute:
    """Full counting statistics of a Liouvillian; see ``qutip.fcs.FCSSolver``."""

    # Not a property, which would break code that keeps an ``fcs`` of its own on a Qobj.
    def __get__(self, qobj: Qobj | None, owner: type | None = None) -> Accessor | AccessorAttribute:
        return self if qobj is None else Accessor(qobj)


def _solver_names() -> set[str]:
    """The public attributes that `FCSSolver` declares, found without building one."""
    names = {*dir(FCSSolver), *inspect.get_annotations(FCSSolver)}
    return {name for name in names if not name.startswith("_")}
