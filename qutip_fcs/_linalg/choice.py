"""The registry of back ends, and the order in which "auto" tries them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from . import amg, direct, ilu, no_jump
from .backend import Attempt, Prepare, Settings
from .operator import Generator

BACKENDS: dict[str, Prepare] = {
    "direct": direct.prepare,
    "ilu": ilu.prepare,
    "amg": amg.prepare,
    "no-jump": no_jump.prepare,
}


class Candidate(NamedTuple):
    method: str
    reason: str
    build: Attempt


def candidates(generator: Generator, shift: float, settings: Settings) -> Iterator[Candidate]:
    """Yield what to try, the best bet first."""

    def of(
        method: str, reason: str, part: slice = slice(None), **changes: float
    ) -> Iterator[Candidate]:
        attempts = BACKENDS[method](generator, shift, replace(settings, **changes))
        for attempt in islice(attempts, part.start, part.stop):
            yield Candidate(method, reason, attempt)

    if settings.method != "auto":
        yield from of(settings.method, "requested")
        return
    if generator.size <= 600:
        yield from of("direct", "small")
    if generator.entries > 14 * generator.size:
        yield from of("no-jump", "dense")
    yield from of("ilu", "sparse")
    yield from of("direct", "last")
