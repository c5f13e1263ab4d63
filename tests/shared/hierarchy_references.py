"""Results that a hierarchy must reproduce, computed without the package.

`FreeFermions` is exact for levels that do not interact. `Tilted` takes any generator as a matrix:
that of QuTiP's `HEOMSolver`, or a Lindblad model that is equivalent to a hierarchy.
"""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
import qutip
import scipy.sparse as sp
from qutip.solver import heom
from scipy.sparse.linalg import splu
from scipy.special import expit

import qutip_fcs as fcs


def splits(items):
    """Yield each subset of a tuple's positions, and the rest, as tuples of the items."""
    for size in range(len(items) + 1):
        for chosen in combinations(range(len(items)), size):
            rest = [k for k in range(len(items)) if k not in chosen]
            yield tuple(items[k] for k in chosen), tuple(items[k] for k in rest)


class Lorentzian(NamedTuple):
    """A thermal lead."""

    site: int
    gamma: float
    width: float
    mu: float
    T: float

    def self_energy(self, E):
        return 0.5 * self.gamma * self.width / (E - self.mu + 1j * self.width)

    def rates(self, E):
        """Return those at which it fills the site, and empties it."""
        density, x = -2 * self.self_energy(E).imag, (E - self.mu) / self.T
        return density * expit(-x), density * expit(x)


class Exponential(NamedTuple):
    """A lead with one pair of exponents. Complex amplitudes give its correlations a step at 0."""

    site: int
    filling: complex
    emptying: complex
    rate: complex

    def _parts(self, E):
        return [c / (self.rate - 1j * E) for c in (self.filling, self.emptying)]

    def self_energy(self, E):
        return -1j * sum(self._parts(E))

    def rates(self, E):
        return [2 * part.real for part in self._parts(E)]


class Markovian(NamedTuple):
    """A lead of infinite width and bias, which is a pair of Lindblad terms."""

    site: int
    filling: float
    emptying: float

    def self_energy(self, E):
        return -0.5j * (self.filling + self.emptying) + 0 * E

    def rates(self, E):
        return self.filling + 0 * E, self.emptying + 0 * E


@cache
def _energies():
    """Return Gauss's nodes and weights for the integral over all E of dE / 2π."""
    x, w = np.polynomial.legendre.leggauss(12)
    panels = 160
    angles = ((np.arange(panels)[:, None] + (x + 1) / 2) / panels - 0.5).ravel() * np.pi
    return 3 * np.tan(angles), 3 * np.tile(w, panels) / panels / 4 / np.cos(angles) ** 2


class FreeFermions:
    """Levels with a one-particle Hamiltonian h. A current lists (quantity, tag, weight)."""

    def __init__(self, h, leads):
        self.h, self.leads = np.atleast_2d(h), leads
        self.modes = [qutip.fdestroy(len(self.h), k) for k in range(len(self.h))]
        number = sum(c.dag() * c for c in self.modes)
        self.parity = qutip.qdiags((-1.0) ** number.diag().real.round(), dims=number.dims)
        self.jumps = {
            tag: self._jumps(lead) for tag, lead in leads.items() if isinstance(lead, Markovian)
        }

    def _jumps(self, lead):
        c = self.modes[lead.site]
        return lead.filling**0.5 * c.dag() * self.parity, lead.emptying**0.5 * c * self.parity

    def solver(self, depth, terms=0):
        c, baths = self.modes, []
        H = sum(value * c[i].dag() * c[j] for (i, j), value in np.ndenumerate(self.h))
        for tag, lead in self.leads.items():
            if isinstance(lead, Lorentzian):
                baths.append(heom.LorentzianPadeBath(c[lead.site], *lead[1:], terms, tag=tag))
            elif isinstance(lead, Exponential):
                plus = [np.conj(lead.filling)], [np.conj(lead.rate)]
                minus = [lead.emptying], [lead.rate]
                baths.append(heom.FermionicBath(c[lead.site], *plus, *minus, tag=tag))
        c_ops = [jump for pair in self.jumps.values() for jump in pair]
        return heom.HEOMSolver(qutip.liouvillian(H, c_ops), baths, depth)

    def current(self, parts):
        """Return a current as the package takes it."""
        items = []
        for quantity, tag, weight in parts:
            if tag in self.jumps:
                items += zip(self.jumps[tag], (weight, -weight), strict=True)
            else:
                items.append((getattr(fcs.Current, quantity)(tag), weight))
        return fcs.Current(items)

    def _amount(self, parts, tag, E):
        """Return what a particle of energy E adds to a current when it leaves a lead."""
        mu = getattr(self.leads[tag], "mu", np.nan)
        carried = {"particles": 1 + 0 * E, "energy": E, "heat": E - mu}
        return sum((w * carried[quantity] for quantity, own, w in parts if own == tag), 0 * E)

    def _inverse_green(self, E):
        matrix = E[:, None, None] * np.eye(len(self.h)) - self.h + 0j
        for lead in self.leads.values():
            matrix[:, lead.site, lead.site] -= lead.self_energy(E)
        return matrix

    def cumulant(self, *currents):
        """Differentiate the determinant of Levitov and Lesovik once in each current's field."""
        (E, weights), n = _energies(), len(self.h)

        @cache
        def derivative(fields):
            matrix = np.zeros((len(E), 2 * n, 2 * n), complex)
            for tag, lead in self.leads.items():
                amount = np.prod([self._amount(currents[k], tag, E) for k in fields], axis=0)
                filling, emptying = lead.rates(E)
                matrix[:, lead.site, n + lead.site] += filling * amount
                matrix[:, n + lead.site, lead.site] -= emptying * amount * (-1) ** len(fields)
            return matrix

        keldysh = derivative(()).copy()
        own = -1j * self._inverse_green(E) - keldysh[:, :n, n:]
        keldysh[:, :n, :n], keldysh[:, n:, n:] = own, own.conj().swapaxes(1, 2)

        @cache
        def green(fields):
            if not fields:
                return np.linalg.inv(keldysh)
            return -green(()) @ sum(derivative(a) @ green(b) for a, b in splits(fields) if a)

        others = tuple(range(1, len(currents)))
        product = sum(derivative((0, *a)) @ green(b) for a, b in splits(others))
        return float(weights @ np.trace(product, axis1=1, axis2=2).real)

    def spectrum(self, first, second, frequency):
        """Return the symmetrised spectrum of two currents of particles, by Wick's theorem."""
        (E, weights), leads = _energies(), list(self.leads.values())
        sites, energies = [lead.site for lead in leads], (E - frequency / 2, E + frequency / 2)
        # The response of each lead's site, and of the lead's own field, to the noise of each lead.
        site = [np.linalg.inv(self._inverse_green(e))[:, sites][:, :, sites] for e in energies]
        field = [
            np.eye(len(leads)) + np.transpose([x.self_energy(e) for x in leads])[:, :, None] * G
            for e, G in zip(energies, site, strict=True)
        ]

        def vertex(parts):
            w = [self._amount(parts, tag, 0.0) for tag in self.leads]
            pairs = (site[0], field[1]), (field[0], site[1])
            a, b = (np.einsum("l,elg,eld->egd", w, x.conj(), y) for x, y in pairs)
            return -1j * (a - b)

        low, high = (np.transpose([lead.rates(e) for lead in leads]) for e in energies)
        both = np.einsum("ekg,ekd->egd", low, high[:, ::-1]) / 2
        return complex(weights @ (vertex(first) * vertex(second).conj() * both).sum(axis=(1, 2)))


class Tilted:
    """A generator whose first block is a density matrix. It counts jumps of that system.

    A current is a list of (collapse operator, weight), or a pair (collapse operator, phase) for a
    homodyne signal.
    """

    def __init__(self, generator, dimension):
        self.L = sp.csc_array(generator.to("csr").data_as("csr_matrix"))
        self._one = sp.eye_array(self.L.shape[0])
        self._blocks, self.trace = self.L.shape[0] // dimension**2, np.zeros(self.L.shape[0])
        self.trace[: dimension**2 : dimension + 1] = 1
        first = sp.csc_array(([1.0], ([0], [0])), shape=(len(self.trace), 1))
        self._solve = splu(sp.csc_array(self.L + first @ sp.csr_array(self.trace[None]))).solve
        self.state = self._solve(first.toarray().ravel() + 0j)

    def _everywhere(self, superoperator):
        return sp.kron(sp.eye_array(self._blocks), sp.csr_array(superoperator.full()), "csr")

    def _derivative(self, currents):
        if isinstance(currents[0], tuple):
            c = currents[0][0] * np.exp(-1j * currents[0][1])
            signal = self._everywhere(qutip.spre(c) + qutip.spost(c.dag()))
            return signal if len(currents) == 1 else (len(currents) == 2) * self._one
        total = 0 * self._one
        for c, _ in currents[0]:
            weight = np.prod([sum(w for own, w in current if own is c) for current in currents])
            total = total + weight * self._everywhere(qutip.sprepost(c, c.dag()))
        return total

    def cumulant(self, *currents):
        """Differentiate the leading eigenvalue once in the field of each current."""

        @cache
        def gain(fields):
            terms = ((tuple(currents[k] for k in a), b) for a, b in splits(fields) if a)
            return sum(self._derivative(own) @ state(b) for own, b in terms)

        @cache
        def state(fields):
            if not fields:
                return self.state
            source = sum(self.trace @ gain(a) * state(b) for a, b in splits(fields) if a)
            return self._solve(source - gain(fields))

        return float((self.trace @ gain(tuple(range(len(currents))))).real)

    def spectrum(self, first, second, frequency):
        if not frequency:
            return self.cumulant(first, second)
        total = self.trace @ (self._derivative((first, second)) @ self.state)
        for sign, later, earlier in ((-1, first, second), (1, second, first)):
            resolvent = splu(sp.csc_array(sign * 1j * frequency * self._one - self.L)).solve
            kicked = self._derivative((earlier,)) @ self.state
            kicked -= self.trace @ kicked * self.state
            total += self.trace @ (self._derivative((later,)) @ resolvent(kicked))
        return complex(total)
