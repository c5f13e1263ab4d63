"""Attach the package to QuTiP, as ``qutip.fcs`` and ``Qobj.fcs``.

The start-up hook in ``autoload/`` offers the same two names before the package is imported.
Nothing here depends on that hook, which can be switched off.
"""

import sys
from importlib.machinery import PathFinder

import qutip

from .accessor import Accessor, AccessorAttribute
from .alias import add_alias

__all__ = ["Accessor", "install"]


def install() -> None:
    """Provide ``qutip.fcs`` and ``Qobj.fcs``, but replace nothing of QuTiP's own."""
    package = sys.modules["qutip_fcs"]
    has_own_submodule = PathFinder.find_spec("qutip.fcs", qutip.__path__) is not None
    if has_own_submodule or getattr(qutip, "fcs", package) is not package:
        return
    add_alias("qutip.fcs", package)
    qutip.fcs = package
    if not hasattr(qutip.Qobj, "fcs"):
        qutip.Qobj.fcs = AccessorAttribute()
