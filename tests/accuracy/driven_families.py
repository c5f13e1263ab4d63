"""Seeded families of driven models. Each takes a random generator and returns a `Driven`."""

from dataclasses import replace
from math import inf, pi

import numpy as np
import qutip
from hard_models import complex_matrix, hermitian
from scipy.interpolate import make_interp_spline
from tilted_steps import LONG

from .driven import Driven, in_other_units
from .families import destroy

D = destroy(2)
X, N = D + D.T, D.T @ D


def _decades(rng, low, high):
    return 10 ** rng.uniform(low, high)


def _link(size, target, source):
    return np.outer(*np.eye(size)[[target, source]])


def _times(rng, end, start=0.0):
    """Return the two ends alone, an even grid, or an uneven one."""
    inside = [[], np.arange(1, 8) / 8, np.sort(rng.uniform(0.05, 1, 3))][rng.integers(3)]
    return start + (end - start) * np.array([0, *inside, 1])


def _mixed(rng, size):
    root = complex_matrix(rng, size)
    return root @ root.conj().T / np.linalg.norm(root) ** 2


def _stairs(edges, levels):
    return lambda t: np.asarray(levels)[np.searchsorted(edges, t, "right")]


def _wave(rng, frequency, mean=0.0, depth=1.0):
    phase = rng.uniform(0, 2 * pi)
    return lambda t: mean + depth * np.cos(frequency * t + phase)


def _qubit(rng, H, times, rate=1.0, **more):
    """A decaying qubit that is also pumped a little, so that it has a net current."""
    c_ops = [rate**0.5 * D, (rate * _decades(rng, -3, -1)) ** 0.5 * D.T]
    return Driven(H, c_ops, int(rng.integers(2)), times, backward=(1,), **more)


def _near(centres, reach, step):
    """Return the edges and the steps for features that vanish beyond `reach`."""
    centres = np.asarray(centres, LONG)
    edges = np.add.outer(centres, [-reach, reach]).ravel()
    return {"edges": edges, "step": lambda t: step if abs(t - centres).min() < reach else inf}


def _bell(x):
    return np.exp(-(x**2) / 2) / (2 * pi) ** 0.5


def square_train(rng):
    period, width = rng.uniform(3, 15), _decades(rng, -2.3, -0.5)
    delay, pulses = rng.uniform(0, 2), int(_decades(rng, 0.5, 2))
    height = pi / 2 / width * rng.choice([0.5, 1, 2])

    def f(t):
        return height * ((delay <= t % period) & (t % period < delay + width))

    edges = np.add.outer(LONG(period) * np.arange(pulses), [delay, delay + width]).ravel()
    return Driven([(X, f)], [D], 0, _times(rng, pulses * period), edges)


def gaussian_train(rng):
    period, width = rng.uniform(4, 12), _decades(rng, -2.3, -0.8)
    pulses, area = int(_decades(rng, 0.3, 1.3)), rng.uniform(0.5, 3)

    def f(t):
        return area / width * _bell((t % period - period / 2) / width)

    near = _near(period * (np.arange(pulses) + 0.5), 9 * width, width)
    return _qubit(rng, [rng.normal() * N, (X, f)], _times(rng, pulses * period), **near)


def jittered_train(rng):
    """Pulses at random times, whose areas span two decades."""
    centres, width = np.cumsum(rng.uniform(1, 8, 8)), _decades(rng, -2.3, -1.3)
    areas = pi / 2 * 10 ** rng.uniform(-2, 0, 8)

    def f(t):
        return _bell(np.subtract.outer(t, centres) / width) @ areas / width

    times = _times(rng, centres[-1] + 5)
    return Driven([(X, f)], [D], 0, times, **_near(centres, 9 * width, width))


def lone_pulse(rng):
    """One square pulse, down to 2e-4 of the span, on a steady or a wavy drive or on none."""
    start, width, background = rng.uniform(0.5, 12), _decades(rng, -2.5, -1), rng.integers(3)
    edges = [start, start + width]
    pulse, wave = _stairs(edges, [0, pi / 2 / width, 0]), _wave(rng, background - 1, depth=0.2)
    H = [(X, (lambda t: pulse(t) + wave(t)) if background else pulse)]
    return Driven(H, [D], 0, _times(rng, 15), edges, 1.0 if background == 2 else inf)


def switches(rng):
    """Dense operators that change at once, at one of the asked times too. Rates can be off."""
    times = _times(rng, 4.0)
    edges = np.sort([*rng.uniform(0, 4, 5), times[len(times) // 2]])

    def stairs(levels):
        return _stairs(edges, rng.permutation(np.resize(levels, len(edges) + 1)))

    H = [hermitian(rng, 3), (hermitian(rng, 3), stairs(5 * rng.normal(size=5)))]
    c_ops = [[(complex_matrix(rng, 3) / 4, stairs(x))] for x in ([0.5, 1, 1j], [0, 0.3, 0.6])]
    weights = stairs([0.0, 1.0, 2.0, 3.0]), stairs([-1.0, -2.0])
    return Driven(H, c_ops, _mixed(rng, 3), times, edges, backward=(1,), weights=weights)


def small_switch(rng):
    """A smooth drive with a jump, and a kink, that are far below its own size."""
    edges, wave = rng.uniform(1, 7, 2), _wave(rng, rng.uniform(0.5, 3), 1.0)
    jump, kink = 10 ** rng.uniform(-7, -2, 2)

    def f(t):
        return wave(t) + jump * (t > edges[0]) + kink * abs(t - edges[1])

    return _qubit(rng, [(X, f)], _times(rng, 8.0), edges=edges, step=0.5)


def sweep(rng):
    """A Landau-Zener passage, from a negative time."""
    speed, rate = _decades(rng, -1, 0.7), _decades(rng, -2, -0.5)
    H = [rng.uniform(0.2, 1) * X, (N, lambda t: speed * t)]
    return _qubit(rng, H, _times(rng, 10.0, -10.0), rate, step=1.0)


def chirp(rng):
    speed, rabi = _decades(rng, -0.5, 0.7), rng.uniform(1, 4)

    def f(t):
        return rabi * _bell((t - 5) / 1.5) * np.exp(1j * speed * (t - 5) ** 2)

    H = [(D, f), (D.T, lambda t: np.conj(f(t)))]
    return _qubit(rng, H, _times(rng, 10.0), 0.3, step=min(0.3 / speed, 0.5))


def carrier(rng):
    """An optical pulse in the lab frame, with a local oscillator at its frequency."""
    frequency, rabi = np.round(_decades(rng, 1.5, 3.3)), rng.uniform(1, 6)
    detuning = rng.integers(-8, 8) / 8

    def envelope(t):
        return rabi * _bell((t - 2) / 0.7)

    def turn(t):
        return np.exp(1j * frequency * t)

    twin = _qubit(rng, [detuning * N, (X, envelope)], _times(rng, 5.0), step=0.4)
    H = [(frequency + detuning) * N, (D, lambda t: envelope(t) * turn(t))]
    H.append((D.T, lambda t: envelope(t) / turn(t)))
    return replace(twin, H=H, c_ops=[[(D, turn)], twin.c_ops[1]], twin=twin)


def counter_rotating(rng):
    frequency = _decades(rng, 0.7, 1.7)
    H = [frequency * N, (X, _wave(rng, frequency, depth=rng.uniform(0.5, 4)))]
    return _qubit(rng, H, _times(rng, 4.0), step=1.5 / frequency)


def weak_damping(rng):
    H = [N, (X, _wave(rng, rng.uniform(0.8, 1.2), depth=rng.uniform(0.1, 1)))]
    return _qubit(rng, H, _times(rng, _decades(rng, 1.3, 2.3)), _decades(rng, -12, -3), step=1.5)


def weak_drive(rng):
    """As little as 1e-16 photons."""
    area = _decades(rng, -8, -2)
    H = [rng.normal() * N, (X, lambda t: area * _bell(t - 3))]
    return Driven(H, [D], 0, _times(rng, 10.0), step=0.7)


def stiff(rng):
    """A driven qubit that decays through a level of lifetime down to 1e-8."""
    fast = _decades(rng, 3, 8)
    H = [(_link(3, 0, 1) + _link(3, 1, 0), _wave(rng, rng.uniform(0.5, 2), 1.0))]
    c_ops = [fast**0.5 * _link(3, 0, 2), 0.3 * _link(3, 1, 0), _link(3, 2, 1)]
    return Driven(H, c_ops, int(rng.integers(3)), _times(rng, 6.0), step=0.5, backward=(1,))


def zeno(rng):
    """A strong drive against a far stronger decay, so that the slow rate is their ratio."""
    fast = _decades(rng, 3, 7)
    H = [(fast**0.5 / 2 * X, _wave(rng, rng.uniform(0.5, 2), 0.7, 0.5))]
    return Driven(H, [fast**0.5 * D], 0, _times(rng, 5.0), step=0.4)


def long_wait(rng):
    """A few pulses at the start, and then up to 1e7 lifetimes of a faint steady drive."""
    edges, end = np.cumsum(rng.uniform(0.2, 2, 5)), _decades(rng, 2, 7)
    f = _stairs(edges, [*rng.uniform(0, 3, 5), end**-0.5])
    return Driven(
        [(X, f)], [D], 0, np.array([0, 5.0, 10.0, end / 3, end]), edges, pulse_times=edges
    )


def slow_drive(rng):
    """Thousands of counts in one period."""
    period = _decades(rng, 2, 3.5)
    H = [0.5 * N, (X, _wave(rng, 2 * pi / period, 0.5, 0.4))]
    return _qubit(rng, H, _times(rng, period), step=8.0)


def late_start(rng):
    start, frequency = np.round(_decades(rng, 2, 5)), rng.integers(4, 24) / 8
    H = [N, (X, _wave(rng, frequency))]
    return _qubit(rng, H, _times(rng, start + 6, start), step=0.5)


def detuned(rng):
    """Square pulses on a ladder whose third level is far off resonance."""
    a, edges = destroy(3), np.cumsum(rng.uniform(0.3, 1.5, 6))
    H = [np.diag([0, 0.3, _decades(rng, 2, 7)]), (a + a.T, _stairs(edges, [2, 0] * 3 + [1]))]
    return Driven(H, [0.7 * a], 0, _times(rng, 8.0), edges)


def far_level(rng):
    """A smooth pulse on such a ladder."""
    a = destroy(3)
    H = [np.diag([0, 0.3, _decades(rng, 1.5, 2.3)]), (a + a.T, lambda t: 6 * _bell(2 * t - 3))]
    return Driven(H, [0.7 * a], 0, _times(rng, 4.0), step=0.25)


def modulated(rng):
    """Every operator and weight changes smoothly, and one jump is a sum."""
    waves = [_wave(rng, rng.uniform(0.3, 4), rng.normal()) for _ in range(5)]
    H, (A, B, C) = hermitian(rng, 3), (complex_matrix(rng, 3) / 5 for _ in range(3))
    c_ops = [[A, (B, waves[0])], [(C, waves[1])]]
    H, times = [H, (hermitian(rng, 3), waves[2])], _times(rng, 3.0)
    return Driven(H, c_ops, _mixed(rng, 3), times, step=0.3, backward=(1,), weights=(*waves[3:],))


def rectified(rng):
    """Rates that touch zero and stay there, so that their amplitudes have infinite slopes."""
    frequency = rng.uniform(0.7, 3)

    def amplitude(sign):
        return lambda t: np.sqrt(np.maximum(sign * np.sin(frequency * t), 0))

    c_ops, edges = [[(D, amplitude(1))], [(D.T, amplitude(-1))]], np.arange(9) * pi / frequency
    return Driven(0.3 * X, c_ops, 1, _times(rng, 7.0), edges, 0.5, backward=(1,))


def otto(rng):
    """The heat of an engine whose gap changes while its baths are off."""
    period, low, cycles = rng.uniform(2, 6), rng.integers(1, 3), rng.integers(1, 4)
    corners, high = period * np.array([0, 0.3, 0.5, 0.8, 1]), low + 1

    def gap(t):
        phase = t % period
        up, down = (np.clip((phase - corners[k]) / (0.2 * period), 0, 1) for k in (3, 1))
        return high - down + up

    def bath(hot, cold):
        levels = _stairs(corners[1:-1], [hot**0.5, 0, cold**0.5, 0])
        return lambda t: levels(t % period)

    c_ops = [[(D, bath(1.0, 1.0))], [(D.T, bath(0.6, 0.1))]]
    edges = np.add.outer(LONG(period) * np.arange(cycles), corners).ravel()
    H, weights = [0.2 * X, (N, gap)], (lambda t: -gap(t), gap)
    times = _times(rng, cycles * period)
    return Driven(H, c_ops, 0, times, edges, 1.0, backward=(1,), weights=weights)


def sampled(rng):
    """A noisy array, as steps, lines or a cubic spline."""
    knots, order = np.linspace(0, 6, rng.integers(8, 120)), int(rng.choice([0, 1, 3]))
    values = 2 * np.sin(knots) + rng.normal(size=len(knots)) * _decades(rng, -4, 0)
    spline = make_interp_spline(knots, values, order)

    def f(t):
        return spline(t.astype(float))

    f.given = qutip.coefficient(values, tlist=knots, order=order)
    return _qubit(rng, [N, (X, f)], _times(rng, 6.0), edges=knots, step=0.4 if order else inf)


def oscillator(rng):
    """A cavity of 30 levels stays coherent, so it counts as a classical field does."""
    a, force, frequency = destroy(30), rng.uniform(0.3, 0.8), rng.uniform(0.5, 3)

    def drive(t):
        return force * np.exp(-1j * frequency * t)

    def field(t):
        return -2j * force * (1 - np.exp(-t / 2)) * np.exp(-1j * frequency * t)

    H = [frequency * np.diag(np.arange(30.0)), (a.T, drive), (a, lambda t: np.conj(drive(t)))]
    twin = Driven(np.zeros((1, 1)), [[(np.ones((1, 1)), field)]], 0, _times(rng, 5.0), step=0.4)
    return Driven(H, [a], 0, twin.times, twin=twin)


def pump(rng):
    """A ring of rates over up to six decades, each modulated, with weights that are too."""
    size, frequency, decades = rng.integers(3, 7), rng.uniform(0.5, 4), rng.uniform(0, 6)
    links = [((k + 1) % size, k) for k in range(size)]
    links = [links[0], links[0][::-1], *links[1:], links[1][::-1]]
    rates = [1.0, 0.4, *10 ** rng.uniform(-0.5, decades, size)]
    jumps = [
        [(rate * _link(size, *link), _wave(rng, frequency, 1.0, 0.9))]
        for rate, link in zip(rates, links, strict=True)
    ]
    weights, start = (_wave(rng, frequency, 1.0), -0.5), rng.dirichlet(np.ones(size))
    times, step = _times(rng, 5.0), 0.7 / frequency
    return Driven(None, jumps, start, times, step=step, backward=(1,), weights=weights)


def turnstile(rng):
    """A dot whose two barriers open in turn, for a short time."""
    period, width, cycles = rng.uniform(1, 3), _decades(rng, -2.3, -0.7), rng.integers(2, 30)

    def gate(delay):
        return lambda t: 1e-3 + 3 / width * ((delay <= t % period) & (t % period < delay + width))

    left, right = gate(0.1), gate(0.6)
    jumps = [[(D, right)], [(0.05 * D.T, right)], [(D.T, left)]]
    edges = np.add.outer(LONG(period) * np.arange(cycles), [0.1, 0.1 + width, 0.6, 0.6 + width])
    return Driven(None, jumps, 0, _times(rng, cycles * period), edges.ravel(), backward=(1,))


def _any_units(rng, sign):
    family = rng.choice([square_train, gaussian_train, chirp, modulated, stiff, otto])
    return in_other_units(family(rng), 4.0 ** (sign * int(rng.integers(10, 26))))


def huge_units(rng):
    return _any_units(rng, 1)


def tiny_units(rng):
    return _any_units(rng, -1)
