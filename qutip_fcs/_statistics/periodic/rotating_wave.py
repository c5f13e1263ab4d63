"""A preconditioner for weak drives: each unknown turns with the harmonic nearest to its frequency.

What is left is a constant generator G, as in the rotating-wave approximation, and P is exp(G T).
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from qutip_fcs._linalg.operators.operator import complex_basis
from qutip_fcs._linalg.propagation.dynamics import Dynamics
from qutip_fcs._linalg.propagation.radau import radau
from qutip_fcs._linalg.solvers.gmres import Map
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array

from .mesh import Mesh
from .sampled import products

# Higher harmonics of the drive are left out.
_HARMONICS = 32
# 1 / (e^z - 1) is about 1 / z less this: a half for a slow mode, and 1 for one that decays at once.
_OFFSET = 0.75
# This share of the largest entry is added to every decay rate, so that G has an inverse.
_SHIFT = 1e-13
# The factors drop entries below the first share, and have at most so many times the entries of G.
_DROPPED, _FILL = 1e-10, 40


def _spectra(dynamics: Dynamics) -> Array:
    """Return the integral of each coefficient times exp(-i m ω t), as [m + `_HARMONICS`, term]."""
    schedule, rule = dynamics.schedule, radau(12)
    start, end = schedule.span
    shares = np.diff(schedule.edges) / (end - start)
    mesh = Mesh.even(schedule, np.ceil(shares * _HARMONICS + schedule.degrees / 8).astype(int))
    harmonics = np.arange(-_HARMONICS, _HARMONICS + 1)
    phases = 2 * np.pi * (mesh.times(rule.nodes).ravel() - start) / (end - start)
    values = products(dynamics.terms, mesh.signals(rule.nodes))
    values = (values * np.outer(mesh.durations, rule.weights)[..., None]).reshape(len(phases), -1)
    found = np.array([np.exp(-1j * m * phases) @ values for m in harmonics])
    found[:, [not term.signals for term in dynamics.terms]] = (end - start) * (harmonics == 0)[
        :, None
    ]
    return found


def rotating_wave_inverse(dynamics: Dynamics) -> Map | None:
    """Return an approximate inverse of P - 1, or None if the matrices are too large."""
    if dynamics.matrix_free or not dynamics.terms:
        return None
    size, spectra = dynamics.size, _spectra(dynamics)
    there, back = complex_basis(size, dynamics.populations if dynamics.coherences else size)
    matrices = [sp.coo_array(there @ term.operator.matrix() @ back) for term in dynamics.terms]
    angles = spectra[_HARMONICS].real @ np.array([m.diagonal().imag for m in matrices])
    turns = np.round(angles / (2 * np.pi)).astype(int)
    total = sp.csr_array(sp.diags_array(-2j * np.pi * turns))
    for matrix, spectrum in zip(matrices, spectra.T, strict=True):
        steps = turns[matrix.row] - turns[matrix.col]
        factors = spectrum.take(steps + _HARMONICS, mode="clip") * (abs(steps) <= _HARMONICS)
        total = total + sp.csr_array((matrix.data * factors, (matrix.row, matrix.col)), total.shape)
    real = (back @ total @ there).real
    real = sp.csc_matrix(real - _SHIFT * abs(real).max() * sp.eye_array(size))
    if not memory.fits(16.0 * _FILL * real.nnz):
        return None
    real.indices, real.indptr = real.indices.astype(np.intc), real.indptr.astype(np.intc)
    try:
        factorised = spilu(real, drop_tol=_DROPPED, fill_factor=_FILL)
    except RuntimeError:
        return None
    return lambda b: factorised.solve(b) - _OFFSET * b
