"""The result of `truncation`."""

from dataclasses import dataclass, field

from qutip_fcs._support.arrays import Array


@dataclass(frozen=True)
class ModeTruncation:
    r"""How far one bosonic mode reaches towards its cutoff.

    Attributes
    ----------
    mode : int
        Its position among the tensor factors.
    cutoff : int
        The highest Fock state kept, :math:`N`.
    tail : float
        :math:`p_{N-1} + p_N`.
    occupation : float
        :math:`\langle n \rangle`.
    fraction : float
        :math:`\langle n \rangle / N`.
    populations : numpy.ndarray
        The Fock distribution :math:`p_n`.

    Examples
    --------
    >>> from qutip import fcs
    >>> (cavity,) = fcs.truncation(fcs.gallery.jaynes_cummings(30, drive=0.3))
    >>> cavity.mode, cavity.cutoff
    (0, 30)
    """

    mode: int
    cutoff: int
    tail: float
    occupation: float
    fraction: float
    populations: Array = field(repr=False, compare=False)
