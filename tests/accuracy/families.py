"""The families of models. The first jump is the one counted, and the second is its reverse."""

import math

import hard_models
import numpy as np
import scipy.sparse as sp
from scipy.linalg import expm

from .models import Model, tensor_product


def destroy(levels):
    return np.diag(np.sqrt(np.arange(1.0, levels)), 1)


def link(size, target, source, value=1.0):
    return sp.csr_array(([value], ([target], [source])), shape=(size, size))


def seeded(kind, size, seed):
    H, c_ops, _ = getattr(hard_models, kind)(np.random.default_rng(seed), size)
    return Model(H, c_ops, backward=(1,) * (len(c_ops) > 1))


def blockade(drive):
    """A weakly driven Kerr cavity, whose factorial cumulants are far below its ordinary ones."""
    a = destroy(6)
    return Model(2 * a.T @ a.T @ a @ a + drive * (a + a.T), [a], backward=())


def coherent_cavity(amplitude, largest_field):
    """A driven cavity, cut off where no state tilted by s <= `largest_field` can tell.

    The ladder operator is shortened by the binary digits of `amplitude`. Then H is its exact
    multiple, and the counts of these very matrices are Poissonian.
    """
    photons = amplitude**2
    tilted = photons * (2 * math.exp(largest_field) - 1)

    def tail(levels, mean, sign):
        return levels * math.log(mean) - math.lgamma(levels) + sign * mean

    # Towards s = -inf the terms of the tilted state alternate, and cancel to exp(-photons).
    levels = next(
        n
        for n in range(int(tilted) + 2, 999)
        if max(tail(n, photons, 1), tail(n, tilted, -1)) < -44
    )
    digits = 53 - (amplitude.as_integer_ratio()[0] - 1).bit_length()
    mantissa, exponent = np.frexp(destroy(levels))
    a = np.ldexp(np.round(np.ldexp(mantissa, digits)), exponent - digits)
    return Model(0.5j * amplitude * (a.T - a), [a], backward=(), amplitude=amplitude)


def thermal_cavity(photons, levels):
    down = sp.diags_array(np.arange(1.0, levels), offsets=1, format="csr")
    return Model(None, [(photons + 1) * down, photons * down.T])


def chain(sites):
    """An open chain with a drift, counting the steps along it."""
    steps = sp.eye_array(sites, k=-1, format="csr")
    return Model(None, [steps, 0.1 * steps.T])


def ring(sites, back=0.25):
    """A ring with a drift, counting one link. With no steps `back`, it is a clock."""
    steps = sp.eye_array(sites, k=-1, format="csr")
    closing = link(sites, 0, sites - 1)
    if not back:
        return Model(None, [closing, steps], backward=())
    return Model(None, [closing, back * closing.T, steps, back * steps.T])


def clock(steps):
    return ring(steps, back=0)


def stiff_rates(states, seed):
    """Rates between all states, over nine decades."""
    rates = 10 ** -np.random.default_rng(seed).uniform(0, 9, (states, states))
    return Model(None, [np.triu(rates, 1), np.tril(rates, -1)])


def cold_level(gap):
    """A level that a bath excites, `gap` times its temperature above the ground state."""
    return Model(None, [link(2, 0, 1), link(2, 1, 0, math.exp(-gap))])


def biased_dot(bias):
    """A dot between leads whose chemical potentials are `bias` temperatures apart."""
    likely, rare = (1 / (1 + math.exp(sign * bias / 2)) for sign in (-1, 1))
    fill, empty = link(2, 1, 0), link(2, 0, 1)
    return Model(None, [likely * fill, rare * empty, rare * fill, likely * empty])


def cold_ladder(gap):
    """A cold three-level atom, whose upper levels are coupled coherently."""
    H = np.diag([0.0, 1.0, 1.3]) + 0.4 * (link(3, 1, 2) + link(3, 2, 1))
    return Model(H, [link(3, 0, 1), link(3, 2, 0, math.exp(-gap / 2)), link(3, 0, 2, 0.5)])


def atom(rabi):
    """Resonance fluorescence. L is defective at `rabi` = 1/4, and without its jumps at 1/2."""
    return Model(rabi / 2 * (link(2, 0, 1) + link(2, 1, 0)), [link(2, 0, 1)], backward=())


def shelving(rate):
    """An atom that blinks: it falls into a dark level, and out of it, at a slow `rate`."""
    slow = math.sqrt(rate)
    H = (link(3, 0, 1) + link(3, 1, 0)) / 2
    return Model(H, [link(3, 0, 1), link(3, 0, 2, slow), link(3, 2, 1, slow)])


def _dot_and_mode(levels):
    return np.kron(destroy(2), np.eye(levels)), np.kron(np.eye(2), destroy(levels))


def shuttle(levels):
    d, b = _dot_and_mode(levels)
    x = (b + b.T) / math.sqrt(2)
    c_ops = [expm(x / 2) @ d, b, expm(-x / 2) @ d.T]
    return Model(b.T @ b - x @ d.T @ d / 2, [math.sqrt(0.05) * c for c in c_ops])


def franck_condon(levels, coupling):
    """Tunnelling through a vibrating molecule, in avalanches between long waits."""
    b = destroy(levels)
    overlaps = expm(coupling * (b.T - b)) ** 2
    empty, fill = (np.kron(d, overlaps) for d in (destroy(2), destroy(2).T))
    return Model(None, [empty, np.kron(np.eye(2), 1e-4 * b**2), fill])


def cat(photons, levels, loss):
    """Two-photon drive and decay, counting the single photons that flip the parity."""
    a = destroy(levels)
    pairs = a @ a
    return Model(0.5j * photons * (pairs.T - pairs), [math.sqrt(loss) * a, pairs])


def lab_frame(frequency, levels, counter_rotating):
    """A pumped atom in a cavity, with no rotating frame."""
    d, a = _dot_and_mode(levels)
    coupling = (a + a.T) @ (d + d.T) if counter_rotating else a.T @ d + d.T @ a
    H = frequency * a.T @ a + (frequency + 0.5) * d.T @ d + 0.8 * coupling
    return Model(H, [a, math.sqrt(0.3) * d.T, math.sqrt(0.1) * d])


def _sixty_fourths(rng, *shape):
    return rng.integers(16, 80, shape) / 64


def _ladder(rng, levels):
    """A driven, damped and pumped ladder, with levels² unknowns."""
    drive, down, up = (np.diag(_sixty_fourths(rng, levels - 1), 1) for _ in range(3))
    return Model(np.diag(_sixty_fourths(rng, levels)) + drive + drive.T, [down, up.T / 2])


def _cycle(rng, states):
    down, up = (np.roll(np.diag(_sixty_fourths(rng, states)), k, axis=0) for k in (-1, 1))
    return Model(None, [down, up / 4])


def ladders(*levels):
    rng = np.random.default_rng(levels)
    return tensor_product(*(_ladder(rng, n) for n in levels))


def cycles(*states):
    rng = np.random.default_rng(states)
    return tensor_product(*(_cycle(rng, n) for n in states))
