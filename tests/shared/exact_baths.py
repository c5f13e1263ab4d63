"""Master equations of baths with 150 digits, entry by entry, sharing no code with the package.

The tensor is built from the textbook formulas, and each entry keeps the energy and the particles
that it takes from its bath.
"""

from collections import defaultdict
from functools import cached_property, wraps
from itertools import product
from math import comb, factorial, prod
from typing import Any, NamedTuple

import mpmath
import numpy as np
import qutip
from flint import acb, acb_mat, arb, ctx

from qutip_fcs import WideBandEnvironment

BITS = 500
mp = mpmath.MPContext()
mp.prec = BITS
# Levels this close, relative to the largest, are degenerate; smaller elements are zero.
_DEGENERATE, _ZERO = 1e-14, 1e-90


def precise(function):
    @wraps(function)
    def call(*arguments, **keywords):
        before, ctx.prec = ctx.prec, BITS
        try:
            return function(*arguments, **keywords)
        finally:
            ctx.prec = before

    return call


def matrix(operator):
    return mp.matrix(operator.full().tolist()) if isinstance(operator, qutip.Qobj) else operator


def ball(z):
    z = mp.mpc(z)
    return acb(*(arb((int(-m if s else m), int(e))) for s, m, e, _ in z._mpc_))


def _density(bath, w):
    if isinstance(bath, WideBandEnvironment):
        return mp.mpf(bath.gamma)
    if isinstance(bath, qutip.LorentzianEnvironment):
        return bath.gamma * mp.mpf(bath.W) ** 2 / ((w - bath.omega0) ** 2 + mp.mpf(bath.W) ** 2)
    if isinstance(bath, qutip.OhmicEnvironment):
        return bath.alpha * w**bath.s / mp.mpf(bath.wc) ** (bath.s - 1) * mp.exp(-w / bath.wc)
    return 2 * mp.mpf(bath.lam) * bath.gamma * w / (w**2 + mp.mpf(bath.gamma) ** 2)


def rate(bath, lost, gained):
    """Return the rate at which the system loses this energy, and gains these fermions."""
    if bath is None:
        return mp.mpf(1)
    if gained:
        excess = gained * (-gained * lost - bath.mu)
        filling = 1 / (1 + mp.exp(excess / bath.T)) if bath.T else (1 - mp.sign(excess)) / 2
        return _density(bath, -gained * lost) * filling
    if not bath.T:
        return 2 * _density(bath, lost) if lost > 0 else mp.mpf(0)
    lost = lost or mp.mpf(_ZERO)
    return 2 * _density(bath, abs(lost)) / abs(mp.expm1(-lost / bath.T))


class Step(NamedTuple):
    row: int
    column: int
    amplitude: Any
    lost: Any
    rate: Any
    particles: Any


class Exact:
    """An operator of `a_ops` may be a dict of harmonics: the sum of each times exp(i k `drive` t).

    `close` is the distance within which "unified" merges levels. A current maps the position of a
    bath, or of a collapse operator after them, to the weights of its energy and its particles.
    """

    @precise
    def __init__(self, H, a_ops, c_ops, approximation, close=0.0, drive=0):
        energies, self.basis = mp.eighe(matrix(H))
        self.size, self._drive = len(energies), drive
        self._tolerance = _DEGENERATE * max(map(abs, energies))
        self._zones = self._zones_of(list(energies)) if drive else [0] * self.size
        self.energies = [e - n * drive for e, n in zip(energies, self._zones, strict=True)]
        self._seen = self._merged(max(close * (approximation == "unified"), self._tolerance))
        #: Each is the target, the source, the value, and the bath with its energy and particles.
        self.gains, self._plain = [], defaultdict(int)
        for m, n in product(range(self.size), repeat=2):
            self._plain[(m, n), (m, n)] -= 1j * (self.energies[m] - self.energies[n])
        for position, (operator, bath) in enumerate([*a_ops, *((c, None) for c in c_ops)]):
            parts = operator if isinstance(operator, dict) else {0: operator}
            parts = {k: self.basis.H * matrix(part) * self.basis for k, part in parts.items()}
            is_lead = isinstance(bath, qutip.FermionicEnvironment)
            for gained in (-1, 1) if is_lead else (0,):
                own = {-k: part.H for k, part in parts.items()} if gained > 0 else parts
                for steps in self._steps(own, bath, gained):
                    self._add(steps, position, approximation if bath else "perlind")
        self.nodes = self._reached()

    def _zones_of(self, energies):
        folded = sorted(e % self._drive for e in energies)
        gaps = [b - a for a, b in zip(folded, [*folded[1:], folded[0] + self._drive], strict=True)]
        cut = folded[gaps.index(max(gaps))] + max(gaps) / 2
        return [int(mp.floor((e - cut) / self._drive)) for e in energies]

    def _merged(self, distance):
        def near(energy):
            return [e for e in self.energies if abs(e - energy) <= distance]

        return [sum(near(e)) / len(near(e)) for e in self.energies]

    def _steps(self, parts, bath, gained):
        found = defaultdict(list)
        for (k, part), m, n in product(parts.items(), range(self.size), range(self.size)):
            if abs(part[m, n]) > _ZERO:
                harmonic = k + self._zones[m] - self._zones[n]
                lost = self._seen[n] - self._seen[m] - harmonic * self._drive
                particles = 1 if bath is None else gained or -mp.sign(lost)
                found[harmonic].append(
                    Step(m, n, part[m, n], lost, rate(bath, lost, gained), particles)
                )
        return found.values()

    def _add(self, steps, position, approximation):
        for a, b in product(steps, repeat=2):
            if (
                approximation in ("secular", "unified")
                and abs(a.lost - b.lost) > 4 * self._tolerance
            ):
                continue
            if approximation == "redfield":
                strength, lost, particles = a.rate, a.lost, a.particles
            else:
                strength = mp.sqrt(a.rate * b.rate)
                lost, particles = (a.lost + b.lost) / 2, mp.mpf(a.particles + b.particles) / 2
            if not (value := strength * a.amplitude * mp.conj(b.amplitude) / 2):
                continue
            amounts = position, ball(-lost), ball(particles)
            self.gains.append(((a.row, b.row), (a.column, b.column), ball(value), *amounts))
            self.gains.append(
                ((b.row, a.row), (b.column, a.column), ball(mp.conj(value)), *amounts)
            )
            for k in range(self.size) if a.row == b.row else ():
                self._plain[(b.column, k), (a.column, k)] -= value
                self._plain[(k, b.column), (k, a.column)] -= mp.conj(value)

    def _reached(self):
        links = {*self._plain, *(gain[:2] for gain in self.gains)}
        nodes = {(m, m) for m in range(self.size)}
        while more := {end for link in links if nodes & set(link) for end in link} - nodes:
            nodes |= more
        return {node: k for k, node in enumerate(sorted(nodes, key=lambda n: (n[0] != n[1], n)))}

    def weighted(self, function, *currents):
        """Return the gain, with each entry times a function of what it adds to the currents."""
        total = acb_mat(len(self.nodes), len(self.nodes))
        for target, source, value, position, energy, particles in self.gains:
            if source in self.nodes:
                weights = (current.get(position, (0, 0)) for current in currents)
                factor = function(*(a * energy + b * particles for a, b in weights))
                total[self.nodes[target], self.nodes[source]] += value * factor
        return total.mid()

    @cached_property
    @precise
    def generator(self):
        total = self.weighted(lambda: 1)
        for (target, source), value in self._plain.items():
            if source in self.nodes:
                total[self.nodes[target], self.nodes[source]] += ball(value)
        return total.mid()

    def _trace(self, x):
        return sum(x[k, 0] for k in range(self.size))

    def _shifted(self, generator, shift):
        shifted = acb_mat(generator)
        for k in range(len(self.nodes)):
            shifted[k, k] -= shift
        return shifted

    def _solve(self, source, trace=0, frequency=0):
        bordered, source = self._shifted(self.generator, acb(0, frequency)), acb_mat(source)
        for k in range(len(self.nodes)):
            bordered[0, k] = int(k < self.size)
        source[0, 0] = trace
        return bordered.solve(source, algorithm="approx").mid()

    @cached_property
    def state(self):
        return self._solve(acb_mat(len(self.nodes), 1), 1)

    def _in_basis(self, x):
        rho = np.zeros((self.size,) * 2, complex)
        for node, k in self.nodes.items():
            rho[node] = complex(x[k, 0])
        basis = np.array(self.basis.tolist(), complex)
        return basis @ rho @ basis.conj().T

    @precise
    def rhoss(self):
        return self._in_basis(self.state)

    @precise
    def gross(self, current, order):
        """Return the size of the terms that are summed in each cumulant."""
        moments = (self.weighted(lambda q, n=n: abs(q) ** n, current) for n in range(1, order + 1))
        return np.array([abs(complex(self._trace(m * self.state))) for m in moments])

    @precise
    def joint(self, currents, orders, falling=False):
        """Return the derivatives of θ up to these orders, by Rayleigh-Schrödinger theory."""

        def derivative(m, *amounts):
            return prod(q - falling * k for q, n in zip(amounts, m, strict=True) for k in range(n))

        _, *indices = product(*(range(n + 1) for n in orders))
        return self._perturbed(
            {m: self.weighted(lambda *q, m=m: derivative(m, *q), *currents) for m in indices}
        )

    def _perturbed(self, gains):
        """`gains` are the derivatives of the tilted generator, by their orders."""
        indices = list(gains)
        states, found = {(0,) * len(indices[0]): self.state}, {}
        for n in indices:
            splits = [
                (m, tuple(np.subtract(n, m).tolist()), prod(map(comb, n, m)))
                for m in indices
                if min(np.subtract(n, m)) >= 0
            ]
            source = sum((gains[m] * states[k] * c for m, k, c in splits), 0 * self.state)
            found[n] = self._trace(source).mid()
            states[n] = self._solve(
                sum((states[k] * (c * found[m]) for m, k, c in splits), -source)
            )
        return {n: complex(value).real for n, value in found.items()}

    def cumulants(self, current, order, falling=False):
        return np.array(list(self.joint([current], [order], falling).values()))

    @precise
    def homodyne(self, c, order):
        """Return the cumulants of the signal c + c†. It needs every coherence among the nodes."""
        c, count = self.basis.H * matrix(c) * self.basis, len(self.nodes)
        gains = {(n,): acb_mat(count, count) for n in range(1, order + 1)}
        for ((m, n), source), k in product(self.nodes.items(), range(self.size)):
            gains[1,][self.nodes[k, n], source] += ball(c[k, m])
            gains[1,][self.nodes[m, k], source] += ball(c[k, n]).conjugate()
            gains[2,][source, source] = 1
        return np.array(list(self._perturbed(gains).values()))

    def _tilted(self, current, s):
        return (self.generator + self.weighted(lambda q: (s * acb(q)).expm1(), current)).mid()

    def _theta(self, current, s):
        tilted = self._tilted(current, s)
        values = tilted.eig(algorithm="approx")
        return max(value.real.mid() for value in values)

    @precise
    def scgf(self, current, slist):
        return np.array([float(self._theta(current, s)) for s in slist])

    @precise
    def legendre(self, current, s):
        """Return j = θ'(s), rounded, and I there."""
        step = arb(2) ** -100
        below, above = (self._theta(current, s + x) for x in (-step, step))
        j = float((above - below) / (2 * step))
        return j, float(s * arb(j) - (above + below) / 2)

    def _kick(self, current):
        after = self.weighted(lambda q: q, current) * self.state
        return after - self.state * self._trace(after)

    @precise
    def spectrum(self, one, other, wlist):
        def half(later, earlier, w):
            response = self._solve(self._kick(earlier), 0, -w)
            return -self._trace(self.weighted(lambda q: q, later) * response)

        shot = self._trace(self.weighted(lambda p, q: p * q, one, other) * self.state)
        return np.array([complex(shot + half(one, other, w) + half(other, one, -w)) for w in wlist])

    @precise
    def correlation(self, current, delays):
        signal, kick = self.weighted(lambda q: q, current), self._kick(current)
        images = (signal * (self.generator * t).exp() * kick for t in delays)
        return np.array([complex(self._trace(x)).real for x in images])

    @precise
    def g2(self, current, delays):
        signal = self.weighted(lambda q: q, current)
        after = signal * self.state
        pairs = (self._trace(signal * (self.generator * t).exp() * after) for t in delays)
        return np.array([complex(x / self._trace(after) ** 2).real for x in pairs])

    @precise
    def waiting_times(self, position, times):
        """Return the density between the exchanges with one bath, and then its mean."""
        jump = self.weighted(lambda q: abs(acb(q)), {position: (0, 1)})
        start, silent = jump * self.state, self.generator - jump
        start = start * (1 / self._trace(start))
        found = [self._trace(jump * (silent * t).exp() * start) for t in times]
        found.append(-self._trace(silent.solve(start, algorithm="approx")))
        return np.array([complex(x).real for x in found])

    def _generating(self, current, rho0, s, t):
        rho = self.basis.H * matrix(rho0) * self.basis
        start = acb_mat([[ball(rho[node])] for node in self.nodes])
        return self._trace((self._tilted(current, s) * t).exp() * start).mid()

    @precise
    def transient(self, current, rho0, t, order):
        """Differentiate the logarithm of the generating function, on a tiny circle."""
        count, radius = order + 2, arb(2) ** -70
        turns = [acb(arb(2 * k) / count).exp_pi_i() for k in range(count)]
        logs = [self._generating(current, rho0, radius * z, t).log() for z in turns]
        sums = (
            sum(x / (radius * z) ** n for x, z in zip(logs, turns, strict=True))
            for n in range(1, order + 1)
        )
        return np.array([complex(x * factorial(n + 1) / count).real for n, x in enumerate(sums)])

    @precise
    def distribution(self, current, rho0, t, counts):
        """The counts are consecutive integers, outside which there is no probability."""
        turns = [acb(0, 2 * arb.pi() * k / len(counts)) for k in range(len(counts))]
        values = [self._generating(current, rho0, s, t) for s in turns]
        sums = (
            sum(x * (-int(n) * s).exp() for x, s in zip(values, turns, strict=True)) for n in counts
        )
        return np.array([complex(x).real / len(counts) for x in sums])
