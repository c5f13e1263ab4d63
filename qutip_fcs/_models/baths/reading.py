"""Checks the arguments of a `MasterEquation`, and finds the basis that its baths see."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import qutip
from numpy.polynomial import chebyshev

from qutip_fcs._inputs.coefficients.drives import Drives
from qutip_fcs._inputs.coefficients.varying import array_length, read_varying
from qutip_fcs._inputs.matrices import (
    Entries,
    Operand,
    check_space,
    describe,
    is_matrix,
    qobj_matrix,
    read,
)
from qutip_fcs._inputs.solvers import named_c_ops
from qutip_fcs._inputs.spectra import ENVIRONMENTS, Bath, read_bath
from qutip_fcs._linalg.propagation.dynamics import Dynamics
from qutip_fcs._linalg.propagation.schedule import Schedule
from qutip_fcs._models.driven.period import Repetition
from qutip_fcs._models.hamiltonian import hermitian_part
from qutip_fcs._models.kind_in_time import KindInTime, telling_times
from qutip_fcs._support.errors import ModelError, collected_warnings
from qutip_fcs._support.qutip_settings import core_settings

from .basis import Basis
from .eigenbasis import Eigenbasis
from .floquet import FloquetBasis, Periodic

# A coupling is Hermitian if it is so to this share of its largest entry.
_HERMITIAN = 1e-10
_PAIRS = "`a_ops` must be a non-empty list of (operator, environment or spectrum) pairs, got {}."


class Coupling(NamedTuple):
    operator: Entries | Periodic
    bath: Bath


class Given(NamedTuple):
    basis: Basis
    couplings: list[Coupling]
    c_ops: list[Entries]
    #: H and then each coupling operator; at one time, if they are periodic.
    operators: list[Entries]
    space: Any
    #: What tests that the drive goes on repeating, if there is one.
    repetition: Repetition | None


def _pairs(a_ops: Any) -> list[tuple[Any, Any]]:
    if isinstance(a_ops, str | dict) or is_matrix(a_ops) or not isinstance(a_ops, Iterable):
        raise ModelError(_PAIRS.format(describe(a_ops)))
    pairs = list(a_ops)
    for pair in pairs or [pairs]:
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise ModelError(_PAIRS.format(f"{describe(pair)} in it" if pairs else "[]"))
    # A `HEOMSolver` takes the environment first.
    return [(b, a) if isinstance(a, ENVIRONMENTS) else (a, b) for a, b in pairs]


def _constant(value: Any, name: str, remedy: str) -> Operand:
    try:
        operand = read(value, name)
    except ModelError as error:
        if "must be constant" not in str(error):
            raise
        raise ModelError(
            f"`{name}` must be constant, got one that depends on time. {remedy}"
        ) from None
    if operand.is_super:
        raise ModelError(
            f"`{name}` must be an operator in a `MasterEquation`, got a superoperator. Pass the "
            "Hamiltonian as `H`, and each collapse operator in `c_ops`."
        )
    return operand


def _check_hermitian(operator: Entries, name: str) -> None:
    matrix = operator.matrix()
    if abs(matrix - matrix.conj().T).max() > _HERMITIAN * operator.largest():
        raise ModelError(
            f"`{name}` must be Hermitian for a bosonic bath, which both takes and gives quanta. "
            "Pass `a + a.dag()` in place of `a`. For a lead, use a fermionic environment such as "
            "`WideBandEnvironment`."
        )


def _as_periodic(operator: qutip.QobjEvo, name: str, drives: Drives) -> Periodic:
    """Give each matrix one signal, in place of a product of them."""
    terms, schedule = drives.expanded(operator, name), drives.schedule()
    pieces, degree = len(schedule.edges) - 1, schedule.series.shape[2] - 1
    series = np.zeros((pieces, len(terms), max(len(p) for _, p in terms) * degree + 1))
    errors = np.zeros((pieces, len(terms)))
    for k, (_, product) in enumerate(terms):
        bounds = schedule.bounds[:, list(product)]
        errors[:, k] = (bounds + schedule.errors[:, list(product)]).prod(1) - bounds.prod(1)
        for piece, own in enumerate(schedule.series):
            total = np.ones(1)
            for signal in product:
                total = chebyshev.chebmul(total, own[signal])
            series[piece, k, : len(total)] = total
    matrices = np.array([matrix.toarray() for matrix, _ in terms])
    return Periodic(matrices, Schedule(schedule.edges, series, errors))


class _Driven:
    """The operators of a periodic model: first H, and then those of the baths."""

    def __init__(self, named: list[tuple[Any, str]], period: float, args: Any) -> None:
        times = np.linspace(0, period, max(array_length(*(value for value, _ in named)), 2))
        self.operators, self.parts, drives = [], [], Drives(times)
        for value, name in named:
            self.operators.append(operator := read_varying(value, name, None, args, times))
            self.parts.append(_as_periodic(operator, name, drives))
        dynamics = Dynamics(1, 1, drives.schedule(), (), ())
        whole = KindInTime(dynamics, None, np.asarray, {}, self.operators)
        self.repetition = Repetition(whole, drives.least_periodic(), "period")
        self.times = telling_times(dynamics.schedule).tolist()


def _driven(named: list[tuple[Any, str]], period: float, args: Any) -> _Driven:
    driven = _Driven(named, period, args)
    if (corrected := driven.repetition.true_period()) != period:
        with collected_warnings():
            driven = _Driven(named, corrected, args)
    return driven


def read_arguments(H: Any, a_ops: Any, c_ops: Any, period: float | None, args: Any) -> Given:
    pairs = _pairs(a_ops)
    named = [(H, "H"), *((operator, f"a_ops[{k}]") for k, (operator, _) in enumerate(pairs))]
    baths = [read_bath(b, f"a_ops[{k}]", dict(args or {})) for k, (_, b) in enumerate(pairs)]
    with core_settings(auto_tidyup=False):
        driven = None if period is None else _driven(named, period, args)
        values = [[value] for value, _ in named]
        for k, operator in enumerate(driven.operators if driven else ()):
            at = driven.times[: 1 if operator.isconstant else None] if driven else ()
            raw = is_matrix(named[k][0]) and not hasattr(named[k][0], "dims")
            values[k] = [qobj_matrix(operator(t)) if raw else operator(t) for t in at]
    samples = [
        [_constant(value, name, "For a periodic drive, give its `period`.") for value in own]
        for own, (_, name) in zip(values, named, strict=True)
    ]
    jumps = [
        _constant(c, name, "Put a modulated coupling in `a_ops`.") for c, name in named_c_ops(c_ops)
    ]
    operands = [own[0] for own in samples]
    space = next((op.space for op in operands + jumps if op.space is not None), None)
    for operand in operands + jumps:
        check_space(operand, operands[0].entries.dimension, space, "`H`")
    hamiltonian, *_ = [hermitian_part(h.entries, [], [], "H") for h in samples[0]]
    for own, bath in zip(samples[1:], baths, strict=True):
        for operand in own if len(bath.spectra) == 1 else ():
            _check_hermitian(operand.entries, operand.name)
    constants = [operand.entries for operand in operands[1:]]
    operators: list[Entries | Periodic] = list(constants)
    if driven is None:
        basis: Basis = Eigenbasis.of(hamiltonian)
    else:
        matrices, schedule = driven.parts[0]
        basis = FloquetBasis(Periodic((matrices + matrices.conj().swapaxes(1, 2)) / 2, schedule))
        for k, operator in enumerate(driven.operators[1:]):
            operators[k] = operators[k] if operator.isconstant else driven.parts[k + 1]
    return Given(
        basis,
        list(map(Coupling, operators, baths)),
        [jump.entries for jump in jumps if len(jump.entries.values)],
        [hamiltonian, *constants],
        space,
        driven.repetition if driven else None,
    )
