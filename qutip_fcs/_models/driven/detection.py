"""The currents of a driven model: checked against it at several times, and grouped by detector."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import qutip

from qutip_fcs._inputs.coefficients.drives import Drives, Named
from qutip_fcs._inputs.current import Current, channels, functions_of
from qutip_fcs._inputs.matrices import read
from qutip_fcs._inputs.process import Process
from qutip_fcs._linalg.propagation.dynamics import Weight
from qutip_fcs._models.kind_in_time import timed_weight
from qutip_fcs._models.lindblad.model import LindbladModel
from qutip_fcs._models.protocol import Model
from qutip_fcs._support.errors import ModelError, ModelWarning, collected_warnings, warn

from . import maps
from .maps import Map, Parts
from .model import DrivenModel

#: The position of a current, and that of a jump in it.
Place = tuple[int, int]

_AMPLITUDE = (
    " The list `[c, f]` is the jump f(t) c. To weigh the jumps of c by f(t), pass the tuple "
    "`(c, f)`."
)
# Two shares of a dissipation are the same within this, which allows for a Redfield tensor.
_SAME_SHARE = 1e-3


class Detection(NamedTuple):
    operators: list[Parts]
    superoperators: list[Parts]
    weights: tuple[Weight, ...]
    efficiency: float
    #: If true there is one operator, with its phase included, and its quadrature is measured.
    homodyne: bool

    def maps(self) -> list[Map]:
        if self.homodyne:
            return [Map(product, [c]) for c, product in self.operators[0]]
        ready = (Map(p, superoperators=[m]) for parts in self.superoperators for m, p in parts)
        return maps.merged([*ready, *(one for parts in self.operators for one in maps.gain(parts))])


def _warn_if_a_field(operator: Any) -> None:
    if isinstance(operator, qutip.Qobj) and operator.isoper and operator.shape[0] > 1:
        rows, columns, values, size = read(operator, "current").entries
        if len(values) == size and (rows == columns).all() and (values == values[0]).all():
            warn(
                "`current` lists a multiple of the identity beside other jumps, so it is counted "
                "apart from them. To add a field to a jump, pass `QobjEvo([c, [identity, f]])`.",
                ModelWarning,
            )


class Currents:
    """If `together`, a jump that feeds several of them is one detector."""

    def __init__(self, model: DrivenModel, currents: Sequence[Current], *, together: bool) -> None:
        self._model, self._currents, self._together = model, currents, together
        self.jumps: dict[Place, Any] = {
            (k, j): jump if isinstance(jump, Process) else model.read(jump, "current")
            for k, current in enumerate(currents)
            for j, jump in enumerate(current.jumps)
        }
        #: Those that depend on time.
        self.varying = {
            place: jump
            for place, jump in self.jumps.items()
            if isinstance(jump, qutip.QobjEvo) and not jump.isconstant
        }
        #: For each jump that has been seen, all those that are the same detector.
        self._partners: dict[Place, frozenset[Place]] = {}
        self._first: tuple[Model, list[Current]]
        for k, j in self.varying:
            if len(currents[k].jumps) > 1 and isinstance(given := currents[k].jumps[j], list):
                _warn_if_a_field(given[0])

    def _at(self, t: float) -> list[Current]:
        """Return constant currents, in which the weight of a jump is its position, from 1."""
        jumps = {id(jump): jump for jump in self.jumps.values()}
        now = {key: jump if isinstance(jump, Process) else jump(t) for key, jump in jumps.items()}
        found = list(map(copy, self._currents))
        for k, one in enumerate(found):
            one.jumps = tuple(now[id(self.jumps[k, j])] for j in range(len(one.jumps)))
            is_seen = (one.weights != 0) | (one.phase is not None)
            one.weights, one.functions = np.arange(1.0, len(one.jumps) + 1) * is_seen, ()
        return found

    def _link(self, tags: list[tuple[float, ...]]) -> None:
        """Two jumps are one detector if they are so at every time at which they act."""
        now: dict[Place, frozenset[Place]] = {}
        for each in tags:
            group = frozenset((k, int(tag) - 1) for k, tag in enumerate(each) if tag)
            if any(now.setdefault(place, group) != group for place in group):
                raise ModelError(
                    "`currents` must share whole jumps, got a superoperator of which another "
                    "current counts a part. List each current's jumps one by one."
                )
        for place, group in now.items():
            self._partners[place] = self._partners.get(place, group) & group

    def check(self, times: Sequence[float]) -> Model:
        """Check the model and the currents at these times. Return the model at the first."""
        hint = _AMPLITUDE * any(
            isinstance(self._currents[k].jumps[j], list) for k, j in self.varying
        )
        with collected_warnings() as caught:
            for number, t in enumerate(times):
                model, currents = self._model.frozen(t), self._at(t)
                self._first = self._first if number else (model, currents)
                try:
                    if self._together:
                        self._link([tags for _, tags in model.shared(currents)])
                    for current in () if self._together else currents:
                        model.read_current(current)
                except ModelError as error:
                    raise ModelError(f"{error}{hint}") if hint else error from None
        # At another time, the same warning only has other numbers.
        for message, category in {
            text.split("(")[0]: (text, kind) for text, kind in caught[::-1]
        }.values():
            warn(message + hint, category)
        return self._first[0]

    def check_rates(self, drives: Drives, generator: Sequence[Map], times: Sequence[float]) -> None:
        """A Liouvillian shows only that it has room for a jump, so compare how the two vary."""
        own = {signal for one in generator if not one.coherent for signal in one.signals}
        for place, jump in self.varying.items():
            signals = {s for _, product in drives.entries(*self._named(place)) for s in product}
            if signals - own and self._share_varies(jump, times):
                warn(
                    "The rate of a jump in `current` changes in time in a way that the dissipation "
                    f"of the model does not, so a changing fraction of it is counted.{_AMPLITUDE}",
                    ModelWarning,
                )

    def _share_varies(self, jump: qutip.QobjEvo, times: Sequence[float]) -> bool:
        shares = []
        for t in times:
            with suppress(ModelError), collected_warnings():
                shares.append(self._model.frozen(t).largest_share(channels(Current([jump(t)]))))
        seen = [share for share in shares if share]
        return bool(seen) and min(seen) < (1 - _SAME_SHARE) * max(seen)

    def named(self) -> list[Named]:
        """Return the jumps that depend on time, for `Drives`."""
        return [self._named(place) for place in self.varying]

    def _named(self, place: Place) -> Named:
        jump, is_homodyne = self.jumps[place], self._currents[place[0]].phase is not None
        return Named(jump, "current", not (is_homodyne or jump.issuper))

    def _add(self, place: Place, drives: Drives, detection: Detection) -> None:
        (k, j), jump, (model, frozen) = place, self.jumps[place], self._first
        is_named = isinstance(jump, Process)
        if is_named or (jump.issuper and jump.isconstant and isinstance(model, LindbladModel)):
            with collected_warnings():
                groups = model.counted(channels(Current([frozen[k].jumps[j]])))
            detection.operators.extend([(c, ())] for group in groups for c in group.jumps)
            return
        parts, phase = drives.entries(*self._named(place)), self._currents[k].phase
        if phase is not None:
            parts = [(c.scaled(np.exp(-1j * phase)), product) for c, product in parts]
        (detection.superoperators if jump.issuper else detection.operators).append(parts)

    def detections(self, drives: Drives) -> list[Detection]:
        """Call it after `check`."""
        weights = {
            (k, j): timed_weight(number, function, drives, self._model.args)
            for k, current in enumerate(self._currents)
            for j, (number, function) in enumerate(
                zip(current.weights, functions_of(current), strict=True)
            )
        }
        groups: dict[Any, Detection] = {}
        for place in self.jumps:
            partners = dict(self._partners.get(place, {place}))
            current, absent = self._currents[place[0]], Weight(0.0)
            each = tuple(
                weights.get((k, partners.get(k, -1)), absent) for k in range(len(self._currents))
            )
            efficiency, homodyne = float(current.efficiency[place[1]]), current.phase is not None
            counts = any(weight.scale for weight in each) and (homodyne or efficiency)
            if counts and place[0] == min(partners):
                key = each, efficiency, homodyne and place
                found = groups.setdefault(key, Detection([], [], each, efficiency, homodyne))
                self._add(place, drives, found)
        return list(groups.values())
