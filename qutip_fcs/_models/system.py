"""Recognises which kind of model the arguments `system` and `c_ops` describe."""

import math
from typing import Any

import scipy.sparse as sp

from qutip_fcs._inputs.jumps.containment import is_superoperator
from qutip_fcs._inputs.matrices import Entries, Operand, read
from qutip_fcs._inputs.solvers import is_dicke, is_hierarchy, named_c_ops, refuse_c_ops, unwrapped
from qutip_fcs._support.errors import ModelError

from .baths.master_equation import MasterEquation
from .dicke.model import DickeModel
from .hamiltonian import hermitian_part
from .hierarchy.model import HierarchyModel
from .lindblad.model import LindbladModel
from .lindblad.sandwich import decay_operator
from .liouvillian import LiouvillianModel, gain, one_sided
from .protocol import Model

_NO_DISSIPATION = (
    "`c_ops` must hold at least one non-zero collapse operator: with no dissipation there are no "
    "jumps to count and no single steady state. Got {}."
)


def assembled(hamiltonian: Entries, jumps: list[Entries], dissipators: list[Entries]) -> Entries:
    drift = -1j * hamiltonian.sparse()
    if jumps:
        drift = drift - 0.5 * sp.csr_array(decay_operator(jumps))
    parts = [*map(gain, jumps), *(dissipator.sparse() for dissipator in dissipators)]
    return Entries.of(sum(parts, one_sided(drift)))


def read_model(system: Any, c_ops: Any) -> Model:
    """Check a constant model of any kind."""
    if isinstance(system, MasterEquation):
        refuse_c_ops(system, c_ops)
        return system._model
    if is_hierarchy(system) or is_dicke(system):
        refuse_c_ops(system, c_ops)
        return HierarchyModel.of(system) if is_hierarchy(system) else DickeModel.of(system)
    return _read_operators(*unwrapped(system, c_ops))


def _read_operators(system: Any, c_ops: Any) -> Model:
    """Check a Hamiltonian with collapse operators, or a Liouvillian."""
    operators = [read(*named) for named in named_c_ops(c_ops)]
    if system is None and operators:
        size = min(
            math.isqrt(op.entries.dimension) if op.is_super else op.entries.dimension
            for op in operators
        )
        first = Operand(Entries.of(sp.csr_array((size, size))), "system", None, False)
    else:
        first = read(system, "system")
    size = first.entries.dimension
    root = math.isqrt(size)
    could_be_super = first.is_super is None and size > 1 and root**2 == size

    if not operators:
        if first.is_super or could_be_super:
            return LiouvillianModel(first.entries, root, first.space)
        raise ModelError(_NO_DISSIPATION.format("a Hamiltonian alone"))
    if first.is_super or (could_be_super and operators[0].entries.dimension == root):
        raise ModelError(
            "`c_ops` must be left out when `system` is a Liouvillian, which already contains them: "
            "they would count twice. Pass L alone, or H with `c_ops`. (If `system` is meant to be "
            "a Hamiltonian, its shape does not match.)"
        )

    space = next((op.space for op in (first, *operators) if op.space is not None), None)
    jumps: list[Entries] = []
    dissipators: list[Entries] = []
    for operand in operators:
        kind = dissipators if is_superoperator(operand, size, space) else jumps
        if len(operand.entries.values):
            kind.append(operand.entries)
    if not jumps and not dissipators:
        raise ModelError(_NO_DISSIPATION.format("only zeros"))
    hamiltonian = hermitian_part(first.entries, jumps, dissipators)
    if dissipators:
        return LiouvillianModel(assembled(hamiltonian, jumps, dissipators), size, space)
    return LindbladModel(hamiltonian, jumps, space)
