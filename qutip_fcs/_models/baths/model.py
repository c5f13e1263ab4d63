"""The model of a `MasterEquation`. It is solved in the basis of its levels."""

from collections.abc import Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from qutip_fcs._inputs.current import Channel, Current, channels
from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._inputs.spectra import Bath
from qutip_fcs._inputs.stored_forms import (
    restored_matrix,
    restored_space,
    stored_matrix,
    stored_space,
)
from qutip_fcs._linalg.precision.eigenvectors import chained
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._models import sharing
from qutip_fcs._models.counted import Counted, Weighted
from qutip_fcs._models.lindblad.model import LindbladModel
from qutip_fcs._models.protocol import Model
from qutip_fcs._models.sector import graphs
from qutip_fcs._models.sector.blocks import merge
from qutip_fcs._models.sector.layout import Layout
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError, ModelWarning, warn

from . import close_levels, currents, validity
from .amplitudes import Form
from .basis import Basis
from .eigenbasis import Eigenbasis
from .floquet import FloquetBasis
from .generator import BathGenerator
from .reading import Given
from .sector import LevelBlocks, closed, significant
from .transitions import Transitions, of_coupling, of_jump

APPROXIMATIONS = ("redfield", "secular", "unified", "perlind")

_IN_TIME = ("spectrum", "cross_spectrum", "correlation", "g2", "waiting_times", "drazin")
# A drive is checked for this many periods at the most.
_MOST_PERIODS = 1e9


def _transitions(given: Given) -> Transitions:
    basis, count = given.basis, len(given.couplings)
    parts = [
        of_coupling(basis, basis.elements(operator), bath, k)
        for k, (operator, bath) in enumerate(given.couplings)
    ]
    parts += [of_jump(basis.elements(c), count + k) for k, c in enumerate(given.c_ops)]
    found = Transitions.joined(parts)
    if not found.rates.any():
        raise ModelError(
            "`a_ops` must give at least one transition a rate, got none: the operators are zero, "
            "or the spectra vanish at all Bohr frequencies. Check their units against those of `H`."
        )
    mixing = basis.mixing(found.escape_rates(len(basis.shifts)))
    if not mixing.any():
        return found
    # Mixing two levels changes each element by a share of the others of its operator.
    channels, largest = (
        np.unique(found.channels(), return_inverse=True)[1],
        np.zeros(len(found.rows)),
    )
    np.maximum.at(largest, channels, abs(found.amplitudes))
    errors = largest[channels] * (mixing[found.rows] + mixing[found.columns])
    return found._replace(amplitude_errors=found.amplitude_errors + errors)


def _lost_share(basis: Basis, found: Transitions) -> float:
    return float(found.amplitude_errors.min() ** 2 * len(basis.shifts)) if basis.drive else 0.0


def redfield_form(basis: Basis, found: Transitions, baths: int) -> Form:
    channels = np.unique(found.channels(), return_inverse=True)[1]
    (used,) = (np.bincount(channels, found.spectra != 0)[channels] > 0).nonzero()
    return Form(found.only(used), channels[used], True, _lost_share(basis, found), baths)


def _form(basis: Basis, found: Transitions, baths: Sequence[Bath], approximation: str) -> Form:
    if approximation == "redfield":
        return redfield_form(basis, found, len(baths))
    size, lost = len(basis.shifts), _lost_share(basis, found)
    if approximation == "unified":
        allowed = close_levels.windows(found, baths, size)
        blocks = _blocks(redfield_form(basis, found, len(baths)), size)
        found, clusters = close_levels.merged(basis, found, baths, blocks, allowed)
    found = found.only(found.spectra > 0)
    operators = found.channels()
    if approximation != "perlind":
        operators = chained(found.frequencies, 2 * basis.tolerance, operators)
    if approximation == "unified":
        operators = close_levels.with_close_frequencies(found, operators, clusters, allowed)
    return Form(found, operators, False, lost, len(baths), approximation != "perlind")


def _blocks(form: Form, size: int) -> Array:
    return closed(np.arange(size, dtype=np.int64), form.operators, *form.transitions[:2])


class BathModel(Model):
    name = "a `MasterEquation`"
    quantities = ("particles", "energy", "heat")

    def __init__(
        self,
        basis: Basis,
        baths: list[Bath],
        operators: list[Entries],
        space: Any,
        transitions: Transitions,
        approximation: str,
        form: Form,
    ) -> None:
        """`operators` are H, the coupling of each bath, and the collapse operators."""
        self.basis, self.baths, self.operators, self.space = basis, baths, operators, space
        self.transitions, self.approximation, self.form = transitions, approximation, form
        self.dimension, self.c_ops = operators[0].dimension, operators[1 + len(baths) :]
        #: The latest messages of strong coupling. A pickled solver keeps them, but not the spectra.
        self._findings: list[str] = []

    @classmethod
    def of(cls, given: Given, approximation: str) -> "BathModel":
        basis, baths, found = given.basis, [c.bath for c in given.couplings], _transitions(given)
        if given.repetition:
            rate = found.escape_rates(len(basis.shifts)).mean()
            given.repetition.check_over(min(basis.drive / rate, _MOST_PERIODS))
        form = _form(basis, found, baths, approximation)
        operators = given.operators + given.c_ops
        return cls(basis, baths, operators, given.space, found, approximation, form)

    def stored(self) -> dict[str, Any]:
        return {
            "periodic": bool(self.basis.drive),
            "basis": self.basis.stored(),
            "baths": [bath[1:] for bath in self.baths],
            "matrices": list(map(stored_matrix, self.operators)),
            "dims": stored_space(self.space),
            "transitions": self.transitions._asdict(),
            "approximation": self.approximation,
            "form": (self.form.transitions._asdict(), *self.form[1:]),
            "findings": self._findings,
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "BathModel":
        table, *rest = stored["form"]
        model = cls(
            (FloquetBasis if stored["periodic"] else Eigenbasis).restored(stored["basis"]),
            [Bath((), *bath) for bath in stored["baths"]],
            list(map(restored_matrix, stored["matrices"])),
            restored_space(stored["dims"]),
            Transitions(**stored["transitions"]),
            stored["approximation"],
            Form(Transitions(**table), *rest),
        )
        model._findings = stored["findings"]
        return model

    def matrices(self) -> list[Entries]:
        """The spectra and a drive are known by sums that no choice of eigenvectors changes."""
        found = self.transitions
        facts: list[Any] = [[APPROXIMATIONS.index(self.approximation) + 1.0], [self.basis.drive]]
        for position, bath in enumerate(self.baths):
            own = found.only((found.couplings == position) & (found.spectra > 0))
            weights = abs(own.amplitudes) ** 2
            sums = (
                weights @ own.spectra,
                weights @ np.log(own.spectra),
                own.rates @ own.frequencies**2,
            )
            facts += [[x if x and np.isfinite(x) else 0.0] for x in (*sums, bath.T, bath.mu)]
        return [*self.operators, *(Entries.of(np.array([fact])) for fact in facts)]

    def require(self, statistic: str) -> None:
        if self.basis.drive and statistic in _IN_TIME:
            raise ModelError(
                f"`{statistic}` needs a `MasterEquation` with no `period`. The Floquet-Markov "
                "equation averages over the drive, and so has lost when a jump happens, and the "
                "sidebands. Cumulants, covariances, θ(s) and the finite-time calls work."
            )

    @cached_property
    def _lindblad(self) -> LindbladModel:
        """It checks the counted jumps against `c_ops`."""
        if not self.c_ops:
            raise ModelError(
                "`current` counts jumps, but the `MasterEquation` has no `c_ops`. Count a bath "
                "with `Current.particles(tag)`, `.energy(tag)` or `.heat(tag)`."
            )
        return LindbladModel(self.operators[0], self.c_ops, self.space)

    def _counted(self, channels: list[Channel]) -> list[Counted]:
        found = [g for c in channels if c.process for g in currents.exchanges(self.baths, c)]
        if self.basis.drive and channels[0].homodyne:
            raise ModelError(
                "A homodyne `current` needs a `MasterEquation` with no `period`: its signal turns "
                "with the drive, over which the Floquet-Markov equation averages. Move to a frame "
                "in which H is constant, or count jumps."
            )
        jumps = [channel for channel in channels if not channel.process]
        return found + (self._lindblad.counted(jumps) if jumps else [])

    def shared(self, currents: Sequence[Current]) -> list[Weighted]:
        found = [
            (group, tuple((group.weight * (np.arange(len(currents)) == k)).tolist()))
            for k, current in enumerate(currents)
            for group in self.counted(channels(current))
            if group.exchange
        ]
        return found + sharing.of_jumps(lambda: self._lindblad, currents)

    def largest_share(self, channels: list[Channel]) -> float:
        return self._lindblad.largest_share(channels)

    def real_parts(self, layout: Layout, matrix: Any) -> list[list[Array]]:
        return [[layout.pack(phase * matrix), np.zeros(layout.size)] for phase in (1, -1j)]

    def jump_of(self, counted: Counted) -> Form | list[int]:
        """Return the positions of the counted operators; or else, their own transitions."""
        if counted.exchange:
            return list(counted.exchange.baths)
        own = {id(c): len(self.baths) + k for k, c in enumerate(self.c_ops)}
        if all(id(jump) in own for jump in counted.jumps):
            return [own[id(jump)] for jump in counted.jumps]
        parts = [of_jump(self.basis.elements(jump), k) for k, jump in enumerate(counted.jumps)]
        found = Transitions.joined(parts)
        return Form(found, found.channels())

    def generator(
        self,
        start: Entries | None,
        counted: Sequence[Counted],
        extra: Sequence[Entries],
        known: Layout | None = None,
        time: float = 0.0,
    ) -> BathGenerator:
        """`start` is the state at that `time`."""
        basis, size = self.basis, self.dimension
        jumps = [self.jump_of(group) for group in counted if not group.homodyne]
        forms = [self.form, *(form for form in jumps if isinstance(form, Form))]
        mixing = [significant(basis.to_levels(matrix)) for matrix in extra]
        mixing += [basis.to_levels(group.jumps[0])[:2] for group in counted if group.homodyne]
        seeds = [side for pair in mixing[: len(extra)] for side in pair]
        if start is not None:
            rows, columns = significant(basis.to_levels(start, time))
            # Other coherences between blocks turn for ever or decay, and no count depends on them.
            still = abs(basis.frequencies(rows, columns)[0]) <= basis.tolerance
            mixing.append((rows[still], columns[still]))
            seeds.append(rows[rows == columns])
        labels, before = np.arange(size, dtype=np.int64), None
        for pair in mixing:
            labels = merge(labels, *pair)
        while before is None or (len(forms) > 1 and not np.array_equal(labels, before)):
            before = labels.copy()
            for form in forms:
                labels = closed(labels, form.operators, *form.transitions[:2])
        kept = np.arange(size, dtype=np.int64)
        if start is not None:
            steps = Transitions.joined(
                [f.transitions.only(f.transitions.spectra != 0) for f in forms]
            )
            sides = labels[steps.rows], labels[steps.columns]
            reached = graphs.reachable(*sides, size, labels[np.concatenate(seeds)])
            kept = kept[np.isin(labels, reached)]
        return BathGenerator(self.form, LevelBlocks(labels, kept, basis), self.jump_of)

    @cached_property
    def redfield(self) -> tuple[Form, Array]:
        """Redfield's form of this model and its blocks, which a secular form is compared with."""
        form = redfield_form(self.basis, self.transitions, len(self.baths))
        return form, _blocks(form, self.dimension)

    @cached_property
    def perlind(self) -> Form:
        return _form(self.basis, self.transitions, self.baths, "perlind")

    def degenerate_levels(self) -> Array:
        """Label each level with the first one of its energy and its Redfield block."""
        numbers = chained(self.basis.energies[0], self.basis.tolerance, self.redfield[1])
        return np.asarray(np.unique(numbers, return_index=True)[1][numbers])

    def check_generator(self, drazin: Drazin) -> None:
        assert isinstance(drazin.generator, BathGenerator)
        self.check_validity(drazin.generator.layout, drazin.state())

    def check_validity(self, blocks: LevelBlocks, state: Array) -> None:
        """Warn if the coupling is not weak in this state, or if the state is not positive."""
        if self.baths[0].spectra:
            names = [currents.name_of(self.baths, k) for k in range(len(self.baths))]
            populations = blocks.populations_of(state)
            found = validity.strong_coupling(
                self.transitions, self.baths, names, self.basis, populations
            )
            self._findings = [*islice(found, 1)]
        messages = list(self._findings)
        if self.form.is_redfield:
            widths = self.transitions.escape_rates(self.dimension)
            messages += validity.negative_populations(blocks, state, widths)
        for message in messages:
            warn(message, ModelWarning)
