"""The back end "no-jump": the inverse of the evolution between jumps as the preconditioner.

That evolution is ``X -> G X + X G†``, with the drift G = -iH - ½Σc†c. Inverting it is a Lyapunov
equation of the size of the Hamiltonian. Beugnot, Gregory, Robin and Tilloy (arXiv:2608.30860) use
it for steady states. `lyapunov` solves it exactly, and `secular` approximately and more cheaply.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from qutip_fcs._linalg.operators.operator import BlockForm, Generator, norm, transposed_by
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array

from .lyapunov import Lyapunov
from .protocol import Attempt, Settings
from .secular import Secular, adjoint

# A dark state makes G singular, so it is shifted, in units of the typical rate. The first shift is
# large enough for single precision; the second is for when that has failed.
_COARSE_SHIFT, _FINE_SHIFT = 1e-3, 1e-10
# A shift that the user gives is raised to this, to stay above rounding.
_MIN_SHIFT = 1e-12
# An eigensystem and its work space take about 14 complex copies of the blocks.
_BYTES_PER_UNKNOWN = 224.0


def prepare(generator: Generator, shift: float, settings: Settings) -> Iterator[Attempt]:
    form = generator.block_form()
    rate = generator.rate
    drift = [stack / rate for stack in form.blocks()]
    secular = partial(
        _NoJump, settings, generator.singles, Secular, form, drift, rate, shift / rate
    )
    exact = partial(_NoJump, settings, generator.singles, Lyapunov, form, drift, rate)
    if settings.shift is not None:
        yield partial(exact, shift / rate + max(settings.shift, _MIN_SHIFT))
        return
    attempts = [secular, partial(exact, shift / rate + _COARSE_SHIFT)]
    yield from attempts if _hamiltonian_dominates(drift) else attempts[::-1]
    yield partial(exact, shift / rate + _FINE_SHIFT)


def _hamiltonian_dominates(drift: list[Array]) -> bool:
    """Tell whether H outweighs the decay in G, so that the secular approximation is good."""
    coherent = dissipative = 0.0
    for stack in drift:
        mean = np.trace(stack, axis1=1, axis2=2)[:, None, None] / stack.shape[1]
        centred = stack - mean * np.eye(stack.shape[1])
        coherent += norm(centred - adjoint(centred)) ** 2
        dissipative += norm(centred + adjoint(centred)) ** 2
    return coherent >= dissipative


class _NoJump:
    method = "no-jump"
    exact = False
    step_budget = 200

    def __init__(
        self,
        settings: Settings,
        singles: int,
        kind: type[Secular | Lyapunov],
        form: BlockForm,
        *arguments: Any,
    ) -> None:
        size = sum(int(side) ** 2 for side in form.sizes)
        memory.require(_BYTES_PER_UNKNOWN * size, f"the no-jump inverse for {size:,} unknowns")
        settings.progress("Diagonalising", 0.0)
        self._solver, self._singles = kind(form, *arguments), singles
        settings.progress("Diagonalising", 1.0)
        self.description = f"no-jump inverse in {self._solver.basis}"

    def solve(self, b: Array) -> Array:
        return self._solver(b)

    def solve_transposed(self, b: Array) -> Array:
        return np.asarray(transposed_by(partial(self._solver, dual=True), b, self._singles))
