"""What a solver was made from, and the stored form of that, which is all that its pickle holds.

The stored form is built of Python's own types and NumPy arrays. Every later release must read it:
add to it only under a new `_VERSION`, and keep reading the old ones.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from qutip_fcs._inputs.current import Channel, as_currents, channels
from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._inputs.stored_forms import (
    restored_channel,
    restored_matrix,
    stored_channel,
    stored_matrix,
)
from qutip_fcs._models.baths.model import BathModel
from qutip_fcs._models.dicke.model import DickeModel
from qutip_fcs._models.general.reading import restored_generator
from qutip_fcs._models.general.vectors import VectorModel
from qutip_fcs._models.hierarchy.model import HierarchyModel
from qutip_fcs._models.lindblad.model import LindbladModel
from qutip_fcs._models.liouvillian import LiouvillianModel
from qutip_fcs._models.protocol import Model
from qutip_fcs._models.rates import RateModel
from qutip_fcs._support.errors import ModelError

from .prepared import Prepared

# Version 2 added kinds of model, and currents that name a process. Version 3 added baths.
_VERSION = 3
_KINDS: dict[str, type[Model]] = {
    "hamiltonian and c_ops": LindbladModel,
    "liouvillian": LiouvillianModel,
    "rates": RateModel,
    "dicke": DickeModel,
    "hierarchy": HierarchyModel,
    "baths": BathModel,
}
# The arguments of `from_generator` are stored as they are, and choose their class when read.
_GENERATOR = "generator"


def _kind(model: Model) -> str:
    if isinstance(model, VectorModel):
        return _GENERATOR
    return next(name for name, kind in _KINDS.items() if type(model) is kind)


def _each(function: Callable[[Any], Any], currents: Any) -> Any:
    """Apply a function to a current, or to each of a dict of them."""
    if isinstance(currents, dict):
        return {name: function(one) for name, one in currents.items()}
    return None if currents is None else function(currents)


class Inputs(NamedTuple):
    """Our own copies of the arguments. They never change, so they are read without a lock."""

    model: Model
    #: The current of a `Problem`.
    current: list[Channel] | dict[Any, list[Channel]] | None
    method: str
    #: All but ``guess`` and ``preconditioner``.
    options: dict[str, Any]
    #: ``rhoss``, ``rho0`` and ``guess``, if they were given.
    states: dict[str, Any]

    @classmethod
    def of(cls, prepared: Prepared, current: Any, options: Mapping[str, Any] | None) -> "Inputs":
        """Gather the arguments that `prepared` has checked, sharing its copies of them."""
        kept = {key: value for key, value in (options or {}).items() if value is not None}
        kept.pop("guess", None)
        # Few preconditioners can be stored, and the step limit of one may not suit another.
        if kept.pop("preconditioner", None) is not None:
            kept.pop("maxiter", None)
        current = _each(channels, None if current is None else as_currents(current))
        return cls(prepared.model, current, prepared.settings.method, kept, prepared.given_states())

    def counted(self) -> Any:
        """Check the `Problem`'s current against the model."""
        return _each(self.model.counted, self.current)

    def prepared(self) -> Prepared:
        states = {name: self.model.write_matrix(state) for name, state in self.states.items()}
        options = {**self.options, "guess": states.get("guess")}
        return Prepared(self.model, self.method, options, states.get("rhoss"), states.get("rho0"))

    def stored(self) -> dict[str, Any]:
        return {
            "version": _VERSION,
            "kind": _kind(self.model),
            **self.model.stored(),
            "current": _each(lambda one: list(map(stored_channel, one)), self.current),
            "method": self.method,
            "options": self.options,
            "states": {name: stored_matrix(Entries.of(s)) for name, s in self.states.items()},
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Inputs":
        if stored["version"] > _VERSION:
            raise ModelError(
                f"This `FCSSolver` was pickled in format {stored['version']}, and this release "
                f"reads formats up to {_VERSION}. Upgrade qutip-fcs."
            )
        current = _each(lambda one: list(map(restored_channel, one)), stored["current"])
        states = {name: restored_matrix(state).matrix() for name, state in stored["states"].items()}
        kind = stored["kind"]
        model = restored_generator(stored) if kind == _GENERATOR else _KINDS[kind].restored(stored)
        return cls(model, current, stored["method"], stored["options"], states)
