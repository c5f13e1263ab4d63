"""Exact finite-time statistics of baths that are coupled suddenly, computed without the package.

`FreeLevels` is the determinant of Levitov and Klich, with each lead as many discrete modes.
`independent_boson` is the closed form for a coupling that commutes with the Hamiltonian.
"""

import numpy as np
import scipy.linalg as la
from scipy.integrate import quad, solve_ivp
from scipy.special import erfc, expit


def _gauss(edges, count):
    x, w = np.polynomial.legendre.leggauss(count)
    edges, widths = np.array(edges), np.diff(edges)
    return (edges[:-1, None] + np.outer(widths, x + 1) / 2).ravel(), np.outer(widths, w).ravel() / 2


def _modes(lead, span, widths):
    """Return energies and squared couplings that stand for a Lorentzian lead after this time.

    Within so many `widths` they resolve that time. Further out, where all that oscillates averages
    to zero, they come in pairs of opposite phase. A smooth step joins the two parts.
    """
    blur = 6 / span
    middle = widths * max(lead.width, lead.T) + 6 * blur
    low, high, edges = middle - 3.5 * blur, middle + 3.5 * blur, [0.0]
    while edges[-1] < high:
        edges.append(edges[-1] + min(14 / span, 2 * min(lead.T, lead.width) + edges[-1]))
    near, weights = _gauss(edges, 10)
    (joint, of_joint), (x, w) = _gauss([low, high], 8), _gauss([0, 1], 4)
    far = np.append(joint, high / x)
    of_far = np.append(of_joint * erfc((middle - joint) / blur) / 2, w * high / x**2) / 2
    energies = np.concatenate([near, far - np.pi / 2 / span, far + np.pi / 2 / span])
    weights = np.concatenate([weights * erfc((near - middle) / blur) / 2, of_far, of_far])
    energies, weights = lead.mu + np.append(energies, -energies), np.tile(weights, 2)
    return energies, sum(lead.rates(energies)) * weights / (2 * np.pi)


class FreeLevels:
    """Levels with the one-particle Hamiltonian h, or h(t), from their `fillings` at 0 to `time`.

    `leads` maps tags to `Lorentzian`s. A current lists (quantity, tag, weight).
    """

    def __init__(self, h, leads, fillings, time, widths=6):
        n, modes = len(fillings), [_modes(lead, time, widths) for lead in leads.values()]
        self._leads, self._energies = leads, np.concatenate([np.zeros(n), *(E for E, _ in modes)])
        self._owner = np.repeat([-1, *range(len(leads))], [n, *(len(E) for E, _ in modes)])
        whole, self._fillings = np.diag(self._energies), np.zeros(len(self._energies))
        whole[:n, :n], self._fillings[:n] = h(0.0) if callable(h) else h, fillings
        for k, (lead, (E, squares)) in enumerate(zip(leads.values(), modes, strict=True)):
            whole[lead.site, self._owner == k] = whole[self._owner == k, lead.site] = squares**0.5
            self._fillings[self._owner == k] = expit((lead.mu - E) / lead.T)
        levels, V = la.eigh(whole)
        self._U = V * np.exp(-1j * levels * time)
        if callable(h):
            self._U = self._U @ _in_frame(levels, V[:n], lambda t: h(t) - h(0.0), time)
        self._U = self._U @ V.T

    def _amounts(self, parts):
        """Return what a particle adds to a current when it leaves each mode."""
        amounts = np.zeros(len(self._energies))
        for quantity, tag, weight in parts:
            E, mu = self._energies, self._leads[tag].mu
            carried = {"particles": 1, "energy": E, "heat": E - mu}[quantity]
            amounts += weight * carried * (self._owner == list(self._leads).index(tag))
        return amounts

    def cumulants(self, parts):
        """Return the first two."""
        q, n, U = self._amounts(parts), self._fillings, self._U
        change = np.diag(q) - (U.conj().T * q) @ U
        return np.array([n @ change.diagonal().real, n @ abs(change) ** 2 @ (1 - n)])

    def generating_function(self, currents, fields):
        """Return the mean of exp(fields @ counts)."""
        gains = np.exp(sum(s * self._amounts(c) for s, c in zip(fields, currents, strict=True)))
        n, U = self._fillings, self._U
        return la.det(np.diag(1 - n) + (U.conj().T / gains) @ U * (gains * n))

    def probabilities(self, currents, size):
        """Return them by each count modulo `size`."""
        shape = (size,) * len(currents)
        values = np.zeros((*shape[:-1], size // 2 + 1), complex)
        for index in np.ndindex(values.shape):
            values[index] = self.generating_function(currents, -2j * np.pi * np.array(index) / size)
        return np.fft.irfftn(values, shape, range(len(shape)))


def _in_frame(levels, sites, drive, time):
    """Return the evolution by a drive of the sites, in the frame of the rest."""

    def slope(t, y):
        rows, matrix = sites * np.exp(-1j * levels * t), y.reshape(len(levels), -1)
        return (-1j * rows.conj().T @ (np.atleast_2d(drive(t)) @ (rows @ matrix))).ravel()

    start = np.eye(len(levels), dtype=complex)
    found = solve_ivp(slope, (0, time), start.ravel(), "DOP853", [time], rtol=1e-8, atol=1e-9)
    return found.y.reshape(start.shape)


def independent_boson(density, T, times):
    """Return the first two cumulants of the heat from a bath, for a coupling operator of ±1.

    Each mode is displaced, which gives a compound Poisson count. `density` is QuTiP's J(ω).
    """

    def integral(function, t):
        split = 20 / t
        near = quad(lambda w: function(w) * (1 - np.cos(w * t)), 0, split, limit=400, epsabs=1e-13)
        far = quad(function, split, np.inf, limit=400, epsabs=1e-13)
        waves = quad(function, split, np.inf, weight="cos", wvar=t, epsabs=1e-12)
        return 2 * (near[0] + far[0] - waves[0]) / np.pi

    functions = (lambda w: -density(w) / w, lambda w: density(w) / np.tanh(w / (2 * T)))
    return np.array([[integral(f, t) if t else 0.0 for f in functions] for t in times])
