"""Matrices, spaces and channels as Python's own types and NumPy arrays, for pickled solvers."""

from typing import Any

import numpy as np
from qutip.core.dimensions import Space
from qutip.core.energy_restricted import EnrSpace

from .current import Channel
from .matrices import Entries, Operand
from .process import Process


def stored_matrix(matrix: Entries) -> dict[str, Any]:
    rows, columns, values, size = matrix
    return {"rows": rows, "columns": columns, "values": values, "size": int(size)}


def restored_matrix(stored: dict[str, Any]) -> Entries:
    # Out-of-band pickling gives read-only arrays, for which the kernels would compile again.
    arrays = (np.require(stored[key], None, ["C", "W"]) for key in ("rows", "columns", "values"))
    rows, columns, values = arrays
    return Entries(rows, columns, values, stored["size"])


def stored_space(space: Any) -> Any:
    """Return plain numbers, unless nothing but QuTiP's own object describes the space."""
    if space is None:
        return None
    sizes = space.as_list()
    if isinstance(space, EnrSpace):
        return {"sizes": sizes, "excitations": int(space.n_excitations)}
    return sizes if Space(sizes) == space else space


def restored_space(stored: Any) -> Any:
    if isinstance(stored, dict):
        return EnrSpace(stored["sizes"], stored["excitations"])
    return Space(stored) if isinstance(stored, list) else stored


def stored_channel(channel: Channel) -> dict[str, Any]:
    """The phase of a homodyne current is included in its jump."""
    operand, process = channel.operand, channel.process
    return {
        "jump": stored_matrix(operand.entries),
        "name": operand.name,
        "dims": stored_space(operand.space),
        "superoperator": operand.is_super,
        "weight": channel.weight,
        "efficiency": channel.efficiency,
        "homodyne": channel.homodyne,
        "process": process and (process.quantity, process.label),
    }


def restored_channel(stored: dict[str, Any]) -> Channel:
    jump, space = restored_matrix(stored["jump"]), restored_space(stored["dims"])
    operand = Operand(jump, stored["name"], space, stored["superoperator"])
    process = Process(*stored["process"]) if stored.get("process") else None
    return Channel(operand, stored["weight"], stored["efficiency"], stored["homodyne"], process)
