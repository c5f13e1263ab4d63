"""A model of the corpus as the arguments of `FCSSolver.from_generator`, in several bases."""

from zlib import crc32

import bases
import numpy as np
import scipy.sparse as sp
from flint import acb_mat, ctx

from qutip_fcs import Current, FCSSolver

#: Populations and coherences, or a rate equation's probabilities, in any order and any units.
SPARSE = "generator"
#: Dense random bases, also in any units.
HIDDEN = ("generator_hidden_real", "generator_hidden_complex")
DENSE = ("generator_gell_mann", *HIDDEN)
#: The Liouvillian, stacked by rows.
ROWS = "generator_rows"
FORMS = (SPARSE, ROWS, *DENSE)
# The units span twice this many decades.
_DECADES = 6


def _change(model, form):
    """Return S, and its inverse if it is sparse."""
    d, quantum = model.dimension, model.H is not None
    size = d * d if quantum else d
    if form == ROWS:
        return bases.by_rows(d), bases.by_rows(d)
    if form == "generator_gell_mann":
        return bases.gell_mann(d), None
    rng = np.random.default_rng([size, crc32(form.encode())])
    real, back = bases.real_and_imaginary(d) if quantum else (sp.eye_array(d),) * 2
    units, inverse = bases.units(rng, size, _DECADES)
    if form == SPARSE:
        return units @ real, back @ inverse.T
    return units @ bases.hidden(rng, size, real=form.endswith("real")) @ real, None


def _product(*factors):
    """Multiply dense matrices, rounding only the result."""
    with ctx.workprec(200):
        product = factors[0]
        for factor in factors[1:]:
            product = product * factor
        return np.array(product.tolist()).astype(complex)


def _balls(matrix):
    return acb_mat(sp.csr_array(matrix, dtype=complex).toarray().tolist())


class InBasis:
    """A solver of the transformed generator, which takes and returns the model's own objects."""

    def __init__(self, model, form, method):
        self._model, self._jumps = model, {}
        self._S, self._inverse = _change(model, form)
        self._exact = None
        if self._inverse is None:
            with ctx.workprec(200):
                self._exact = _balls(self._S), _balls(self._S).inv()
            self._inverse = _product(self._exact[1])
        self._is_real = form not in (ROWS, "generator_hidden_complex")
        if model.H is None:
            generator, trace = model.rates(), np.ones(model.dimension)
        else:
            generator = model.liouvillian.to("csr").data.as_scipy()
            trace = np.eye(model.dimension).ravel()
        trace = _product(_balls([trace]), self._exact[1]) if self._exact else trace @ self._inverse
        trace = trace.real if self._is_real else trace
        self._solver = FCSSolver.from_generator(self._transformed(generator), trace, method=method)

    def _transformed(self, matrix):
        if self._exact:
            result = _product(self._exact[0], _balls(matrix), self._exact[1])
        else:
            result = self._S @ sp.csr_array(matrix) @ self._inverse
        return result.real if self._is_real else result

    def _jump(self, c):
        """The same object always gives the same one, so that shared jumps stay shared."""
        if id(c) not in self._jumps:
            gain = c if self._model.H is None else sp.kron(c.conj(), c, "csr")
            self._jumps[id(c)] = self._transformed(gain)
        return self._jumps[id(c)]

    def _argument(self, value):
        if isinstance(value, Current):
            return Current(list(map(self._jump, value.jumps)), value.weights, value.efficiency)
        return list(map(self._argument, value)) if isinstance(value, list) else value

    def _shaped(self, vector):
        shape = (self._model.dimension,) * (1 if self._model.H is None else 2)
        return vector.reshape(shape, order="F")

    @property
    def rhoss(self):
        return self._shaped(self._inverse @ self._solver.rhoss)

    def drazin(self, X, return_error):
        Y, errors = self._solver.drazin(self._S @ X.ravel(order="F"), return_error=return_error)
        return self._shaped(self._inverse @ Y), self._shaped(abs(self._inverse) @ errors)

    def __getattr__(self, name):
        def call(*arguments, **keywords):
            keywords = {key: self._argument(value) for key, value in keywords.items()}
            return getattr(self._solver, name)(*map(self._argument, arguments), **keywords)

        return call


def as_seen_in_basis(truth, cell, unsettled, warned):
    """Adapt what `rtol` and a zero are measured against. Values are still held to their errors."""
    if cell.column == "drazin" and cell.form not in (ROWS, "generator_gell_mann"):
        # With random units, the package cannot know in which norm the oracle measures a vector.
        return truth._replace(sizes=np.full_like(truth.sizes, 0.0 if warned else np.inf))
    if unsettled and cell.form in DENSE:
        # The terms that cancel are those of the dense basis, and far exceed the physical ones.
        return truth._replace(terms=np.full_like(truth.terms, np.inf, float))
    return truth
