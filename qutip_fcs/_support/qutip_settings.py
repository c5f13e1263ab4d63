"""Overrides some of QuTiP's settings for the calling thread alone.

QuTiP drops entries below an absolute tolerance, whatever their units. It does so inside the user's
own functions of time too, so working round its arithmetic would not be enough. Its settings belong
to the whole process, so they are never written: only what this thread reads from them differs.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from types import MappingProxyType
from typing import Any

import qutip

_overrides: ContextVar[Mapping[str, Any]] = ContextVar("overrides", default=MappingProxyType({}))


@cache
def _intercept_reading() -> None:
    """Hook the class, since entering a `CoreOptions` replaces the object that is read."""
    stored = qutip.CoreOptions.__getitem__

    @wraps(stored)
    def setting(options: Any, key: str) -> Any:
        overrides = _overrides.get()
        return overrides[key] if key in overrides else stored(options, key)

    qutip.CoreOptions.__getitem__ = setting


@contextmanager
def core_settings(**changes: Any) -> Iterator[None]:
    """Let this thread read other values from ``qutip.settings.core`` for a while."""
    _intercept_reading()
    before = _overrides.get()
    try:
        _overrides.set({**before, **changes})
        yield
    finally:
        _overrides.set(before)
