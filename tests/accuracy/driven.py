"""A model at finite times: its oracle, and each form in which a user could write it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import inf
from typing import Any

import numpy as np
import qutip
import scipy.sparse as sp
from tilted_assembly import lindblad_equation, rate_equation
from tilted_steps import Steps

from qutip_fcs import Current, FCSSolver

from .currents import EFFICIENCY, PHASE


def terms(operator):
    """Return a list of (matrix, coefficient or None), from a matrix or a list with bare ones."""
    listed = operator if isinstance(operator, list) else [operator]
    return [term if isinstance(term, tuple) else (term, None) for term in listed]


def _dense(operator):
    return [(m.toarray() if sp.issparse(m) else m, f) for m, f in terms(operator)]


def _qobj(matrix):
    return qutip.Qobj(sp.csr_matrix(matrix))


@cache
def _scalar(f):
    """Return a coefficient as a user would give it. Some are arrays with their times."""
    return getattr(f, "given", None) or (lambda t: np.asarray(f(np.float64(t))).item())


def _listed(operator, convert=_qobj):
    listed = [convert(m) if f is None else [convert(m), _scalar(f)] for m, f in terms(operator)]
    return listed[0] if len(listed) == 1 else listed


def _evolving(operator):
    listed = _listed(operator)
    return listed if isinstance(listed, qutip.Qobj) else qutip.QobjEvo(listed, compress=False)


def _function(operator, convert=qutip.Qobj):
    parts = [(m, f and _scalar(f)) for m, f in _dense(operator)]
    if not any(f for _, f in parts):
        return convert(sum(m for m, _ in parts))
    return lambda t: convert(sum(m * f(t) if f else m for m, f in parts))


@dataclass(frozen=True, eq=False)
class Driven:
    #: Operators are as `terms` takes them. H is None for a rate equation.
    H: Any
    c_ops: list
    #: The number of a basis state, or a density matrix, or probabilities.
    start: Any
    times: Any
    #: As in `Equation`, but a step may be a number.
    edges: Any = ()
    step: Callable | float = inf
    forward: tuple = (0,)
    backward: tuple = ()
    #: The weights of the forward and the backward jumps in the current "timed".
    weights: tuple = ()
    #: For a span that is too long to search.
    pulse_times: Any = None
    #: A model with the same counts, on which the oracle is quicker.
    twin: "Driven | None" = None

    @cached_property
    def state(self):
        if np.ndim(self.start):
            return self.start
        vector = np.eye(1, terms(self.c_ops[0])[0][0].shape[0], self.start)[0]
        return vector if self.H is None else np.diag(vector)

    def oracle(self, homodyne):
        """Return `Steps` with the detectors of `currents.WEIGHTS`."""
        if self.twin:
            return self.twin.oracle(homodyne)
        c_ops = list(map(_dense, self.c_ops))
        forward, backward = ([c_ops[k] for k in ks] for ks in (self.forward, self.backward))
        seen = [(forward, 1, None), (backward, 1, None), (forward, EFFICIENCY, None)]
        seen.append((forward[: int(homodyne)], EFFICIENCY, PHASE))
        if self.H is None:
            equation = rate_equation(c_ops, seen, self.state)
        else:
            equation = lindblad_equation(_dense(self.H), c_ops, seen, self.state)
        step = self.step if callable(self.step) else lambda _: self.step
        return Steps(equation._replace(edges=self.edges, step=step))

    def _rates(self, form):
        gains = [term for jump in self.c_ops for term in _dense(jump)]
        W = [(m - np.diag(m.sum(axis=0)), f) for m, f in gains]
        if form == "rates" and any(f for _, f in W):
            return _listed(W, np.asarray), [_listed(_dense(c), np.asarray) for c in self.c_ops]
        W, *jumps = (_function(x, np.asarray) for x in (W, *self.c_ops))
        return FCSSolver.from_rates(sp.csr_array(W)) if form == "solver" else W, jumps

    def written(self, form):
        """Return the system, `rho0`, `c_ops`, and the jumps from which to make a current."""
        if self.H is None:
            system, jumps = self._rates(form)
            return system, self.state, None, jumps
        write = {"operators": _listed, "function": _function}.get(form, _evolving)
        with qutip.CoreOptions(auto_tidyup=False):
            H = write(self.H)
            H = [H] if isinstance(H, list) and len(terms(self.H)) == 1 else H
            # In `c_ops` and in a current, a sum has to be one object.
            jumps = [
                _evolving(c) if form == "operators" and len(terms(c)) > 1 else write(c)
                for c in self.c_ops
            ]
            if form in ("operators", "function"):
                return H, qutip.Qobj(self.state), jumps, jumps
            whole = {"liouvillian": qutip.liouvillian, "mesolver": qutip.MESolver}[form]
            return whole(H, jumps), qutip.Qobj(self.state), None, jumps

    def current(self, jumps, weights):
        forward, backward, inefficient, homodyne = (
            _scalar(w) if callable(w) else w for w in weights
        )
        if homodyne:
            signal = Current.homodyne(jumps[self.forward[0]], PHASE, EFFICIENCY)
            return Current([(signal, homodyne)]) if callable(homodyne) else signal
        pairs = [(jumps[k], forward or inefficient) for k in self.forward]
        pairs += [(jumps[k], backward) for k in self.backward]
        return Current([p for p in pairs if p[1]], efficiency=EFFICIENCY if inefficient else 1.0)


def in_other_units(model, factor):
    """Multiply every rate and frequency by `factor`, a power of 4, so that nothing is rounded."""

    @cache
    def faster(f):
        return (lambda t: f(factor * t)) if callable(f) else f

    def scaled(operator, by):
        return [(by * m, faster(f)) for m, f in terms(operator)]

    step = model.step if callable(model.step) else lambda _: model.step
    return replace(
        model,
        H=None if model.H is None else scaled(model.H, factor),
        c_ops=[scaled(c, factor if model.H is None else factor**0.5) for c in model.c_ops],
        times=np.asarray(model.times) / factor,
        edges=np.asarray(model.edges) / factor,
        step=lambda t: step(factor * t) / factor,
        weights=tuple(map(faster, model.weights)),
        twin=model.twin and in_other_units(model.twin, factor),
    )
