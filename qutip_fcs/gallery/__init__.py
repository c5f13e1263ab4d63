"""Standard open quantum systems, each with a current to count.

Each model is a function, returning a :class:`~qutip_fcs.Problem` with a Hamiltonian, its collapse
operators and a current, or a dict of named currents. The models share these conventions:

- ħ = 1, and all frequencies and rates are in one unit of the caller's choice.
- The size comes first. ``cutoff`` is the highest Fock state kept, ``levels`` the number of Fock
  states of each mode, and ``spins`` the number of spins 1/2.
- The ``detuning`` of a drive is its frequency minus that of the system.
- A rate ``kappa`` multiplies the dissipator as it stands, so a population decays at ``kappa``.
- Spins are in QuTiP's basis, where state 0 is the excited one.
- A collapse operator whose rate is zero keeps its place in ``c_ops``.

"The paper" is the description of QuantumFCS.jl by Aaron Daniel and Marcelo Janovitch.

Examples
--------
>>> from qutip import fcs
>>> print(f"{fcs.cumulants(fcs.gallery.quantum_dot()).fano:.4f}")
0.7222
"""

from ._atoms import dicke, jaynes_cummings, laser, resonance_fluorescence
from ._chains import ising_chain, xxz_chain
from ._cutoffs import jaynes_cummings_cutoff
from ._dots import double_dot, quantum_dot
from ._engines import dense_engine, heat_engine, linear_engine
from ._resonators import cat_qubit, kerr_resonator, optomechanics, two_photon_loss

__all__ = [
    "cat_qubit",
    "dense_engine",
    "dicke",
    "double_dot",
    "heat_engine",
    "ising_chain",
    "jaynes_cummings",
    "jaynes_cummings_cutoff",
    "kerr_resonator",
    "laser",
    "linear_engine",
    "optomechanics",
    "quantum_dot",
    "resonance_fluorescence",
    "two_photon_loss",
    "xxz_chain",
]
