"""Reads the currents of a hierarchy: what its baths exchange, and its system's Lindblad jumps.

The result names baths by their number and jumps by the system's own superoperators, so it also
serves every neighbouring hierarchy.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from qutip_fcs._inputs.current import Channel, Current, channels
from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._inputs.process import Process
from qutip_fcs._models import sharing
from qutip_fcs._models.counted import Counted, Exchange, Weighted, refuse_efficiency
from qutip_fcs._models.liouvillian import LiouvillianModel
from qutip_fcs._support.errors import ModelError

from .baths import Bath
from .couplings import breaks_hermiticity
from .equations import Equations
from .parity import conserves_parity
from .tags import counted_exponents
from .terminators import has_dissipation


class CurrentReader:
    def __init__(self, equations: Equations, baths: Sequence[Bath]) -> None:
        self._equations, self._baths = equations, baths

    def counted(self, channels: list[Channel]) -> list[Counted]:
        jumps = [channel for channel in channels if channel.process is None]
        found = [group._replace(weight=w) for group, (w,) in self._exchanges([channels])]
        if jumps:
            found += self._system.counted(jumps)
        for group in found:
            if group.homodyne and not conserves_parity(self._equations, group.jumps[0]):
                raise ModelError(
                    "A homodyne current in a hierarchy with fermionic baths must conserve the "
                    "parity of the fermions, got an operator that changes it, and so has no "
                    "quadrature to measure. Count its jumps instead."
                )
        return found

    def shared(self, currents: Sequence[Current]) -> list[Weighted]:
        found = self._exchanges([channels(current) for current in currents])
        return found + sharing.of_jumps(lambda: self._system, currents)

    @cached_property
    def _system(self) -> LiouvillianModel:
        """The system's own Liouvillian. The terminators in it belong to their baths."""
        system = self._equations.without_terminators()
        if not has_dissipation(system):
            raise ModelError(
                "`current` counts jumps, but the hierarchy's system has no Lindblad terms. Count a "
                "bath with `Current.particles`, `.energy` or `.heat`, or build the HEOMSolver from "
                "`qutip.liouvillian(H, c_ops)`."
            )
        dimension = math.isqrt(system.shape[0])
        return LiouvillianModel(Entries.of(system), dimension, self._equations.space)

    def _exchanges(self, currents: Sequence[list[Channel]]) -> list[Weighted]:
        """Sum the weights of each bath's particles and energy, and group those that count alike."""
        sums: dict[tuple[bool, int], list[float]] = {}
        for position, current in enumerate(currents):
            for channel in current:
                for key, factor in self._parts(channel):
                    weights = sums.setdefault(key, [0.0] * len(currents))
                    weights[position] += factor * channel.weight
        groups: dict[tuple[bool, tuple[float, ...]], list[int]] = {}
        for (is_energy, bath), weights in sorted(sums.items()):
            if any(weights):
                groups.setdefault((is_energy, tuple(weights)), []).append(bath)
        return [
            (self._group(Exchange(is_energy, tuple(baths))), each)
            for (is_energy, each), baths in groups.items()
        ]

    def _group(self, exchange: Exchange) -> Counted:
        """A checkpoint knows a current by its `jumps`, so they hold a table of what is counted."""
        if bath := breaks_hermiticity([self._baths[number] for number in exchange.baths]):
            raise ModelError(
                f"The coupling operator of {bath.name} is not Hermitian, so it has no energy of "
                "its own. Count it together with the baths that make up for that, with one weight."
            )
        table = np.zeros((len(self._baths) + 1,) * 2)
        table[exchange.baths, int(exchange.is_energy)] = 1
        return Counted([Entries.of(table)], 1.0, 1.0, exchange=exchange)

    def _parts(self, channel: Channel) -> Iterator[tuple[tuple[bool, int], float]]:
        """Yield whether energy is counted and of which bath, with its factor."""
        if (process := channel.process) is None:
            return
        refuse_efficiency(channel)
        counted = counted_exponents(self._equations.exponents, process.label, "tag")
        for number, bath in enumerate(self._baths):
            if bath.places[0] not in counted:
                continue
            if process.quantity == "particles" and not bath.spectra.fermionic:
                raise ModelError(
                    f"`{process}` needs a fermionic bath, and {bath.name} is bosonic. Counting its "
                    "quanta needs the positive and negative frequencies of its correlation "
                    "function apart, which its exponents do not give. Count `Current.energy`."
                )
            yield (process.quantity != "particles", number), 1.0
            if process.quantity == "heat" and bath.spectra.fermionic:
                yield (False, number), -_chemical_potential(bath, process)


def _chemical_potential(bath: Bath, process: Process) -> float:
    # A lead that is not coupled exchanges nothing, whatever its μ.
    if not (len(bath.spectra.rates) and bath.Q.full().any()):
        return 0.0
    # With no thermal pole, several pairs of T and μ give the same exponents.
    if bath.expansion is None or not len(bath.thermal_poles):
        raise ModelError(
            f"`{process}` needs the μ of {bath.name}, which a HEOMSolver does not keep, and only a "
            "Matsubara or Padé expansion with `Nk=1` or more reveals. Give it yourself: "
            "`[Current.energy(tag), (Current.particles(tag), -mu)]`."
        )
    return bath.expansion.mu
