"""Finds the exponents of the baths that the user names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qutip_fcs._support.errors import ModelError

_FITS = ("CF", "PS", "SD", "AAA", "PRONY", "ESPRIT", "ESPIRA-I", "ESPIRA-II")
# Approximating an environment turns its tag into the pair of that tag and one of these.
_SUFFIXES = {"Matsubara Truncation", "Pade Truncation", *(f"{name} Fit" for name in _FITS)}


def same_tag(a: Any, b: Any) -> bool:
    """Compare tags of any type, even arrays, whose `==` gives no single answer."""
    if a is b:
        return True
    if isinstance(a, tuple | list) or isinstance(b, tuple | list):
        alike = any(isinstance(a, kind) and isinstance(b, kind) for kind in (tuple, list))
        return alike and len(a) == len(b) and all(map(same_tag, a, b))
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return np.array_equal(a, b)
    return bool(a == b)


def names(tag: Any) -> list[Any]:
    """Return a tag, and then those that it had before each approximation."""
    pair = isinstance(tag, tuple) and len(tag) == 2 and isinstance(tag[1], str)
    return [tag, *names(tag[0])] if pair and tag[1] in _SUFFIXES else [tag]


def counted_exponents(exponents: Sequence[Any], bath: Any, name: str) -> list[int]:
    """Return the places of the exponents with the tag `bath`, or with any in a list of tags.

    `name` is that of the user's argument.
    """

    def tagged(tag: Any) -> list[int]:
        return [
            k
            for k, e in enumerate(exponents)
            if tag is not None and any(same_tag(tag, own) for own in names(e.tag))
        ]

    found = [tagged(bath)]
    if not found[0] and isinstance(bath, list | tuple | set):
        found = [tagged(tag) for tag in bath]
    if not found or not all(found):
        known: list[Any] = []
        for tag in (names(e.tag)[-1] for e in exponents):
            if tag is not None and not any(same_tag(tag, other) for other in known):
                known.append(tag)
        raise ModelError(
            f"`{name}` must be the tag of a bath, or a list of tags, got {bath!r}; the tags are "
            f"{known}. Set one with `tag=` when you make the bath or the environment."
        )
    return sorted({k for places in found for k in places})


def refuse_tags(current: Any) -> None:
    """Tell the user of baths who gives no current, or a bath's bare tag, what to write."""
    if isinstance(current, Mapping | list | tuple):
        for item in current.values() if isinstance(current, Mapping) else current:
            refuse_tags(item)
    elif current is None or isinstance(current, str):
        tag = "tag" if current is None else repr(current)
        raise ModelError(
            f"`current` must say what to count, got {current!r}. For a bath, pass "
            f"`Current.particles({tag})` if it is fermionic, or `Current.heat({tag})`."
        )
