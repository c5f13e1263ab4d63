"""What is counted: jumps with their weights, or a homodyne signal."""

from collections.abc import Mapping, Sequence
from copy import copy
from numbers import Number
from typing import Any, NamedTuple, TypeAlias, TypeVar, get_args

import numpy as np
import qutip

from qutip_fcs._support.errors import ModelError

from .matrices import Entries, Operand, describe, is_matrix, read
from .process import PiqsProcess, Process
from .types import Operator, Reals, TimeFunction, Weights
from .weights import Functions, is_function, product, read_weights, returns_operator, weight_text
from .weights import real_numbers as real_numbers


class Channel(NamedTuple):
    """One monitored jump, or one process that the model knows by name."""

    #: For a process it has a name and no entries.
    operand: Operand
    weight: float
    efficiency: float
    #: If true, the operand has its phase included, and its quadrature is measured.
    homodyne: bool = False
    process: Process | None = None


def is_jump(item: Any) -> bool:
    """Tell one operator, constant or in a time-dependent form, from a list of several."""
    if not isinstance(item, tuple | list):
        return is_matrix(item) or callable(item) or isinstance(item, Process)
    if len(item) != 2 or not is_matrix(item[0]) or isinstance(item[0], qutip.QobjEvo):
        return False
    operator, coefficient = item
    if isinstance(item, list) and is_function(coefficient):
        return isinstance(operator, qutip.Qobj) or not returns_operator(coefficient)
    is_array = isinstance(coefficient, np.ndarray) and coefficient.ndim == 1
    return is_array or isinstance(coefficient, str)


def _is_pair(item: Any) -> bool:
    """Tell (jump, weight). In a list, as in QuTiP, a function is an amplitude and no weight."""
    if not (isinstance(item, tuple | list) and len(item) == 2):
        return False
    jump, weight = item
    if not (is_jump(jump) or isinstance(jump, list | Current)):
        return False
    if isinstance(item, tuple) and is_function(weight):
        # A function that returns an operator is a second jump.
        is_operator = returns_operator(weight)
        return not (is_function(jump) if is_operator is None else is_operator)
    return isinstance(weight, Number) or (isinstance(weight, np.ndarray) and not weight.ndim)


class Current:
    r"""A current: the jumps that are counted, and what each adds to the count.

    The count is :math:`N(t) = \sum_l \nu_l N_l(t)`, where :math:`N_l` is the number of detected
    jumps of kind :math:`l`. The weights :math:`\nu_l` set its sign and its unit.

    Parameters
    ----------
    jumps : jump, or list of jumps and (jump, weight) pairs
        A jump is a collapse operator, rate included, or its gain superoperator
        ``sprepost(c, c.dag())``. For a rate equation it is a matrix of the counted rates. Another
        `Current` in its place adds all its jumps, so that currents can be summed.
    weights : float, function, or list of them, optional
        One real number for each jump: 1 for particles, a charge, an energy. The default is 1. In
        the finite-time and periodic calls it may be a real function of time, in any style of a
        QuTiP coefficient. A pair must then be a tuple, ``(c, f)``: the list ``[c, f]`` is the jump
        ``f(t) * c``.
    efficiency : float or list of float
        The probability that a jump is detected, from 0 to 1, for all jumps or for each.

    Attributes
    ----------
    jumps : tuple
    weights, efficiency : numpy.ndarray
        One value for each jump.
    functions : tuple
        For each jump, None or the function of time that multiplies its number in `weights`. It is
        empty if no weight depends on time.
    phase : float or None
        The phase of a homodyne current.

    Examples
    --------
    >>> import qutip
    >>> d = qutip.destroy(2)
    >>> c_ops = [0.1**0.5 * d, 0.5**0.5 * d.dag()]
    >>> half = qutip.fcs.Current(c_ops[0], efficiency=0.5)
    >>> round(qutip.fcs.cumulants(d.dag() * d, c_ops, current=half).mean, 6)
    0.041667
    """

    functions: Functions = ()

    def __init__(
        self, jumps: "CurrentLike", weights: Weights | None = None, efficiency: Reals = 1.0
    ) -> None:
        items: Any = (
            [jumps] if is_jump(jumps) or _is_pair(jumps) or isinstance(jumps, Current) else jumps
        )
        if isinstance(items, str) or not isinstance(items, Sequence | np.ndarray) or not len(items):
            raise ModelError(
                "`current` must be a jump, a non-empty list of jumps and (jump, weight) pairs, or "
                f"a `Current`, got {describe(jumps)}."
                + " For the tag of a bath, use `Current.particles` or `Current.heat`."
                * isinstance(jumps, str)
            )
        paired = [_is_pair(item) for item in items]
        if weights is None:
            weights = [item[1] if pair else 1.0 for item, pair in zip(items, paired, strict=True)]
        elif any(paired):
            raise ModelError("Give `weights` or (jump, weight) pairs, not both.")
        self.phase: float | None = None
        self.jumps = tuple(i[0] if pair else i for i, pair in zip(items, paired, strict=True))
        self.weights, self.functions = read_weights(weights, "weights", len(items))
        self.efficiency = real_numbers(efficiency, "efficiency", len(items))
        if not all(0 <= eta <= 1 for eta in self.efficiency.tolist()):
            raise ModelError(f"`efficiency` must be from 0 to 1, got {efficiency!r}.")
        if any(isinstance(jump, Current) for jump in self.jumps):
            self._flatten()

    def _flatten(self) -> None:
        """Put the jumps of each `Current` among `jumps` in its place."""
        parts = [
            jump if isinstance(jump, Current) else Current([(jump, 1.0)]) for jump in self.jumps
        ]
        if len(parts) == 1:
            self.phase = parts[0].phase
        elif any(part.phase is not None for part in parts):
            raise ModelError(
                "A homodyne current must stand alone, got one among `jumps`. For the statistics of "
                "a sum, use `covariance` or `joint_cumulant` on the separate currents."
            )
        sizes = [len(part.jumps) for part in parts]
        outer = zip(functions_of(self), parts, strict=True)
        functions = tuple(product(f, g) for f, part in outer for g in functions_of(part))
        self.functions = functions if any(f is not None for f in functions) else ()
        self.jumps = tuple(jump for part in parts for jump in part.jumps)
        self.weights = self.weights.repeat(sizes) * np.concatenate([p.weights for p in parts])
        own = np.concatenate([part.efficiency for part in parts])
        self.efficiency = self.efficiency.repeat(sizes) * own

    @classmethod
    def homodyne(cls, c: Operator, phase: float = 0.0, efficiency: float = 1.0) -> "Current":
        r"""The signal of a homodyne detector on the collapse operator `c`.

        It is :math:`\sqrt{\eta} \langle c e^{-i\phi} + c^\dagger e^{i\phi} \rangle` plus white
        noise of strength 1, so shot noise is :math:`S(\omega) = 1`.

        Parameters
        ----------
        c : Qobj or matrix
            A collapse operator, rate included.
        phase : float
            The phase :math:`\phi` of the local oscillator.
        efficiency : float
            :math:`\eta`, from 0 to 1.

        Returns
        -------
        Current

        Examples
        --------
        >>> from qutip import fcs
        >>> atom = fcs.gallery.resonance_fluorescence(rabi=0.3)
        >>> quadrature = fcs.Current.homodyne(atom.c_ops[0], phase=1.5708)
        >>> fcs.cumulants(atom, current=quadrature).noise < 1  # squeezed
        True
        """
        if not is_jump(c) or getattr(c, "issuper", False):
            raise ModelError(f"`c` must be one collapse operator, got {describe(c)}.")
        current = cls(c, efficiency=efficiency)
        current.phase = float(real_numbers(phase, "phase", 1)[0])
        return current

    @classmethod
    def particles(cls, tag: object) -> "Current":
        """The particles that leave a bath of a `MasterEquation` or a hierarchy, into the system.

        Those of a bosonic bath are its quanta, which only a `MasterEquation` can count.

        Parameters
        ----------
        tag : tag, or list of tags
            All baths with these tags are counted together.

        Returns
        -------
        Current

        Examples
        --------
        >>> import qutip
        >>> from qutip.solver.heom import HEOMSolver, LorentzianPadeBath
        >>> d = qutip.destroy(2)
        >>> leads = [LorentzianPadeBath(d, 1, 5, mu, 0.5, 3, tag=mu) for mu in (1, -1)]
        >>> level = HEOMSolver(0.3 * d.dag() * d, leads, max_depth=4)
        >>> left = qutip.fcs.Current.particles(1)
        >>> qutip.fcs.cumulants(level, current=left).values.round(3).tolist()
        [0.208, 0.111]
        """
        return cls([Process("particles", tag)])

    @classmethod
    def energy(cls, tag: object) -> "Current":
        """The energy that leaves a bath of a `MasterEquation` or a hierarchy, into the system.

        Parameters
        ----------
        tag : tag, or list of tags
            All baths with these tags are counted together, with any terminators.

        Returns
        -------
        Current

        Examples
        --------
        >>> import qutip
        >>> from qutip.solver.heom import DrudeLorentzPadeBath, HEOMSolver
        >>> baths = [DrudeLorentzPadeBath(qutip.sigmax(), 0.02, 2, T, 3, tag=T) for T in (2, 1)]
        >>> qubit = HEOMSolver(0.5 * qutip.sigmaz(), baths, max_depth=3)
        >>> hot = qutip.fcs.Current.energy(2)
        >>> qutip.fcs.cumulants(qubit, current=hot).values.round(4).tolist()
        [0.0046, 0.0186]
        """
        return cls([Process("energy", tag)])

    @classmethod
    def heat(cls, tag: object) -> "Current":
        """The heat that leaves a bath: its energy, minus μ times its particles.

        Parameters
        ----------
        tag : tag, or list of tags
            All baths with these tags are counted together, each with its own μ.

        Returns
        -------
        Current

        Examples
        --------
        >>> import qutip
        >>> from qutip.solver.heom import HEOMSolver, LorentzianPadeBath
        >>> d = qutip.destroy(2)
        >>> leads = [LorentzianPadeBath(d, 0.2, 3, mu, 2, 2, tag=mu) for mu in (1, -1)]
        >>> level = HEOMSolver(0.3 * d.dag() * d, leads, max_depth=2)
        >>> left = qutip.fcs.Current.heat(1)
        >>> round(qutip.fcs.cumulants(level, current=left, order=1).mean, 4)
        -0.0148
        """
        return cls([Process("heat", tag)])

    @classmethod
    def piqs(cls, process: PiqsProcess, weight: float | TimeFunction = 1.0) -> "Current":
        """The local jumps of a `qutip.piqs.Dicke`, summed over its atoms.

        Parameters
        ----------
        process : {"emission", "pumping", "dephasing"}
            The jumps that the argument of `Dicke` with this name gives.
        weight : float or function
            What each adds to the count.

        Returns
        -------
        Current

        Examples
        --------
        >>> from qutip import fcs, piqs
        >>> atoms = piqs.Dicke(10, emission=1, pumping=3)
        >>> fcs.cumulants(atoms, current=fcs.Current.piqs("emission")).values.round(6).tolist()
        [7.5, 4.6875]
        """
        if not isinstance(process, str) or process not in get_args(PiqsProcess):
            raise ModelError(
                f"`process` must be 'emission', 'pumping' or 'dephasing', got {describe(process)}. "
                "Count a collective jump by its operator, times the root of its rate: "
                "`collective_emission**0.5 * piqs.jspin(N, '-')`."
            )
        weights = weight if callable(weight) else real_numbers(weight, "weight", 1)
        return cls([Process("piqs", process)], weights)

    def __repr__(self) -> str:
        plain = [*self.weights, *self.efficiency, *self.functions] == [1, 1]
        if isinstance(self.jumps[0], Process) and plain:
            return repr(self.jumps[0])
        if self.phase is not None:
            bare = f"Current.homodyne(phase={self.phase:g}, efficiency={self.efficiency[0]:g})"
            weight = weight_text(float(self.weights[0]), functions_of(self)[0])
            return bare if weight == "1.0" else f"Current([({bare}, {weight})])"
        count = len(self.jumps)
        weights = ", ".join(map(weight_text, self.weights.tolist(), functions_of(self)))
        return (
            f"Current({count} jump{'s' * (count > 1)}, weights=[{weights}], "
            f"efficiency={self.efficiency.tolist()})"
        )


#: One jump, a list of jumps, (jump, weight) pairs and currents, or a `Current`.
CurrentLike: TypeAlias = Current | Operator
# Overloads tell one current from a dict by these. With plain types, a jump whose type is unknown,
# as is any `Qobj` to mypy, would fit both, and the result would have no type.
OneCurrent = TypeVar("OneCurrent", bound=CurrentLike)
NamedCurrents = TypeVar("NamedCurrents", bound=Mapping[Any, CurrentLike])
#: Currents that are measured together.
Currents: TypeAlias = Sequence[CurrentLike] | Mapping[Any, CurrentLike]


def as_current(value: Any) -> Current:
    return value if isinstance(value, Current) else Current(value)


def as_currents(value: Any) -> Current | dict[Any, Current]:
    """Read one current, or a dict of them."""
    if not isinstance(value, Mapping):
        return as_current(value)
    if not value:
        raise ModelError("`current` must name at least one current, got an empty dict.")
    return {name: as_current(current) for name, current in value.items()}


def functions_of(current: Current) -> Functions:
    """Return None or a function for each jump, also where no weight depends on time."""
    return current.functions or (None,) * len(current.jumps)


def without_functions(current: Current) -> Current:
    """Return a current with only the numbers of its weights, to check its jumps."""
    plain = copy(current)
    plain.functions = ()
    return plain


def _channel(jump: Any, name: str, weight: float, efficiency: float) -> Channel:
    if not isinstance(jump, Process):
        return Channel(read(jump, name), weight, efficiency)
    nothing = Operand(Entries.of(np.zeros((1, 1))), name, None, None)
    return Channel(nothing, weight, efficiency, process=jump)


def channels(current: Current) -> list[Channel]:
    """Return the channels of a constant current. Every stationary call reads it through this."""
    if current.functions:
        raise ModelError(
            f"The weights of `current` must be numbers in a steady state, got {current!r}. A "
            "weight that depends on time needs `transient_cumulants`, `floquet_cumulants`, or a "
            "`Problem` with a `period`."
        )
    if current.phase is not None:
        if current.weights[0] != 1:
            raise ModelError(
                f"A homodyne current must have no weight in a steady state or a hierarchy, got "
                f"{current.weights[0]:g}. Multiply its cumulant of order n by the weight to the n."
            )
        operand = read(current.jumps[0], "current")
        turned = operand._replace(entries=operand.entries.scaled(np.exp(-1j * current.phase)))
        return [Channel(turned, 1.0, float(current.efficiency[0]), homodyne=True)]
    single = len(current.jumps) == 1
    return [
        _channel(jump, "current" if single else f"current[{k}]", float(w), float(eta))
        for k, (jump, w, eta) in enumerate(
            zip(current.jumps, current.weights, current.efficiency, strict=True)
        )
    ]
