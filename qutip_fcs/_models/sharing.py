"""Works out which detectors several currents have in common."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Protocol

from qutip_fcs._inputs.current import Channel, Current, channels
from qutip_fcs._inputs.jumps.containment import same_jump
from qutip_fcs._inputs.matrices import Entries, Operand
from qutip_fcs._inputs.process import Process
from qutip_fcs._support.errors import Caught, ModelError, ModelWarning, collected_warnings, warn

from .counted import Counted, Weighted


class Model(Protocol):
    """The part of `protocol.Model` that is used here."""

    def counted(self, channels: list[Channel]) -> list[Counted]: ...
    def as_operand(self, jump: Entries, share: float) -> Operand: ...
    def copies_of(self, jump: Entries) -> int | None: ...


@dataclass
class _Detector:
    jump: Entries
    efficiency: float
    homodyne: bool
    #: The share of the model's dissipation that it takes.
    share: Operand
    #: The same, if it missed nothing.
    whole: Operand
    #: The user's own object: the same object always means the same jump.
    source: Any
    #: By the position of each current that it feeds.
    weights: dict[int, float]


def _is_contained(
    model: Model, operands: Sequence[Operand], *, without_warning: bool = False
) -> bool:
    """Tell whether the model emits all these jumps together."""
    try:
        with collected_warnings() as caught:
            model.counted([Channel(operand, 1.0, 1.0) for operand in operands])
    except ModelError:
        return False
    return not (without_warning and caught)


def _same_detector(model: Model, known: list[_Detector], new: _Detector) -> _Detector | None:
    """Return the detector of an earlier current that `new` is too, if there is one."""
    (position,) = new.weights
    if new.homodyne:
        equal = [d for d in known if d.homodyne and d.efficiency == new.efficiency]
        return next((d for d in equal if same_jump(d.jump, new.jump, any_phase=False)), None)
    equal = [d for d in known if not d.homodyne and same_jump(d.jump, new.jump)]
    free = [d for d in equal if position not in d.weights]
    found = next((d for d in free if d.source is new.source), None)
    if found is None and free:
        # Equal operators can be different jumps, as for two leads with equal couplings.
        copies = model.copies_of(new.jump)
        if copies is None and _is_contained(
            model, [model.as_operand(new.jump, 1.0)] * (len(equal) + 1)
        ):
            warn(
                "Two of `currents` hold equal jumps as separate objects, and the model has room "
                "for both, so they count as different jumps. To share one, pass the same object.",
                ModelWarning,
            )
        elif copies is None or copies <= len(equal):
            found = free[0]
    if found and found.efficiency != new.efficiency:
        raise ModelError(
            f"A jump that `currents` share must have one efficiency, got {found.efficiency:g} and "
            f"{new.efficiency:g}. For two detectors behind a beam splitter, split the collapse "
            "operator in two."
        )
    return found


def shared(model: Model, currents: Sequence[Current]) -> list[Weighted]:
    """Return each group of detectors, with its weight in each of the currents."""
    detectors: list[_Detector] = []
    held_back: Caught = []
    for position, current in enumerate(currents):
        own = channels(current)
        with collected_warnings() as caught:
            model.counted(own)
        held_back += caught
        for channel, source in zip(own, current.jumps, strict=True):
            with collected_warnings():
                groups = model.counted([channel])
            for jumps, weight, efficiency, homodyne, *_ in groups:
                for jump in jumps:
                    share, whole = (model.as_operand(jump, part) for part in (efficiency, 1.0))
                    if homodyne:
                        whole = channel.operand
                        share = whole._replace(entries=whole.entries.scaled(efficiency**0.5))
                    weights = {position: weight}
                    new = _Detector(jump, efficiency, homodyne, share, whole, source, weights)
                    if found := _same_detector(model, detectors, new):
                        found.weights[position] = weight
                    else:
                        detectors.append(new)
    if detectors and not _is_contained(model, [d.share for d in detectors]):
        raise ModelError(
            "`currents` together detect more than the model emits. List each current's jumps one "
            "by one, so that shared ones can be recognised. Detectors of different kinds or phases "
            "on one channel need efficiencies that add up to at most 1."
        )
    # The ports of a beam splitter each see a fraction of a jump, and together all of it.
    if held_back and not _is_contained(model, [d.whole for d in detectors], without_warning=True):
        for warning in held_back:
            warn(*warning)
    groups_by_key: dict[Any, Weighted] = {}
    for number, d in enumerate(detectors):
        each = tuple(d.weights.get(k, 0.0) for k in range(len(currents)))
        key = each, d.efficiency, d.homodyne and number + 1
        group = groups_by_key.setdefault(key, (Counted([], 1.0, d.efficiency, d.homodyne), each))
        group[0].jumps.append(d.jump)
    return list(groups_by_key.values())


def _jumps_of(current: Current) -> Current:
    """Return a current without its baths. It may have nothing left."""
    kept = [k for k, jump in enumerate(current.jumps) if not isinstance(jump, Process)]
    own = copy(current)
    own.jumps = tuple(current.jumps[k] for k in kept)
    own.weights, own.efficiency = current.weights[kept], current.efficiency[kept]
    return own


def of_jumps(model: Callable[[], Model], currents: Sequence[Current]) -> list[Weighted]:
    """Do `shared` for the jumps alone, among currents that may also count baths."""
    jumps = {k: own for k, c in enumerate(currents) if (own := _jumps_of(c)).jumps}
    found = []
    for group, weights in shared(model(), list(jumps.values())) if jumps else ():
        by_position = dict(zip(jumps, weights, strict=True))
        found.append((group, tuple(by_position.get(k, 0.0) for k in range(len(currents)))))
    return found
