"""What is counted: jumps with their weights, or a homodyne signal."""

import math
from collections.abc import Mapping, Sequence
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import qutip

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

from .matrices import Operand, describe, is_matrix, numeric_array, read


class Channel(NamedTuple):
    """One monitored jump."""

    operand: Operand
    weight: float
    efficiency: float
    #: If true, the operand has its phase included, and its quadrature is measured.
    homodyne: bool = False


def real_numbers(value: Any, name: str, count: int) -> Array:
    """Read one finite real number for all of `count` jumps, or one for each."""
    numbers = value if isinstance(value, list) else [value] * count
    # Plain numbers are the usual case, and NumPy's checks would show in a small model's time.
    if len(numbers) == count and all(isinstance(x, float) and math.isfinite(x) for x in numbers):
        return np.array(numbers)
    array = numeric_array(value)
    if array is None or array.ndim > 1 or not np.isfinite(array).all() or array.imag.any():
        raise ModelError(f"`{name}` must be real and finite, got {value!r}.")
    if array.ndim and len(array) != count:
        raise ModelError(f"`{name}` must have one value for each of {count} jumps, got {value!r}.")
    return np.asarray(array.real + np.zeros(count))


def is_jump(item: Any) -> bool:
    """Tell one operator, constant or in a time-dependent form, from a list of several."""
    if not isinstance(item, tuple | list):
        return is_matrix(item) or callable(item)
    if len(item) != 2 or not isinstance(item[0], qutip.Qobj):
        return False
    coefficient = item[1]
    is_array = isinstance(coefficient, np.ndarray) and coefficient.ndim == 1
    return (
        is_array
        or isinstance(coefficient, str)
        or (callable(coefficient) and not is_matrix(coefficient))
    )


def _is_pair(item: Any) -> bool:
    return (
        isinstance(item, tuple | list)
        and len(item) == 2
        and (is_jump(item[0]) or isinstance(item[0], list))
        and (isinstance(item[1], Number) or (isinstance(item[1], np.ndarray) and not item[1].ndim))
    )


class Current:
    r"""A current: the jumps that are counted, and what each adds to the count.

    The count is :math:`N(t) = \sum_l \nu_l N_l(t)`, where :math:`N_l` is the number of detected
    jumps of kind :math:`l`. The weights :math:`\nu_l` set its sign and its unit.

    Parameters
    ----------
    jumps : jump, or list of jumps and (jump, weight) pairs
        A jump is a collapse operator, rate included, or its gain superoperator
        ``sprepost(c, c.dag())``. For a rate equation it is a matrix of the counted rates.
    weights : float or list of float, optional
        One real number for each jump: 1 for particles, a charge, an energy. The default is 1.
    efficiency : float or list of float
        The probability that a jump is detected, from 0 to 1, for all jumps or for each.

    Attributes
    ----------
    jumps : tuple
    weights, efficiency : numpy.ndarray
        One value for each jump.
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

    def __init__(self, jumps: Any, weights: Any = None, efficiency: Any = 1.0) -> None:
        items = [jumps] if is_jump(jumps) or _is_pair(jumps) else jumps
        if isinstance(items, str) or not isinstance(items, Sequence | np.ndarray) or not len(items):
            raise ModelError(
                "`current` must be a jump, a non-empty list of jumps and (jump, weight) pairs, or "
                f"a `Current`, got {describe(jumps)}."
            )
        paired = [_is_pair(item) for item in items]
        if weights is None:
            weights = [item[1] if pair else 1.0 for item, pair in zip(items, paired, strict=True)]
        elif any(paired):
            raise ModelError("Give `weights` or (jump, weight) pairs, not both.")
        self.phase: float | None = None
        self.jumps = tuple(i[0] if pair else i for i, pair in zip(items, paired, strict=True))
        self.weights = real_numbers(weights, "weights", len(items))
        self.efficiency = real_numbers(efficiency, "efficiency", len(items))
        if not all(0 <= eta <= 1 for eta in self.efficiency.tolist()):
            raise ModelError(f"`efficiency` must be from 0 to 1, got {efficiency!r}.")

    @classmethod
    def homodyne(cls, c: Any, phase: float = 0.0, efficiency: float = 1.0) -> "Current":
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

    def __repr__(self) -> str:
        if self.phase is not None:
            return f"Current.homodyne(phase={self.phase:g}, efficiency={self.efficiency[0]:g})"
        count = len(self.jumps)
        return (
            f"Current({count} jump{'s' * (count > 1)}, weights={self.weights.tolist()}, "
            f"efficiency={self.efficiency.tolist()})"
        )


def as_current(value: Any) -> Current:
    return value if isinstance(value, Current) else Current(value)


def as_currents(value: Any) -> Current | dict[Any, Current]:
    """Read one current, or a dict of them."""
    if not isinstance(value, Mapping):
        return as_current(value)
    if not value:
        raise ModelError("`current` must name at least one current, got an empty dict.")
    return {name: as_current(current) for name, current in value.items()}


def channels(current: Current) -> list[Channel]:
    if current.phase is not None:
        operand = read(current.jumps[0], "current")
        turned = operand._replace(entries=operand.entries.scaled(np.exp(-1j * current.phase)))
        return [Channel(turned, 1.0, float(current.efficiency[0]), homodyne=True)]
    single = len(current.jumps) == 1
    return [
        Channel(read(jump, "current" if single else f"current[{k}]"), float(w), float(eta))
        for k, (jump, w, eta) in enumerate(
            zip(current.jumps, current.weights, current.efficiency, strict=True)
        )
    ]
