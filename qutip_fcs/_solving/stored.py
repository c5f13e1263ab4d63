"""What a solver was made from, and the stored form of that, which is all that its pickle holds.

The stored form is built of Python's own types and NumPy arrays. Every later release must read it:
add to it only under a new `_VERSION`, and keep reading the old ones.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from qutip.core.dimensions import Space
from qutip.core.energy_restricted import EnrSpace

from qutip_fcs._inputs.current import Channel, as_currents, channels
from qutip_fcs._inputs.matrices import Entries, Operand
from qutip_fcs._models.lindblad.model import LindbladModel
from qutip_fcs._models.liouvillian import LiouvillianModel
from qutip_fcs._models.protocol import Model
from qutip_fcs._models.rates import RateModel
from qutip_fcs._support.errors import ModelError

from .prepared import Prepared

_VERSION = 1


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
        rates = isinstance(self.model, RateModel)
        states = {name: s.diagonal() if rates else s for name, s in self.states.items()}
        options = {**self.options, "guess": states.get("guess")}
        return Prepared(self.model, self.method, options, states.get("rhoss"), states.get("rho0"))

    def stored(self) -> dict[str, Any]:
        return {
            "version": _VERSION,
            "kind": _KINDS[type(self.model)],
            "matrices": [_stored_matrix(matrix) for matrix in self.model.matrices()],
            "dims": _stored_space(self.model.space),
            "current": _each(lambda one: list(map(_stored_channel, one)), self.current),
            "method": self.method,
            "options": self.options,
            "states": {name: _stored_matrix(Entries.of(s)) for name, s in self.states.items()},
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Inputs":
        if stored["version"] > _VERSION:
            raise ModelError(
                f"This `FCSSolver` was pickled in format {stored['version']}, and this release "
                f"reads formats up to {_VERSION}. Upgrade qutip-fcs."
            )
        current = _each(lambda one: list(map(_channel, one)), stored["current"])
        states = {name: _matrix(state).matrix() for name, state in stored["states"].items()}
        return cls(_model(stored), current, stored["method"], stored["options"], states)


_KINDS = {
    LindbladModel: "hamiltonian and c_ops",
    LiouvillianModel: "liouvillian",
    RateModel: "rates",
}


def _model(stored: dict[str, Any]) -> Model:
    (first, *c_ops), space = map(_matrix, stored["matrices"]), _space(stored["dims"])
    if stored["kind"] == "rates":
        return RateModel(first.sparse())
    if stored["kind"] == "liouvillian":
        return LiouvillianModel(first, round(first.dimension**0.5), space)
    return LindbladModel(first, c_ops, space)


def _stored_matrix(matrix: Entries) -> dict[str, Any]:
    rows, columns, values, size = matrix
    return {"rows": rows, "columns": columns, "values": values, "size": int(size)}


def _matrix(stored: dict[str, Any]) -> Entries:
    # Out-of-band pickling gives read-only arrays, for which the kernels would compile again.
    arrays = (np.require(stored[key], None, ["C", "W"]) for key in ("rows", "columns", "values"))
    rows, columns, values = arrays
    return Entries(rows, columns, values, stored["size"])


def _stored_space(space: Any) -> Any:
    """Return plain numbers, unless nothing but QuTiP's own object describes the space."""
    if space is None:
        return None
    sizes = space.as_list()
    if isinstance(space, EnrSpace):
        return {"sizes": sizes, "excitations": int(space.n_excitations)}
    return sizes if Space(sizes) == space else space


def _space(stored: Any) -> Any:
    if isinstance(stored, dict):
        return EnrSpace(stored["sizes"], stored["excitations"])
    return Space(stored) if isinstance(stored, list) else stored


def _stored_channel(channel: Channel) -> dict[str, Any]:
    """The phase of a homodyne current is included in its jump."""
    operand = channel.operand
    return {
        "jump": _stored_matrix(operand.entries),
        "name": operand.name,
        "dims": _stored_space(operand.space),
        "superoperator": operand.is_super,
        "weight": channel.weight,
        "efficiency": channel.efficiency,
        "homodyne": channel.homodyne,
    }


def _channel(stored: dict[str, Any]) -> Channel:
    jump, space = _matrix(stored["jump"]), _space(stored["dims"])
    operand = Operand(jump, stored["name"], space, stored["superoperator"])
    return Channel(operand, stored["weight"], stored["efficiency"], stored["homodyne"])
