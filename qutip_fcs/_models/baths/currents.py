"""Reads the currents of baths: which couplings a tag names, and what their weights are."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qutip_fcs._inputs.current import Channel
from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._inputs.spectra import Bath
from qutip_fcs._models.counted import Counted, Exchange, refuse_efficiency
from qutip_fcs._models.hierarchy.tags import names, same_tag
from qutip_fcs._support.errors import ModelError


def tag_of(baths: Sequence[Bath], position: int) -> Any:
    tag = baths[position].tag
    return position if tag is None else names(tag)[-1]


def name_of(baths: Sequence[Bath], position: int) -> str:
    is_tagged = baths[position].tag is not None
    return f"the bath {tag_of(baths, position)!r}" if is_tagged else f"`a_ops[{position}]`"


def _with_tag(baths: Sequence[Bath], tag: Any) -> list[int]:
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


def exchanges(baths: Sequence[Bath], channel: Channel) -> Iterator[Counted]:
    """Yield the energy and the particles of each coupling that a process counts."""
    process = channel.process
    assert process is not None
    refuse_efficiency(channel)
    for position in positions(baths, process.label):
        factors, mu = {process.quantity != "particles": 1.0}, baths[position].mu
        if process.quantity == "heat" and mu != 0:
            if mu is None or not math.isfinite(mu):
                raise ModelError(
                    f"`{process}` needs a finite μ for {name_of(baths, position)}, got {mu}. Give "
                    "its environment one, or count `Current.energy`."
                )
            factors[False] = -mu
        for is_energy, factor in factors.items():
            # A checkpoint knows a current by its `jumps`, so they say what is counted.
            place = np.array([[position], [is_energy]], np.int64)
            table = Entries(place[0], place[1], np.ones(1, complex), len(baths) + 1)
            exchange = Exchange(is_energy, (position,))
            yield Counted([table], factor * channel.weight, 1.0, exchange=exchange)
