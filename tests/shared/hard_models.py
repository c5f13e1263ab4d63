"""Seeded small models that are hard in different ways, as (H, c_ops, [(jump, weight), ...])."""

import numpy as np
from scipy.stats import unitary_group


def complex_matrix(rng, size):
    return rng.standard_normal((size, size)) + 1j * rng.standard_normal((size, size))


def hermitian(rng, size):
    matrix = complex_matrix(rng, size)
    return (matrix + matrix.conj().T) / 2


def transition(size, target, source, rate):
    jump = np.zeros((size, size), complex)
    jump[target, source] = np.sqrt(rate)
    return jump


def rotated(rng, H, c_ops):
    U = unitary_group.rvs(len(H), random_state=rng)
    H, *c_ops = (U @ operator @ U.conj().T for operator in (H, *c_ops))
    return (H + H.conj().T) / 2, c_ops


def _counting(rng, H, c_ops):
    count = min(int(rng.integers(1, 3)), len(c_ops))
    weights = [1.0, float(rng.choice([-1.0, 2.0, -0.37]))]
    return H, c_ops, list(zip(c_ops[:count], weights[:count], strict=True))


def random(rng, size):
    """Dense operators with no structure."""
    c_ops = [rng.uniform(0.1, 1) * complex_matrix(rng, size) for _ in range(rng.integers(1, 4))]
    return _counting(rng, rng.uniform(0.2, 5) * hermitian(rng, size), c_ops)


def stiff(rng, size):
    """A ring of transitions whose rates and frequencies span up to nine decades."""
    decades = rng.uniform(3, 9)
    links = [(k, (k + 1) % size) for k in range(size)]
    links += [tuple(rng.choice(size, 2, replace=False)) for _ in range(size // 2)]
    c_ops = [transition(size, *link, 10 ** -rng.uniform(0, decades)) for link in links]
    H = np.diag(rng.standard_normal(size) * 10 ** rng.uniform(-1, 2)).astype(complex)
    for k in rng.choice(size - 1, size // 2):
        H[k, k + 1] = H[k + 1, k] = 10 ** -rng.uniform(0, decades / 2)
    return _counting(rng, H, c_ops)


def metastable(rng, size):
    """Two or three fast blocks joined by rates down to 1e-10, half the time in a hidden basis."""
    parts = np.array_split(np.arange(size), 3 if size >= 6 and rng.random() < 0.5 else 2)
    mask = sum(np.outer(*[np.isin(np.arange(size), part)] * 2) for part in parts)
    c_ops = [mask * complex_matrix(rng, size) * 0.5 for _ in range(2)]
    slow = 10 ** -rng.uniform(3, 9)
    for here, there in zip(parts, parts[1:] + parts[:1], strict=True):
        c_ops.append(transition(size, there[0], here[-1], slow * rng.uniform(0.1, 1)))
    H = mask * hermitian(rng, size)
    return _counting(rng, *(rotated(rng, H, c_ops) if rng.random() < 0.5 else (H, c_ops)))


def weakly_driven(rng, size):
    """A Kerr cavity that emits as little as 1e-20 of its decay rate, singly or in pairs."""
    a = np.diag(np.sqrt(np.arange(1.0, size)), 1).astype(complex)
    n = a.conj().T @ a
    H = rng.uniform(-3, 3) * n + rng.uniform(0, 5) * n @ n
    H += 10 ** -rng.uniform(1, 4.5) * (a + a.conj().T)
    c_ops = [a, rng.uniform(0.1, 1) * a @ a]
    return _counting(rng, H, c_ops[:: rng.choice([1, -1])])


KINDS = (random, stiff, metastable, weakly_driven)


def seeded(seed, largest=7):
    """Return a model of each kind in turn."""
    rng = np.random.default_rng(seed)
    return KINDS[seed % len(KINDS)](rng, int(rng.integers(4, largest + 1)))
