"""Takes a coefficient apart into the functions and arrays that QuTiP has combined in it."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import qutip

from qutip_fcs._linalg.propagation.dynamics import Product

from .interpolation import grid_of, interpolated_in

#: A sum of products of signals, each with its factor.
Polynomial = dict[Product, complex]

# The kinds that are made of other coefficients, and of how many.
_COMPOSITE = {"SumCoefficient": 2, "MulCoefficient": 2, "ConjCoefficient": 1, "NormCoefficient": 1}


class Leaf(NamedTuple):
    coefficient: Any
    #: None for an array.
    function: Callable[[Any], Any] | None
    #: It is equal for the copies that QuTiP makes of a coefficient.
    key: Any


def _state(coefficient: Any) -> Iterator[Any]:
    """Yield the attributes of a coefficient, which only its pickled form shows."""
    for part in coefficient.__reduce__()[1:]:
        yield from part if isinstance(part, tuple) else ()


def _operands(coefficient: Any) -> list[Any]:
    count = _COMPOSITE.get(type(coefficient).__name__)
    found = [x for x in _state(coefficient) if isinstance(x, qutip.Coefficient)] if count else []
    return found if len(found) == count else []


def _leaf(coefficient: Any) -> Leaf:
    kind = type(coefficient).__name__
    if (array := interpolated_in(coefficient)) is not None:
        return Leaf(array, None, tuple(map(id, array.__reduce__()[1][:2])))
    arguments = tuple((name, id(value)) for name, value in (coefficient.args or {}).items())
    if kind == "StrFunctionCoefficient":
        text, args = coefficient.__reduce__()[1]
        return Leaf(coefficient, _of_text(coefficient, text, args), (text, arguments))
    if kind == "FunctionCoefficient":
        state = list(_state(coefficient))
        functions = [x for x in state if callable(x) and x is not type(coefficient)]
        styles = [x for x in state if isinstance(x, bool)]
        if len(functions) == len(styles) == 1:
            (function,), args = functions, coefficient.args
            bound = partial(function, **args) if args else function
            called = bound if styles[0] else lambda t: function(t, args)
            return Leaf(coefficient, called, (id(function), arguments))
    return Leaf(coefficient, coefficient, id(coefficient))


def _of_text(coefficient: Any, text: str, args: dict[str, Any]) -> Callable[[Any], Any]:
    """Evaluate a string as QuTiP does without a compiler, but for arrays of times too."""
    names, code = {**type(coefficient).str_env, **args}, compile(text.strip(), "<string>", "eval")
    return lambda t: coefficient(t) if isinstance(t, float) else eval(code, {**names, "t": t})


def leaves(coefficient: Any) -> Iterator[Leaf]:
    pending = [coefficient]
    while pending:
        if operands := _operands(last := pending.pop()):
            pending += operands
        elif type(last).__name__ != "ConstantCoefficient":
            yield _leaf(last)


def defined_between(operators: Iterable[qutip.QobjEvo]) -> tuple[float, float]:
    """Return the times beyond which some array of coefficients is merely held constant."""
    terms = [term for operator in operators for term in operator.to_list()]
    pairs = [term for term in terms if isinstance(term, list) and isinstance(term[0], qutip.Qobj)]
    grids = [grid_of(leaf.coefficient) for _, c in pairs for leaf in leaves(c) if not leaf.function]
    firsts, lasts = ([float(grid[k]) for grid in grids] for k in (0, -1))
    return max(firsts, default=-math.inf), min(lasts, default=math.inf)


def _conjugate(terms: Polynomial) -> Polynomial:
    return {product: factor.conjugate() for product, factor in terms.items()}


def _summed(terms: list[tuple[Product, complex]]) -> Polynomial:
    total: Polynomial = {}
    for product, factor in terms:
        total[product] = total.get(product, 0) + factor
    return {product: factor for product, factor in total.items() if factor}


def _times(first: Polynomial, second: Polynomial) -> Polynomial:
    return _summed(
        [(tuple(sorted(p + q)), a * b) for p, a in first.items() for q, b in second.items()]
    )


def polynomial(coefficient: Any, of_leaf: Callable[[Leaf], Polynomial]) -> Polynomial:
    kind, operands = type(coefficient).__name__, _operands(coefficient)
    if not operands:
        is_number = kind == "ConstantCoefficient"
        return {(): complex(coefficient(0.0))} if is_number else of_leaf(_leaf(coefficient))
    if kind == "SumCoefficient":
        # A train of pulses is a chain of sums, which may be too deep for a recursion.
        terms: list[tuple[Product, complex]] = []
        while operands:
            last = operands.pop()
            if type(last).__name__ == kind and (inner := _operands(last)):
                operands += inner
            else:
                terms += polynomial(last, of_leaf).items()
        return _summed(terms)
    parts = [polynomial(operand, of_leaf) for operand in operands]
    if kind == "ConjCoefficient":
        return _conjugate(parts[0])
    return _times(parts[0], parts[1] if kind == "MulCoefficient" else _conjugate(parts[0]))
