"""A model with the jumps that it counts, and ways to derive one model from others."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from math import prod
from typing import Any

import numpy as np
import qutip
import scipy.sparse as sp

from qutip_fcs import FCSSolver

from . import generators


@dataclass(frozen=True)
class Model:
    #: None for a rate equation.
    H: Any
    #: For a rate equation, matrices of rates. W is their sum, with the losses on its diagonal.
    c_ops: list
    #: The positions in `c_ops` of the jumps that a one-way current counts.
    forward: tuple = (0,)
    #: Those that a net current subtracts.
    backward: tuple = (1,)
    #: The independent systems of which this is the tensor product.
    parts: tuple = ()
    #: The amplitude of the state, if this is a driven empty cavity.
    amplitude: float | None = None

    @property
    def dimension(self):
        return self.c_ops[0].shape[0]

    def rates(self):
        gains = sp.csr_array(sum(self.c_ops))
        return gains - sp.diags_array(gains.sum(axis=0))

    @cached_property
    def operators(self):
        H, *c_ops = (qutip.Qobj(sp.csr_matrix(x)) for x in (self.H, *self.c_ops))
        return H, c_ops

    @cached_property
    def liouvillian(self):
        with qutip.CoreOptions(auto_tidyup=False):
            return qutip.liouvillian(*self.operators)

    def solver(self, form, method):
        if form == "rates":
            return FCSSolver.from_rates(self.rates(), method=method)
        if form in generators.FORMS:
            return generators.InBasis(self, form, method)
        if form == "mesolver":
            with qutip.CoreOptions(auto_tidyup=False):
                system = qutip.MESolver(*self.operators)
            return FCSSolver(system, method=method)
        system = self.operators if form == "operators" else (self.liouvillian,)
        return FCSSolver(*system, method=method)


def in_units(model, factor):
    """Multiply every rate and frequency by `factor`."""
    if model.H is None:
        return replace(model, c_ops=[factor * rates for rates in model.c_ops])
    return replace(model, H=factor * model.H, c_ops=[factor**0.5 * c for c in model.c_ops])


def as_lindblad(model):
    """Turn each matrix of rates, which has one entry at most in a row or column, into a jump."""
    H = sp.diags_array(np.arange(float(model.dimension)), format="csr")
    return replace(model, H=H, c_ops=[sp.csr_array(rates).sqrt() for rates in model.c_ops])


def tensor_product(*parts):
    """Put independent systems side by side, and count all of them.

    Their entries must have few binary digits, so that no sum here is rounded.
    """
    sizes = [part.dimension for part in parts]

    def embedded(k, operator):
        factors = sp.eye_array(prod(sizes[:k])), operator, sp.eye_array(prod(sizes[k + 1 :]))
        return reduce(lambda x, y: sp.csr_array(sp.kron(x, y, "csr")), factors)

    c_ops, forward, backward = [], [], []
    for k, part in enumerate(parts):
        forward += [len(c_ops) + i for i in part.forward]
        backward += [len(c_ops) + i for i in part.backward]
        c_ops += [embedded(k, c) for c in part.c_ops]
    H = None if parts[0].H is None else sum(embedded(k, part.H) for k, part in enumerate(parts))
    return Model(H, c_ops, tuple(forward), tuple(backward), parts)
