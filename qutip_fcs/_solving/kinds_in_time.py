"""Brings rate matrices and prepared solvers to the finite-time and periodic calls."""

from collections.abc import Sequence
from typing import Any

import qutip
import scipy.sparse as sp
from qutip.core.dimensions import Dimensions, SuperSpace

from qutip_fcs._inputs.coefficients.drives import Drives
from qutip_fcs._inputs.current import Channel, Current
from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._inputs.solvers import is_hierarchy, refuse_c_ops, refuse_tensor_pair
from qutip_fcs._inputs.stored_forms import restored_matrix
from qutip_fcs._linalg.operators.operator import Matrix
from qutip_fcs._linalg.propagation.dynamics import Detector, Dynamics, Term
from qutip_fcs._models.baths.master_equation import MasterEquation
from qutip_fcs._models.dicke.model import DickeModel
from qutip_fcs._models.driven_rates.model import DrivenRates
from qutip_fcs._models.driven_rates.reading import is_rate_matrix
from qutip_fcs._models.general.vectors import VectorModel
from qutip_fcs._models.hierarchy.model import HierarchyModel
from qutip_fcs._models.kind_in_time import (
    KindInTime,
    narrow_indices,
    timed_groups,
    weight_operators,
)
from qutip_fcs._models.lindblad.model import LindbladModel
from qutip_fcs._models.liouvillian import LiouvillianModel
from qutip_fcs._models.protocol import Model
from qutip_fcs._models.rates import RateModel
from qutip_fcs._models.system import read_model
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError

from .prepared import Prepared
from .stored import Inputs


def inputs_of(system: Any) -> Inputs | None:
    """Return what an `FCSSolver` was made from; None for any other system."""
    inputs = getattr(system, "_inputs", None)
    return inputs if isinstance(inputs, Inputs) else None


def _qobj(matrix: Entries, space: Any) -> qutip.Qobj:
    dims = None if space is None else Dimensions(space, space)
    return qutip.Qobj(sp.csr_matrix(matrix.sparse()), dims=dims)


def _operators(model: Model) -> tuple[Any, Any]:
    """Return a model as the user could have given it, or the model itself if there is no way."""
    if isinstance(model, DickeModel):
        from qutip import piqs

        stored = model.stored()
        hamiltonian = _qobj(restored_matrix(stored["hamiltonian"]), None)
        return piqs.Dicke(stored["atoms"], hamiltonian, **stored["rates"]), None
    if isinstance(model, LindbladModel):
        return _qobj(model.hamiltonian, model.space), [_qobj(c, model.space) for c in model.c_ops]
    if isinstance(model, LiouvillianModel) and not isinstance(model, VectorModel):
        space = model.space or qutip.qeye(model.dimension)._dims[0]
        return _qobj(model.liouvillian, SuperSpace(Dimensions(space, space))), None
    return model, None


def _own_current(channels: list[Channel]) -> Current:
    """Undo `channels`."""

    def jump(channel: Channel) -> Any:
        entries, _, space, is_super = channel.operand
        if space is None:
            return channel.process or entries.sparse()
        return _qobj(entries, SuperSpace(Dimensions(space, space)) if is_super else space)

    if channels[0].homodyne:
        return Current.homodyne(jump(channels[0]), efficiency=channels[0].efficiency)
    pairs = [(jump(channel), channel.weight) for channel in channels]
    return Current(pairs, efficiency=[channel.efficiency for channel in channels])


def solver_parts(system: Any, c_ops: Any, current: Any, rho0: Any) -> tuple[Any, Any, Any, Any]:
    """Return the same four, with a `MasterEquation` or an `FCSSolver` replaced by its parts."""
    if isinstance(system, MasterEquation):
        return read_model(system, c_ops), None, current, rho0
    refuse_tensor_pair(system)
    if (inputs := inputs_of(system)) is None:
        return system, c_ops, current, rho0
    refuse_c_ops(system, c_ops)
    if current is None and isinstance(inputs.current, dict):
        current = {name: _own_current(one) for name, one in inputs.current.items()}
    elif current is None and isinstance(inputs.current, list):
        current = _own_current(inputs.current)
    if rho0 is None and "rho0" in inputs.states:
        rho0 = inputs.model.write_state(inputs.states["rho0"])
    return *_operators(inputs.model), current, rho0


def refuse_hierarchy(system: Any) -> None:
    if is_hierarchy(system) or isinstance(system, HierarchyModel):
        raise ModelError(
            "`system` must not be a HEOMSolver with a period, where there is no estimate of what "
            "its truncations cost. Use `transient_cumulants`: its slope over whole periods, at "
            "late times, is the rate of a periodic drive."
        )


def is_other_kind(system: Any, c_ops: Any, args: Any, times: Array) -> bool:
    """Tell whether a system from `solver_parts` is no Lindblad model."""
    if isinstance(system, Model):
        return True
    has_c_ops = c_ops is not None and not (isinstance(c_ops, list | tuple) and not c_ops)
    return not has_c_ops and is_rate_matrix(system, args, times)


def read_other_kind(
    system: Any,
    rho0: Any,
    currents: Sequence[Current],
    args: Any,
    times: Array,
    drives: Drives,
    *,
    together: bool = False,
) -> KindInTime:
    """Return the dynamics of such a system, on the unknowns that `rho0` reaches if it is given."""
    if isinstance(system, VectorModel):
        return _of_generator(system, rho0, currents, args, drives, together)
    rates = system.rates.sparse() if isinstance(system, RateModel) else system
    return DrivenRates(rates, args, times, drives).built(rho0, currents, together=together)


def _of_generator(
    model: VectorModel,
    rho0: Any,
    currents: Sequence[Current],
    args: Any,
    drives: Drives,
    together: bool,
) -> KindInTime:
    """A basis that hides positivity shows a wrong jump only in a steady state, so one is found."""
    groups = timed_groups(model, currents, drives, args, together=together)
    prepared, counted = Prepared(model, "auto", None, None, rho0), [group for group, _ in groups]
    prepared.build(counted)
    detectors = tuple(
        Detector((Term(Matrix(narrow_indices(jump.matrix()))),), weights, group.efficiency)
        for jump, (group, weights) in zip(prepared.jumps(counted), groups, strict=True)
    )
    generator, start = prepared.generator, prepared.given_states().get("rho0")
    layout, terms = generator.layout, (Term(Matrix(narrow_indices(generator.matrix()))),)
    dynamics = Dynamics(
        layout.size,
        layout.populations,
        drives.schedule(),
        terms,
        detectors,
        uncertainty=max(generator.uncertainty, EPS),
    )
    stats = {
        "hilbert dimension": model.dimension,
        "dimension": model.unknowns,
        "sector": model.sector_unknowns(layout),
    }
    return KindInTime(
        dynamics,
        None if start is None else layout.pack(start),
        lambda x: model.write_state(layout.unpack(x)),
        stats,
        weight_operators(currents, args, dynamics.schedule.span[0]),
    )
