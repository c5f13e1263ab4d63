"""Reads the currents of baths: which couplings a tag names, and what their weights are."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from qutip_fcs._inputs.current import Channel
from qutip_fcs._inputs.matrices import Entries, describe
from qutip_fcs._inputs.options import number
from qutip_fcs._inputs.spectra import Bath
from qutip_fcs._models.counted import Counted, Exchange, refuse_efficiency
from qutip_fcs._models.hierarchy.tags import names, same_tag
from qutip_fcs._support.errors import ModelError


class Position(int):
    """A coupling by its place in `a_ops`, whatever its tag."""


def tag_of(baths: Sequence[Bath], position: int) -> Any:
    tag = baths[position].tag
    return position if tag is None else names(tag)[-1]


def name_of(baths: Sequence[Bath], position: int) -> str:
    is_tagged = baths[position].tag is not None
    return f"the bath {tag_of(baths, position)!r}" if is_tagged else f"`a_ops[{position}]`"


def _with_tag(baths: Sequence[Bath], tag: Any) -> list[int]:
    if isinstance(tag, Position):
        return [int(tag)]
    found = [
        k
        for k, bath in enumerate(baths)
        if any(same_tag(tag, own) for own in names(k if bath.tag is None else bath.tag))
    ]
    if len({baths[k].tag is None for k in found}) > 1:
        raise ModelError(
            f"`tag` must name one bath, got {tag!r}, which is the tag of one and the position of "
            "another that has none. Tag the baths with strings."
        )
    return found


def positions(baths: Sequence[Bath], tag: Any) -> list[int]:
    """Return the couplings with this tag, or with any in a list of tags."""
    found = [_with_tag(baths, tag)]
    if not found[0] and isinstance(tag, list | tuple | set | range):
        found = [_with_tag(baths, one) for one in tag]
    if not found or not all(found):
        known = ", ".join(dict.fromkeys(repr(tag_of(baths, k)) for k in range(len(baths))))
        raise ModelError(
            f"`tag` must be the tag of a bath, or a list of tags, got {tag!r}; the tags are "
            f"[{known}]. A bath with no `tag=` has its position in `a_ops`."
        )
    return sorted({k for own in found for k in own})


def temperatures_of(baths: Sequence[Bath], given: Any) -> list[float]:
    """Return that of each coupling: the one `given` for its tag, or else its environment's."""
    if not (given is None or isinstance(given, Mapping)):
        raise ModelError(
            f"`temperatures` must be a dict by tags for a `MasterEquation`, got {describe(given)}."
        )
    found = [bath.T for bath in baths]
    for tag, T in (given or {}).items():
        for position in positions(baths, tag):
            found[position] = number(T, "temperatures", zero=True)
    for position in (k for k, T in enumerate(found) if T is None):
        raise ModelError(
            f"The entropy production needs the temperature of {name_of(baths, position)}, which "
            f"has none. Pass `temperatures={{{tag_of(baths, position)!r}: T}}`."
        )
    return [T for T in found if T is not None]


def chemical_potential(baths: Sequence[Bath], position: int, asker: str) -> float:
    mu = baths[position].mu
    if mu is None or not math.isfinite(mu):
        raise ModelError(
            f"{asker} needs a finite μ for {name_of(baths, position)}, got {mu}. Give its "
            "environment one, or count `Current.energy`."
        )
    return mu


def exchanges(baths: Sequence[Bath], channel: Channel) -> Iterator[Counted]:
    """Yield the energy and the particles of each coupling that a process counts."""
    process = channel.process
    assert process is not None
    refuse_efficiency(channel)
    for position in positions(baths, process.label):
        factors = {process.quantity != "particles": 1.0}
        if process.quantity == "heat" and (
            mu := chemical_potential(baths, position, f"`{process}`")
        ):
            factors[False] = -mu
        for is_energy, factor in factors.items():
            # A checkpoint knows a current by its `jumps`, so they say what is counted.
            place = np.array([[position], [is_energy]], np.int64)
            table = Entries(place[0], place[1], np.ones(1, complex), len(baths) + 1)
            exchange = Exchange(is_energy, (position,))
            yield Counted([table], factor * channel.weight, 1.0, exchange=exchange)
