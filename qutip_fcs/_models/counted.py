"""Counted jumps, in the form that a model works with."""

from typing import NamedTuple

from qutip_fcs._inputs.current import Channel
from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._support.errors import ModelError


class Exchange(NamedTuple):
    """The energy or the particles that leave some baths, which are known by their numbers."""

    is_energy: bool
    baths: tuple[int, ...]


class Counted(NamedTuple):
    """Jumps that count alike, checked against the model and in the form that it works with."""

    jumps: list[Entries]
    weight: float
    efficiency: float
    #: If true there is one jump, and its quadrature is measured.
    homodyne: bool = False
    #: What is counted if it is no jump. Then `jumps` only identify it.
    exchange: Exchange | None = None


#: Counting terms, and their weight in each of several currents that are measured together.
Weighted = tuple[Counted, tuple[float, ...]]


def refuse_efficiency(channel: Channel) -> None:
    if channel.efficiency != 1:
        raise ModelError(
            f"`efficiency` must be 1 for `{channel.process}`, got {channel.efficiency:g}: a bath's "
            "exchange is not a series of detections, of which some could be missed. Use a weight "
            "to scale it."
        )


def grouped(channels: list[Channel], jumps: list[list[Entries]]) -> list[Counted]:
    """Gather the jumps of the channels that have the same weight and efficiency."""
    groups: dict[tuple[float, float], list[Entries]] = {}
    for channel, found in zip(channels, jumps, strict=True):
        groups.setdefault((channel.weight, channel.efficiency), []).extend(found)
    return [Counted(found, *key) for key, found in groups.items() if found and all(key)]
