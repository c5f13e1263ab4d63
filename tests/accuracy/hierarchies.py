"""The hierarchies of the accuracy matrix, each with an exact reference. All are seeded."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import qutip
from hierarchy_references import FreeFermions, Lorentzian, Markovian, Tilted
from qutip.solver import heom

from qutip_fcs import Current

sx, sz, sm = qutip.sigmax(), qutip.sigmaz(), qutip.sigmam()


class Subject(NamedTuple):
    solver: Any
    #: It has the methods `cumulant` and `spectrum`.
    reference: Any
    #: By name: a current as the package takes it, and as the reference does.
    currents: dict
    #: The exact steady state of the system, if it is known.
    state: Any = None


class Row(NamedTuple):
    name: str
    build: Callable[[], Subject]
    #: The names of its currents. Those in `energies` stop at order 2, and have no spectrum.
    counts: tuple
    energies: tuple = ()
    #: What the reference differs from: "truncations", or only the "solve".
    tests: str = "truncations"
    #: The reference's own relative error.
    slack: float = 1e-7
    #: If true, it is converged well enough that no truncation may be warned of, up to order 2.
    silent: bool = False


def _lead(rng, site, sign, strength):
    gamma, width, T = strength * rng.uniform(0.5, 1.5), rng.uniform(2, 5), rng.uniform(0.8, 2)
    return Lorentzian(site, gamma, width, sign * rng.uniform(0.3, 1.5), T)


def free_fermions(seed, sites, depth, terms, strength, markovian=False):
    """A chain between two thermal leads, or between one and a Lindblad lead."""
    rng = np.random.default_rng(seed)
    hopping = np.diag(rng.uniform(0.3, 0.8, sites - 1), 1)
    h = np.diag(rng.uniform(-1, 1, sites)) + hopping + hopping.T
    leads = {"L": _lead(rng, 0, 1, strength), "R": _lead(rng, sites - 1, -1, strength)}
    if markovian:
        leads["R"] = Markovian(sites - 1, 0.2 * strength, strength)
    return _between_leads(FreeFermions(h, leads), depth, terms)


def _between_leads(model, depth, terms):
    markovian = isinstance(model.leads["R"], Markovian)
    parts = {
        "left": [("particles", "L", 1.0)],
        "weighted": [("particles", "L", 0.3), ("particles", "R", -0.7)],
        "energy": [("energy", "L", 1.0)],
        "heat": [("heat", "L", 1.0)] + [("heat", "R", -0.5)] * (not markovian),
    }
    currents = {name: (model.current(own), own) for name, own in parts.items()}
    return Subject(model.solver(depth, terms), model, currents)


def wide_band(sites, depth, terms, strength, width):
    """A chain between leads whose band may reach far beyond the last Padé pole."""
    h = np.diag([1.0, 0.4][:sites]) + 0.5 * (np.eye(sites, k=1) + np.eye(sites, k=-1))
    left, right = (strength, width, 0.5, 1.0), (strength, width / 2, -0.5, 0.5)
    model = FreeFermions(h, {"L": Lorentzian(0, *left), "R": Lorentzian(sites - 1, *right)})
    return _between_leads(model, depth, terms)


def _jump_currents(out, other):
    one_way, net = [(out, 1.0)], [(out, 0.5), (other, -1.5)]
    return {
        "out": (one_way, one_way),
        "net": (net, net),
        "homodyne": (Current.homodyne(out, 0.7), (out, 0.7)),
    }


def damped_mode(seed, depth):
    """A driven qubit and a mode at T = 0, which is exactly a Lindblad model (Garraway, 1997)."""
    rng = np.random.default_rng(seed)
    g, frequency, decay, drive = rng.uniform([0.2, 0.8, 0.5, 0.3], [0.4, 1.5, 1.0, 0.8])
    H, Q, c_ops = 0.5 * sz + drive * sx, 0.8 * sz + 0.6 * sx, [0.5 * sm, 0.2 * sm.dag()]
    rates = [decay / 2 + 1j * frequency, decay / 2 - 1j * frequency]
    mode = heom.BosonicBath(Q, [g**2 / 2] * 2, rates, [-0.5j * g**2, 0.5j * g**2], rates)
    one, a = qutip.qeye(10), qutip.qeye(2) & qutip.destroy(10)
    whole = (H & one) + frequency * a.dag() * a + g * (Q & one) * (a + a.dag())
    jumps = [c & one for c in c_ops]
    exact = Tilted(qutip.liouvillian(whole, [*jumps, decay**0.5 * a]), 20)
    own, theirs = _jump_currents(*c_ops), _jump_currents(*jumps)
    state = qutip.Qobj(exact.state.reshape(20, 20).T, dims=whole.dims).ptrace(0)
    solver = heom.HEOMSolver(qutip.liouvillian(H, c_ops), mode, depth)
    return Subject(solver, exact, {name: (own[name][0], theirs[name][1]) for name in own}, state)


def double_dot(depth, terms, exact_at=None):
    """A double dot in Coulomb blockade between Lindblad leads, with a bath of phonons.

    The reference is QuTiP's own hierarchy: this one, or the one of the size `exact_at`.
    """
    empty, left, right = (qutip.basis(3, k) for k in range(3))
    z, x = left.proj() - right.proj(), left * right.dag() + right * left.dag()
    into, out = 0.5**0.5 * left * empty.dag(), 0.3**0.5 * empty * right.dag()
    phonons = qutip.DrudeLorentzEnvironment(1.0, 0.05, 1.5)

    def solver(depth, terms):
        L = qutip.liouvillian(0.5 * z + 0.4 * x, [into, out])
        return heom.HEOMSolver(L, (phonons.approximate("pade", terms), z), depth)

    own = solver(depth, terms)
    exact = Tilted((solver(*exact_at) if exact_at else own).rhs(0), 3)
    state = qutip.Qobj(exact.state[:9].reshape(3, 3).T)
    return Subject(own, exact, _jump_currents(out, into), state)


def weak_coupling(seed, terms, cutoff=None):
    """A qubit with a weak jump of its own, whose baths act as Lindblad terms to about 1e-5."""
    rng, weak = np.random.default_rng(seed), 1e-6
    gap, hot, cold = rng.uniform([0.8, 1.5, 0.6], [1.2, 2.5, 1.0])
    H, out, baths, jumps = 0.5 * gap * sz, weak**0.5 * sm, [], {}
    for T, tag in ((hot, "hot"), (cold, "cold")):
        environment = qutip.UnderDampedEnvironment(T, 3 * weak**0.5, 1.5, 2.0, tag=tag)
        if cutoff:
            environment = qutip.DrudeLorentzEnvironment(T, weak * cutoff / 4, cutoff, tag=tag)
        baths.append((environment.approximate("pade" if cutoff else "matsubara", terms), sx))
        moves = (sm, -gap), (sm.dag(), gap)
        jumps[tag] = [(environment.power_spectrum(-w) ** 0.5 * op, w) for op, w in moves]
    exact = Tilted(qutip.liouvillian(H, [out, *(c for own in jumps.values() for c, _ in own)]), 2)
    currents = {
        "out": ([(out, 1.0)],) * 2,
        "heat": (Current.heat("hot"), jumps["hot"]),
        "energy": ([Current.energy("cold"), (out, -gap)], [*jumps["cold"], (out, -gap)]),
    }
    return Subject(heom.HEOMSolver(qutip.liouvillian(H, [out]), baths, 2), exact, currents)


def _row(build, *arguments, **fields):
    name = "_".join([build.__name__, *map(str, arguments)])
    name = name.replace(", ", "x").replace("(", "").replace(")", "")
    return Row(name, cache(lambda: build(*arguments)), **fields)


_LEADS = {"counts": ("left", "weighted"), "energies": ("energy", "heat")}
_JUMPS = {"counts": ("out", "net", "homodyne")}
ROWS = [
    _row(free_fermions, 0, 1, 2, 2, 0.3, True, **_LEADS),
    _row(free_fermions, 1, 1, 1, 3, 0.05, **_LEADS),
    _row(free_fermions, 2, 1, 2, 1, 1.0, **_LEADS),
    _row(free_fermions, 3, 1, 3, 2, 0.5, **_LEADS),
    _row(free_fermions, 4, 1, 4, 4, 0.5, **_LEADS, silent=True),
    _row(free_fermions, 5, 2, 2, 2, 0.3, **_LEADS),
    _row(free_fermions, 6, 2, 3, 2, 0.6, True, **_LEADS),
    _row(free_fermions, 7, 1, 4, 5, 1.0, True, **_LEADS, silent=True),
    _row(wide_band, 1, 2, 3, 0.05, 3000, **_LEADS),
    _row(wide_band, 1, 3, 2, 0.3, 300, **_LEADS),
    _row(wide_band, 2, 2, 2, 0.1, 100, **_LEADS),
    _row(wide_band, 1, 2, 5, 0.04, 1e4, counts=("left", "weighted"), silent=True),
    _row(damped_mode, 0, 1, **_JUMPS),
    _row(damped_mode, 1, 2, **_JUMPS),
    _row(damped_mode, 2, 8, **_JUMPS, tests="solve", slack=1e-8),
    _row(double_dot, 3, 2, **_JUMPS, tests="solve", slack=1e-12),
    _row(double_dot, 2, 1, (5, 5), **_JUMPS, slack=2e-5),
    _row(double_dot, 4, 3, (5, 5), **_JUMPS, slack=2e-5, silent=True),
    _row(weak_coupling, 2, 4, 100, counts=("out",), energies=("heat", "energy"), slack=3e-4),
    _row(weak_coupling, 0, 1, counts=("out",), energies=("heat", "energy"), slack=3e-5),
    _row(
        weak_coupling, 1, 6, counts=("out",), energies=("heat", "energy"), slack=3e-5, silent=True
    ),
]
