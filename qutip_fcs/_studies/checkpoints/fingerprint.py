"""Tells one model, or one observable, from another.

A signature survives a change of machine, but misses a change of 1e-12 of an operator's size. A hash
misses nothing, but changes with rounding. Checkpoints store both, so their definitions are part of
the file format.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from qutip_fcs._inputs.matrices import Entries, is_matrix, read
from qutip_fcs._models.counted import Counted
from qutip_fcs._models.driven.model import DrivenModel
from qutip_fcs._models.protocol import Model

from .driven_identity import Identity, identity_of
from .encoding import encode
from .function_hash import function_hash

# They scatter the places of the entries over the phases. Any would do, but files depend on these.
_ROW_FACTOR, _COLUMN_FACTOR, _MODULUS = 40503, 30011, 65521
# Another machine rounds a signature differently by less than this share of its size.
_ROUNDING = 1e-12


def _signature(matrices: Sequence[Entries], scale: float = 1.0) -> list[float]:
    """Return a size, and a sum of the entries with phases that depend on their places."""
    size, total = 0.0, 0j
    for *index, values, dimension in matrices:
        rows, columns = np.array(index, np.int64)
        place = rows * _ROW_FACTOR + columns * _COLUMN_FACTOR + rows * columns % _MODULUS
        place = (place + dimension) % _MODULUS
        size += float(abs(values).sum())
        total += complex((values * np.exp(1j * place)).sum())
    return [abs(scale) * size, scale * total.real, scale * total.imag]


def _hash(matrices: Sequence[Entries], facts: Any) -> str:
    sizes = [(int(matrix.dimension), len(matrix.values)) for matrix in matrices]
    digest = hashlib.blake2b(repr((facts, sizes)).encode(), digest_size=8)
    for matrix in matrices:
        for array, dtype in zip(matrix[:3], ("<i8", "<i8", "<c16"), strict=True):
            digest.update(np.ascontiguousarray(array, dtype).data)
    return digest.hexdigest()


def _currents(checked: Any) -> list[list[Counted]]:
    return list(checked.values()) if isinstance(checked, dict) else [checked]


def model_identity(model: Model | DrivenModel, checked: Any, rho0: Any) -> Identity:
    if isinstance(model, DrivenModel):
        found = identity_of(model, checked)
    else:
        found = Identity(list(model.matrices()), checked, [])
    if rho0 is not None:
        found.matrices.append(Entries.of(model.read_matrix(rho0, "rho0")))
    return found


def model_signature(identity: Identity) -> list[list[float]]:
    signatures = [_signature([matrix]) for matrix in identity.matrices]
    for current in _currents(identity.checked):
        for group in current:
            # A jump's phase means nothing, and may be arbitrary if it came as a superoperator.
            jumps = group.jumps
            if not group.homodyne:
                jumps = [jump._replace(values=abs(jump.values)) for jump in jumps]
            signatures += [_signature(jumps, group.weight), [group.efficiency, 0.0, 0.0]]
    return signatures


def model_hash(identity: Identity, space: Any) -> str:
    matrices, checked, pulses = identity
    currents = _currents(checked)
    jumps = [jump for current in currents for group in current for jump in group.jumps]
    counting = [
        [(len(g.jumps), float(g.weight), float(g.efficiency), bool(g.homodyne)) for g in current]
        for current in currents
    ]
    dims = None if space is None else np.ravel(space.as_list()).tolist()
    names = encode(list(checked)) if isinstance(checked, dict) else None
    return _hash([*matrices, *jumps], (dims, names, counting, *pulses))


def observable_fingerprint(observable: Any, name: Any) -> dict[str, Any]:
    """Return the hash of an observable, and its signature if it is an operator."""
    if not is_matrix(observable):
        return {"hash": function_hash(observable), "signature": None}
    entries = read(observable, f"e_ops[{name!r}]").entries
    return {"hash": f"operator:{_hash([entries], None)}", "signature": [_signature([entries])]}


def same_signature(a: list[list[float]], b: list[list[float]]) -> bool:
    """Compare the operators in any order, as that of `c_ops` does not matter."""
    if len(a) != len(b):
        return False
    # Irrational weights, so that only equal rows come close in this order.
    first, second = (np.array(x)[np.argsort(np.dot(x, [1, 2**0.5, 3**0.5]))] for x in (a, b))
    return bool((abs(first - second) <= _ROUNDING * first[:, :1]).all())
