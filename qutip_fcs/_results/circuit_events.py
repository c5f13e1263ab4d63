"""The result of `circuit_events`."""

from dataclasses import dataclass, field

from qutip_fcs._support.arrays import Array


@dataclass(frozen=True, eq=False)
class CircuitEvents:
    """How many noise events happen while a circuit runs.

    Attributes
    ----------
    duration : float
        Of the circuit's pulses.
    counts, probabilities : numpy.ndarray
        The number of events, from 0, and the probability of each.
    cumulants, error : numpy.ndarray
        Of that number, with their absolute errors.
    no_event : float
        The probability that none happens.

    Examples
    --------
    >>> import numpy as np, qutip
    >>> from qutip_qip.device import Processor
    >>> processor = Processor(1, t1=2.0)
    >>> processor.add_control(qutip.sigmaz(), label="z")
    >>> processor.set_coeffs({"z": np.ones(1)})
    >>> processor.set_tlist({"z": np.array([0.0, 2.0])})
    >>> round(qutip.fcs.circuit_events(processor, qutip.basis(2, 1)).no_event, 4)
    0.3679
    """

    duration: float
    counts: Array = field(repr=False)
    probabilities: Array = field(repr=False)
    cumulants: Array
    error: Array = field(repr=False)
    no_event: float
