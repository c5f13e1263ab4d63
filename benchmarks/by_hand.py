"""Finite-time and periodic counting as an expert writes it, with QuTiP and SciPy alone.

Nothing here estimates an error. Each function builds its own generators, so that is timed too.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import qutip
from scipy.linalg import expm

# Rows are M0, M1 and M2, the derivatives of the tilted state: dMk/dt = L Mk + Σ C(k, j) J M(k-j).
MOMENTS = np.array([[0.0, 0, 0], [1, 0, 0], [1, 2, 0]])


class Model(NamedTuple):
    """A master equation whose first collapse operator is counted."""

    H: qutip.Qobj
    #: Pairs of an operator and its coefficient.
    drives: list
    c_ops: list
    state: qutip.Qobj
    #: Half the width of its shortest pulse, as QuTiP's guide advises. Zero is no limit.
    max_step: float = 0.0
    #: If it is piecewise constant, where it switches. Only the reference uses these.
    edges: tuple = ()


class Dense(NamedTuple):
    """A constant generator and its counted part, as arrays."""

    L: np.ndarray
    J: np.ndarray
    state: np.ndarray
    trace: np.ndarray


def _vector(state: qutip.Qobj) -> np.ndarray:
    return (state.proj() if state.isket else state).full().ravel("F")


def _trace(model: Model) -> np.ndarray:
    return np.eye(model.H.shape[0]).ravel()


def dense(model: Model, t: float = 0.0) -> Dense:
    H = sum((f(t) * operator for operator, f in model.drives), model.H)
    L, J = qutip.liouvillian(H, model.c_ops), qutip.to_super(model.c_ops[0])
    return Dense(L.full(), J.full(), _vector(model.state), _trace(model))


def dicke_ladder(atoms: int) -> Dense:
    """The rate equation to which collective emission from the top reduces."""
    excited = np.arange(atoms + 1.0)
    rates = excited * (atoms + 1 - excited)
    J = np.diag(rates[1:], 1)
    return Dense(J - np.diag(rates), J, np.eye(atoms + 1)[-1], np.ones(atoms + 1))


def next_count(cutoff: int) -> np.ndarray:
    """Return the blocks of the count-resolved equation, in which a jump moves ρ(n) to ρ(n + 1)."""
    return np.eye(cutoff, k=-1) - np.eye(cutoff)


def cumulants(moments: np.ndarray) -> np.ndarray:
    first, second = (moments[..., k] / moments[..., 0] for k in (1, 2))
    return np.stack([first, second - first**2], axis=-1)


def _kron(blocks: np.ndarray, superoperator: qutip.Qobj) -> qutip.Qobj:
    sparse = qutip.data.to(qutip.data.CSR, qutip.data.Dense(blocks))
    return qutip.Qobj(qutip.data.kron(sparse, superoperator.to("csr").data), copy=False)


def block_solver(
    L: qutip.Qobj, J: qutip.Qobj, drives: list, blocks: np.ndarray, options: dict
) -> qutip.SESolver:
    """Return a solver of dx/dt = (1 ⊗ L(t) + blocks ⊗ J) x."""
    unit = 1j * np.eye(len(blocks))
    terms = [[_kron(unit, qutip.liouvillian(operator)), f] for operator, f in drives]
    system = qutip.QobjEvo([_kron(unit, L) + _kron(1j * blocks, J), *terms])
    return qutip.SESolver(system, options={"normalize_output": False, "nsteps": 10**9, **options})


def _solver(model: Model, blocks: np.ndarray, method: str, rtol: float) -> qutip.SESolver:
    L, J = qutip.liouvillian(model.H, model.c_ops), qutip.to_super(model.c_ops[0])
    options = {"method": method, "rtol": rtol, "atol": rtol / 100, "max_step": model.max_step}
    return block_solver(L, J, model.drives, blocks, options)


def _first_block(x: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    return np.concatenate([x, np.zeros(((len(blocks) - 1) * len(x), *x.shape[1:]))])


def integrated(model: Model, times: Any, blocks: np.ndarray, method: str, rtol: float) -> Any:
    """Return the trace of each block at each time."""
    start = qutip.Qobj(_first_block(_vector(model.state), blocks))
    states = _solver(model, blocks, method, rtol).run(start, times).states
    found = np.array([x.full() for x in states]).reshape(len(times), len(blocks), -1)
    return (found @ _trace(model)).real


def _block_matrix(system: Dense, blocks: np.ndarray) -> np.ndarray:
    return np.kron(np.eye(len(blocks)), system.L) + np.kron(blocks, system.J)


def _powers(generators: np.ndarray, x: np.ndarray, times: Any, parts: int) -> np.ndarray:
    """Evolve over evenly spaced times, by one exponential of 1/`parts` of their spacing."""
    step, states = expm(generators * ((times[1] - times[0]) / parts)), [x]
    for _ in range(parts * (len(times) - 1)):
        states.append(step @ states[-1])
    return np.array(states[::parts])


def moments_by_expm(system: Dense, times: Any, parts: int = 1) -> np.ndarray:
    start = _first_block(system.state, MOMENTS)
    states = _powers(_block_matrix(system, MOMENTS), start, times, parts)
    return (states.reshape(len(times), len(MOMENTS), -1) @ system.trace).real


def distribution_by_expm(system: Dense, times: Any, cutoff: int, parts: int = 1) -> np.ndarray:
    """Transform the tilted traces. Those at half of the counting fields give the others."""
    factors = np.expm1(-2j * np.pi * np.fft.rfftfreq(cutoff))[:, None, None]
    start = np.tile(system.state[:, None], (len(factors), 1, 1))
    states = _powers(system.L + factors * system.J, start, times, parts)
    return np.fft.irfft(states[..., 0] @ system.trace, cutoff)


def piece_by_piece(model: Model, times: Any, blocks: np.ndarray) -> np.ndarray:
    """Do as `integrated`, by exponentials between the edges of a piecewise constant model."""
    x = _first_block(_vector(model.state), blocks)
    states, steps = {times[0]: x}, {}
    for start, end in pairwise(np.union1d(times, model.edges)):
        middle = (start + end) / 2
        key = end - start, *(f(middle) for _, f in model.drives)
        if key not in steps:
            steps[key] = expm((end - start) * _block_matrix(dense(model, middle), blocks))
        x = states[end] = steps[key] @ x
    found = np.array([states[t] for t in times]).reshape(len(times), len(blocks), -1)
    return (found @ _trace(model)).real


def floquet_by_map(model: Model, period: float, method: str, rtol: float) -> np.ndarray:
    """Expand the leading eigenvalue of the map over one period. It suits a small model."""
    trace = _trace(model)
    unit = np.eye(len(trace))
    run = _solver(model, MOMENTS, method, rtol).run
    maps = run(qutip.Qobj(_first_block(unit, MOMENTS)), [0, period]).final_state.full()
    U, first, second = maps.reshape(len(MOMENTS), *unit.shape)
    bordered = unit - U + np.outer(unit[0], trace)
    state = np.linalg.solve(bordered, unit[0])
    mean = trace @ first @ state
    response = np.linalg.solve(bordered, first @ state - mean * state)
    square = trace @ (second @ state + 2 * first @ response)
    return np.array([mean, square - mean**2]).real / period


def floquet_by_relaxing(periods: int) -> Callable[..., np.ndarray]:
    """Return a method for a large model: the growth of the cumulants in the last of `periods`."""

    def relax(model: Model, period: float, method: str, rtol: float) -> np.ndarray:
        solver, trace = _solver(model, MOMENTS, method, rtol), _trace(model)
        x = _first_block(_vector(model.state), MOMENTS)
        for _ in range(periods):
            M = solver.run(qutip.Qobj(x), [0, period]).final_state.full().reshape(len(MOMENTS), -1)
            mean, variance = cumulants((M @ trace).real)
            # Dividing by the generating function keeps the moments from growing.
            M[2] -= 2 * mean * M[1] + (variance - mean**2) * M[0]
            M[1] -= mean * M[0]
            x = M.ravel()
        return np.array([mean, variance]) / period

    return relax
