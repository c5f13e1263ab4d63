"""A Lindblad model that may depend on time, in any form that `mesolve` takes."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import qutip
import scipy.sparse as sp
from qutip.core.dimensions import Space

from qutip_fcs._inputs.coefficients.drives import Drives, Named
from qutip_fcs._inputs.coefficients.varying import is_raw, read_varying
from qutip_fcs._inputs.current import Channel, is_jump
from qutip_fcs._inputs.jumps.containment import is_superoperator
from qutip_fcs._inputs.matrices import Entries, describe, read, read_state
from qutip_fcs._inputs.weights import is_function
from qutip_fcs._models.hamiltonian import hermitian_part
from qutip_fcs._models.liouvillian import LiouvillianModel
from qutip_fcs._models.protocol import Model
from qutip_fcs._models.system import assembled, read_model
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError, ModelWarning, collected_warnings, warn
from qutip_fcs._support.qutip_settings import core_settings

from . import maps
from .maps import Map, Parts

#: QuTiP merges terms that are equal to within its tolerances, whatever their units.
EXACT = {"atol": 0.0, "rtol": 1e-12}
# An initial state may be this far from Hermitian, and this negative: one from `mesolve` is.
_NOT_HERMITIAN, _NEGATIVE = 1e-9, 1e-7
# A Liouvillian holds a jump at just its rate if their ratio is within this of 1.
_SAME_RATE = 1e-6


def read_initial_state(rho0: Any, dimension: int, space: Any) -> Any:
    raw = space is None or (space.as_list() == [dimension] and not hasattr(space, "idx2state"))
    matrix = read_state(rho0, "rho0", dimension, None if raw else space)
    # A state of a large space often occupies few of its basis states.
    occupied = np.union1d(*matrix.nonzero())
    block = matrix[occupied][:, occupied]
    block = block.toarray() if sp.issparse(block) else block
    least = np.linalg.eigvalsh(block).min()
    if abs(block - block.conj().T).max() > _NOT_HERMITIAN or least < -_NEGATIVE:
        raise ModelError(
            f"`rho0` must be a ket, or a Hermitian matrix with no negative eigenvalue, got "
            f"{describe(rho0)} whose least eigenvalue is {least:.2g}."
        )
    return matrix


def _space_of(operator: qutip.QobjEvo) -> Any:
    return operator._dims[0].oper[0] if operator.issuper else operator._dims[0]


class DrivenModel:
    """Operators over the span of `times`, which is also the grid of bare arrays of coefficients.

    Read and use it with QuTiP's tidy-up off, as QuTiP builds some terms only on evaluating them.
    """

    def __init__(self, H: Any, c_ops: Any, args: Any, times: Array) -> None:
        self.args, self.times, self.space = args, times, None
        self._read: dict[int, tuple[Any, qutip.QobjEvo]] = {}
        c_ops = [] if c_ops is None else [c_ops] if self._is_one_jump(c_ops) else c_ops
        if not isinstance(c_ops, list | tuple):
            raise ModelError(
                f"`c_ops` must be a list of collapse operators, got {describe(c_ops)}."
            )
        self._given_c_ops = list(c_ops)
        named = [(c, f"c_ops[{k}]") for k, c in enumerate(c_ops)]
        first = [(H, "H")] * (H is not None or not named) + named
        self.space = _space_of(self.read(*next((p for p in first if not is_raw(p[0])), first[0])))
        if is_raw(H) and not named and math.isqrt(self.space.size) ** 2 == self.space.size:
            self.space, self._read = Space(math.isqrt(self.space.size)), {}
        self.dimension = int(self.space.size)
        self.system = self.read(qutip.qzero(self.space) if H is None else H, "H")
        self.c_ops = [self.read(*pair) for pair in named]
        self.operators = [(self.system, "H"), *zip(self.c_ops, (n for _, n in named), strict=True)]
        self.is_constant = all(operator.isconstant for operator, _ in self.operators)
        self.is_lindblad = not any(operator.issuper for operator, _ in self.operators)

    def read(self, value: Any, name: str) -> qutip.QobjEvo:
        """Read an operator. The same object gives the same result."""
        if id(value) not in self._read:
            with core_settings(**EXACT):
                found = read_varying(value, name, self.space, self.args, self.times)
            self._read[id(value)] = value, found
        return self._read[id(value)][1]

    def _is_one_jump(self, value: Any) -> bool:
        """[A, f] is two operators if f returns one."""
        if isinstance(value, list) and is_jump(value) and is_function(value[1]):
            with suppress(ModelError):
                self.read(value[1], "c_ops")
                return False
        return is_jump(value)

    def as_given(self, current: Any) -> Any:
        """In list format, [A, [B, f]] is one operator if `c_ops` says so, and else two jumps."""
        if any(current is c for c in self._given_c_ops):
            return [(current, 1.0)]
        is_two = is_jump(current) and not self._is_one_jump(current)
        return [(jump, 1.0) for jump in current] if is_two else current

    def frozen(self, t: float) -> Model:
        """Return the constant model with the operators of time t, which checks them."""
        H, *c_ops = (operator(t) for operator, _ in self.operators)
        if self.is_lindblad:
            # The dissipation may be off at this time. The identity does nothing, and keeps the
            # model from being refused for that.
            spare = [qutip.qeye(self.space)] * (bool(c_ops) and not self.is_constant)
            is_off = spare and not any(len(read(c, "c_ops").entries.values) for c in c_ops)
            return read_model(H, c_ops + spare if is_off else c_ops)
        operands = [read(q, name) for q, (_, name) in zip([H, *c_ops], self.operators, strict=True)]
        kinds = [is_superoperator(operand, self.dimension, self.space) for operand in operands]
        ready = [o.entries for o, is_super in zip(operands, kinds, strict=True) if is_super]
        jumps = [
            o.entries for o, is_super in zip(operands[1:], kinds[1:], strict=True) if not is_super
        ]
        zero = Entries.of(sp.csr_array((self.dimension,) * 2))
        hamiltonian = zero if kinds[0] else hermitian_part(operands[0].entries, jumps, ready, "H")
        total = assembled(hamiltonian, jumps, ready) if c_ops else ready[0]
        if kinds[0]:
            self._warn_if_held_twice(ready[0], [o for o in operands[1:] if not o.is_super])
        return LiouvillianModel(
            total, self.dimension, self.space, may_be_closed=not self.is_constant
        )

    def _warn_if_held_twice(self, liouvillian: Entries, c_ops: list[Any]) -> None:
        for c in c_ops:
            share = 0.0
            with suppress(ModelError), collected_warnings():
                alone = LiouvillianModel(liouvillian, self.dimension, self.space)
                share = alone.largest_share([Channel(c, 1.0, 1.0)])
            if abs(share - 1) < _SAME_RATE:
                warn(
                    f"The Liouvillian `H` already holds the jump `{c.name}`, so that acts twice, "
                    "as in `mesolve`. Leave out `c_ops`, or pass the Hamiltonian with them.",
                    ModelWarning,
                )

    def read_matrix(self, value: Any, name: str, *, unit: bool = True) -> Any:
        return read_state(value, name, self.dimension, self.space, unit=unit)

    def initial_state(self, rho0: Any) -> Entries:
        return Entries.of(read_initial_state(rho0, self.dimension, self.space))

    def named(self) -> list[Named]:
        c_ops = (Named(c, name, not c.issuper) for c, name in self.operators[1:])
        return [Named(self.system, "H"), *c_ops]

    def parts(self, drives: Drives) -> tuple[Parts, list[Parts]]:
        """Return the system and the collapse operators, as matrices times signals."""
        system, *c_ops = (drives.entries(*named) for named in self.named())
        return system, list(c_ops)

    def maps(self, system: Parts, c_ops: list[Parts]) -> list[Map]:
        found = maps.given(system) if self.system.issuper else maps.commutator(system)
        for k, parts in enumerate(c_ops):
            is_super = not self.is_lindblad and self.c_ops[k].issuper
            found += maps.given(parts) if is_super else maps.gain(parts, dissipates=True)
        return maps.merged(found)
