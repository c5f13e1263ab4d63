"""Seeded periodic models. Each is a `Driven` whose times are the ends of one period."""

from math import inf, pi

import numpy as np
from hard_models import complex_matrix, hermitian

from .driven import Driven, in_other_units
from .driven_families import D, N, X, _bell, _decades, _link, _stairs, _wave
from .families import destroy


def _qubit(rng, H, period, rate=1.0, **more):
    c_ops = [rate**0.5 * D, (rate * _decades(rng, -3, -1)) ** 0.5 * D.T]
    return Driven(H, c_ops, 0, [0, period], backward=(1,), **more)


def square_pulses(rng):
    period, width, delay = rng.uniform(1, 15), _decades(rng, -3, -0.5), rng.uniform(0, 0.6)
    edges = [delay, delay + width]
    pulse = _stairs(edges, [0, pi / 2 / width * rng.choice([0.5, 1, 2]), 0])
    return _qubit(rng, [(X, lambda t: pulse(t % period))], period, edges=edges)


def gaussian_pulses(rng):
    period, width, area = rng.uniform(4, 12), _decades(rng, -2.5, -0.8), rng.uniform(0.5, 3)
    H = [rng.normal() * N, (X, lambda t: area / width * _bell((t % period - period / 2) / width))]
    edges = [period / 2 - 9 * width, period / 2 + 9 * width]

    def step(t):
        return width if edges[0] < t < edges[1] else inf

    return _qubit(rng, H, period, edges=edges, step=step)


def counter_rotating(rng):
    frequency = _decades(rng, 0, 3)
    H = [(frequency + rng.normal()) * N, (X, _wave(rng, frequency, depth=rng.uniform(0.5, 4)))]
    return _qubit(rng, H, 2 * pi / frequency, step=1 / frequency)


def weak_damping(rng):
    """A strong drive, under which little decays in a period."""
    H = [N, (X, _wave(rng, frequency := rng.uniform(0.3, 1.2), depth=rng.uniform(0.3, 2)))]
    return _qubit(rng, H, 2 * pi / frequency, _decades(rng, -4, -2), step=0.7)


def slow(rng):
    """Up to thousands of counts in a period."""
    period = _decades(rng, 2.2, 3.7)
    return _qubit(rng, [0.5 * N, (X, _wave(rng, 2 * pi / period, 0.5, 0.4))], period, step=8.0)


def stiff(rng):
    fast, frequency = _decades(rng, 3, 8), rng.uniform(0.5, 2)
    H = [(_link(3, 0, 1) + _link(3, 1, 0), _wave(rng, frequency, 1.0))]
    c_ops = [fast**0.5 * _link(3, 0, 2), 0.3 * _link(3, 1, 0), _link(3, 2, 1)]
    return Driven(H, c_ops, 0, [0, 2 * pi / frequency], step=0.4, backward=(1,))


def weak_drive(rng):
    frequency = rng.uniform(0.5, 3)
    H = [N, (X, _wave(rng, frequency, depth=_decades(rng, -6, -2)))]
    return Driven(H, [D], 0, [0, 2 * pi / frequency], step=0.4)


def modulated(rng):
    frequency = rng.uniform(0.5, 4)
    waves = [_wave(rng, frequency * rng.integers(1, 4), rng.normal()) for _ in range(5)]
    H, (A, B, C) = hermitian(rng, 3), (complex_matrix(rng, 3) / 5 for _ in range(3))
    c_ops, H = [[A, (B, waves[0])], [(C, waves[1])]], [H, (hermitian(rng, 3), waves[2])]
    times, step = [0, 2 * pi / frequency], 0.3 / max(frequency, 1)
    return Driven(H, c_ops, 0, times, step=step, backward=(1,), weights=(*waves[3:],))


def otto(rng):
    period = rng.uniform(2, 6)
    corners = period * np.array([0, 0.3, 0.5, 0.8, 1])

    def gap(t):
        up, down = (np.clip((t % period - corners[k]) / (0.2 * period), 0, 1) for k in (3, 1))
        return 2 - down + up

    def bath(hot, cold):
        levels = _stairs(corners[1:-1], [hot**0.5, 0, cold**0.5, 0])
        return lambda t: levels(t % period)

    c_ops, weights = [[(D, bath(1.0, 1.0))], [(D.T, bath(0.6, 0.1))]], (lambda t: -gap(t), gap)
    H = [0.2 * X, (N, gap)]
    return Driven(H, c_ops, 0, [0, period], corners, 1.0, backward=(1,), weights=weights)


def kerr(rng):
    """Large enough to be solved by shooting."""
    a, frequency = destroy(7), _decades(rng, 0.3, 1.5)
    n = np.arange(7.0)
    H = [np.diag(frequency * n + 0.3 * n * (n - 1)), (a + a.T, _wave(rng, frequency, depth=2.0))]
    return Driven(H, [a, 0.3 * a.T], 0, [0, 2 * pi / frequency], step=1 / frequency, backward=(1,))


def pump(rng):
    size, frequency = rng.integers(3, 7), _decades(rng, -0.3, 2)
    links = [((k + 1) % size, k) for k in range(size)]
    links = [links[0], links[0][::-1], *links[1:]]
    rates = [1.0, 0.4, *10 ** rng.uniform(-0.5, 4, size - 1)]
    pairs = zip(rates, links, strict=True)
    jumps = [[(rate * _link(size, *link), _wave(rng, frequency, 1.0, 0.9))] for rate, link in pairs]
    times, weights = [0, 2 * pi / frequency], (_wave(rng, frequency, 1.0), -0.5)
    return Driven(None, jumps, 0, times, step=0.7 / frequency, backward=(1,), weights=weights)


def other_units(rng):
    family = rng.choice([square_pulses, counter_rotating, stiff, modulated])
    return in_other_units(family(rng), 4.0 ** int(rng.choice([-1, 1]) * rng.integers(10, 18)))


#: Each family, with its currents.
FAMILIES = {
    square_pulses: "oneway net homodyne",
    gaussian_pulses: "oneway net homodyne",
    counter_rotating: "oneway weighted homodyne",
    weak_damping: "oneway net",
    slow: "oneway net",
    stiff: "oneway net",
    weak_drive: "oneway inefficient",
    modulated: "timed net homodyne",
    otto: "timed net",
    kerr: "oneway net",
    pump: "timed net inefficient",
    other_units: "oneway charge",
}
