"""Make a package and its submodules importable under a second name."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType


def add_alias(alias: str, package: ModuleType) -> None:
    """Make ``alias`` and ``alias.x`` import the very modules ``package`` and ``package.x``."""
    sys.modules[alias] = package
    if not any(isinstance(f, _AliasImporter) and f.alias == alias for f in sys.meta_path):
        # First in line: the usual finder would run a submodule again, duplicating its classes.
        sys.meta_path.insert(0, _AliasImporter(alias, package.__name__))


class _AliasImporter(MetaPathFinder, Loader):
    """Answers the import of ``alias.x`` with the module ``package.x``."""

    def __init__(self, alias: str, package: str) -> None:
        self.alias = alias
        self.package = package

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name.startswith(self.alias + ".") and find_spec(self._real_name(name)):
            return ModuleSpec(name, self)
        return None

    def exec_module(self, module: ModuleType) -> None:
        # Swapping out a placeholder leaves the real module's __name__ and __spec__ untouched.
        sys.modules[module.__name__] = import_module(self._real_name(module.__name__))

    def _real_name(self, name: str) -> str:
        return self.package + name.removeprefix(self.alias)
