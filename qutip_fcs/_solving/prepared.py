"""Joins a model to the solvers: chooses the sector, and keeps one prepared solve for it."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._inputs.options import read_options
from qutip_fcs._linalg.backends.protocol import Inverse
from qutip_fcs._linalg.operators.operator import Jump, norm
from qutip_fcs._linalg.solvers.linear import Record
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._linalg.steady_state.selection import prepared_inverse
from qutip_fcs._models.counted import Counted
from qutip_fcs._models.protocol import Model
from qutip_fcs._models.sector.generator import SectorGenerator
from qutip_fcs._results.cumulants import Cumulants
from qutip_fcs._statistics.stationary.inverse import inverse_of
from qutip_fcs._statistics.stationary.refinement import Estimate
from qutip_fcs._support.arrays import Array

from .preconditioner import as_inverse
from .user_basis import accurate_state, warn_of_units

# A guess with less than this of its trace inside the sector is of no use.
_LEAST_TRACE = 0.1


class Prepared:
    """A model, its sector and its Drazin inverse. The sector grows if a later request needs it."""

    generator: SectorGenerator
    drazin: Drazin

    def __init__(self, model: Model, method: Any, options: Any, rhoss: Any, rho0: Any) -> None:
        self.model, self.record = model, Record()
        self.settings, self._preconditioner, guess = read_options(method, options)
        self._rhoss, self._rho0, self._guess = (
            None if value is None else self._read_state(value, name)
            for value, name in ((rhoss, "rhoss"), (rho0, "rho0"), (guess, "guess"))
        )
        self._counted: list[Counted] = []
        self._extra: list[Entries] = []
        self._setup_time = 0.0
        self._inherited: tuple[SectorGenerator | None, Inverse | None] = None, None

    def _read_state(self, value: Any, name: str) -> Any:
        state = self.model.read_matrix(value, name)
        if name != "guess":
            self.model.check_state(state, name)
        return state

    def given_states(self) -> dict[str, Any]:
        states = {"rhoss": self._rhoss, "rho0": self._rho0, "guess": self._guess}
        return {name: state for name, state in states.items() if state is not None}

    def inherit(self, generator: SectorGenerator, guess: Any, inverse: Inverse | None) -> None:
        """Start from a nearby model; its ordering and inverse serve if the sector is the same."""
        self._inherited = generator, inverse
        self._guess = self._guess if guess is None else guess

    def build(self, counted: Sequence[Counted] = (), extra: Sequence[Entries] = ()) -> None:
        """Prepare the solve, on a sector that also serves the given terms and matrices."""
        began = time.perf_counter()
        counted, extra = [*self._counted, *counted], [*self._extra, *extra]
        start = None if self._rho0 is None else Entries.of(self._rho0)
        (nearby, inverse), self._inherited = self._inherited, (None, None)
        known = nearby.layout if nearby else None
        generator = self.model.generator(start, counted, extra, known)
        layout, settings = generator.layout, self.settings
        if nearby and layout.same_as(nearby.layout):
            generator.keep_order_of(nearby)
            settings = replace(settings, preconditioner=inverse)
        del nearby, inverse
        if self._preconditioner is not None and settings.preconditioner is None:
            given = as_inverse(self._preconditioner, layout, self.model, settings.method)
            settings = replace(settings, preconditioner=given)
        state = self._guess if self._rhoss is None else self._rhoss
        guess = None if state is None else layout.pack(state)
        if guess is not None:
            trace = generator.trace(guess)
            guess = guess / trace if abs(trace) > _LEAST_TRACE else None
        initial = None if start is None else layout.pack(self._rho0)
        drazin = prepared_inverse(generator, settings, self.record, guess, initial)
        self.model.check_generator(drazin)
        if self._rhoss is not None:
            self.model.check_rhoss(self._rhoss, layout.unpack(drazin.state()))
        self.generator, self.drazin = generator, drazin
        self._counted, self._extra = counted, extra
        self._setup_time += time.perf_counter() - began

    def jumps(self, counted: Sequence[Counted]) -> list[Jump]:
        """Return the counting terms, first enlarging the sector if they lead out of it."""
        candidates = [self.generator.jump(group) for group in counted]
        if any(jump is None for jump in candidates):
            self.build(counted)
            candidates = [self.generator.jump(group) for group in counted]
        jumps = [jump for jump in candidates if jump is not None]
        self.model.check_jumps(self.drazin, jumps)
        return jumps

    def apply_drazin(self, matrix: Any) -> tuple[Any, Array | float]:
        """Return the Drazin inverse of any matrix, and a bound on the error of every entry."""
        if not self.generator.layout.holds(matrix):
            self.build(extra=[Entries.of(matrix)])
        layout = self.generator.layout
        (real, imaginary), error = inverse_of(self.drazin, self.model.real_parts(layout, matrix))
        result = layout.unpack(real) + 1j * layout.unpack(imaginary)
        errors = self.model.entry_errors(error)
        warn_of_units(self.model, result, errors, self.drazin)
        return result, errors

    def rhoss(self) -> Any:
        return self._for_user(self.drazin.state())

    def _for_user(self, state: Array) -> Any:
        layout = self.generator.layout
        state = accurate_state(self.model, layout, self.drazin, state)
        return self.model.write_state(layout.unpack(state))

    def result(self, estimate: Estimate, kind: str, began: float) -> Cumulants:
        """Wrap up cumulants; `began` is when their run time started."""
        state = self.drazin.state()
        rhoss, stats = self._for_user(state), self._stats(state)
        stats |= {"passes": estimate.passes, "run time": time.perf_counter() - began}
        return Cumulants(estimate.values, estimate.errors, kind, rhoss, stats)

    def stats(self) -> dict[str, Any]:
        return self._stats(self.drazin.state())

    def _stats(self, state: Array) -> dict[str, Any]:
        generator, record = self.generator, self.record
        scale = norm(generator.magnitudes * state) or float(generator.magnitudes.max()) or 1.0
        return {
            "method": record.method,
            "reason": record.reason,
            "solver": record.description,
            "abandoned": list(record.abandoned),
            "hilbert dimension": self.model.dimension,
            "dimension": self.model.unknowns,
            "sector": self.model.sector_unknowns(generator.layout),
            "iterations": record.iterations,
            "solves": record.solves,
            "factorizations": record.factorizations,
            "residual": norm(generator.apply(state))
            / max(scale, generator.mean_magnitude * norm(state)),
            "trace error": abs(generator.trace(state) - 1),
            # Only one entry of each conjugate pair is stored.
            "hermiticity error": 0.0,
            "factorization time": record.factorization_time,
            "setup time": self._setup_time,
        }
