"""Let QuTiP find qutip-fcs without importing it.

``qutip_fcs_autoload.pth`` calls `watch` whenever Python starts, and ``qutip.about()`` calls
`version`. Neither may be slow or fail, so this module lives outside the package and needs only
the standard library. ``QUTIP_FCS_AUTOLOAD=0`` turns `watch` off.
"""

from __future__ import annotations

import os
import sys

TYPE_CHECKING = False  # importing typing would slow every start of Python
if TYPE_CHECKING:
    from collections.abc import Sequence
    from importlib.machinery import ModuleSpec
    from types import ModuleType
    from typing import Any


def version() -> tuple[str, str]:
    """Return the name and version that ``qutip.about()`` lists."""
    from importlib import metadata

    return "qutip-fcs", metadata.version("qutip-fcs")


def watch() -> None:
    """Offer ``qutip.fcs`` and ``Qobj.fcs`` as soon as QuTiP has been imported."""
    if os.environ.get("QUTIP_FCS_AUTOLOAD") == "0":
        return
    # A virtual environment can run its .pth files twice.
    if any(isinstance(finder, _Finder) for finder in sys.meta_path):
        return
    finder = _Finder()
    sys.meta_path.insert(0, finder)
    if "qutip" in sys.modules:
        finder.offer(sys.modules["qutip"])


class _Finder:
    """Notices the import of ``qutip``, and then answers that of ``qutip.fcs``."""

    def __init__(self) -> None:
        self._searching = False
        self._offered = False

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name == "qutip.fcs" and self._offered:
            from importlib.machinery import ModuleSpec

            return ModuleSpec(name, _PackageLoader(), is_package=True)  # type: ignore[arg-type]
        if name != "qutip" or self._searching:
            return None
        # Ask the other finders, which may be hooks that ask us in turn.
        self._searching = True
        try:
            for finder in sys.meta_path:
                spec = hasattr(finder, "find_spec") and finder.find_spec(name, path, target)
                if spec:
                    if hasattr(spec.loader, "exec_module"):
                        spec.loader = _QutipLoader(spec.loader, self)  # type: ignore[assignment]
                    return spec
        finally:
            self._searching = False
        return None

    def offer(self, qutip: ModuleType) -> None:
        """Add the lazy attributes, unless QuTiP has an ``fcs`` of its own."""
        from contextlib import suppress
        from importlib.machinery import PathFinder

        # Whatever this "qutip" turns out to be, importing it must still succeed.
        with suppress(Exception):
            if hasattr(qutip, "fcs") or PathFinder.find_spec("qutip.fcs", qutip.__path__):
                return
            if not hasattr(qutip.Qobj, "fcs"):
                qutip.Qobj.fcs = _LazyAccessor()
            _add_lazy_module(qutip)
            self._offered = True


class _QutipLoader:
    """Runs QuTiP's own loader, then makes the offer."""

    def __init__(self, loader: Any, finder: _Finder) -> None:
        self._loader = loader
        self._finder = finder

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_loader"), name)

    def exec_module(self, module: Any) -> None:
        # QuTiP keeps its real loader, which resource and source look-ups rely on.
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        self._finder.offer(module)


class _PackageLoader:
    """Makes ``import qutip.fcs`` yield ``qutip_fcs`` itself."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = __import__("qutip_fcs")


class _LazyAccessor:
    """Full counting statistics of a Liouvillian; see ``qutip.fcs.FCSSolver``."""

    def __get__(self, qobj: object, owner: type | None = None) -> Any:
        return self if qobj is None else _package()._plugin.Accessor(qobj)


def _add_lazy_module(qutip: ModuleType) -> None:
    """Give ``qutip`` a module ``__getattr__`` and ``__dir__``, on top of any that it has."""
    namespace = vars(qutip)
    own_getattr = namespace.get("__getattr__")
    own_dir = namespace.get("__dir__", namespace.keys)

    def get(name: str) -> Any:
        if name == "fcs":
            return _package()
        if own_getattr is not None:
            return own_getattr(name)
        raise AttributeError(f"module 'qutip' has no attribute {name!r}")

    namespace.update(__getattr__=get, __dir__=lambda: sorted({*own_dir(), "fcs"}))


def _package() -> Any:
    try:
        return __import__("qutip_fcs")
    except Exception as error:
        # Anything but an AttributeError would break hasattr() and inspect on QuTiP's objects.
        raise AttributeError(f"'fcs' is unavailable: import qutip_fcs raised {error!r}") from error
