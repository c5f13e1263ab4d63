"""The cache of machine code never changes a result, and never stops a calculation."""

import errno
import importlib
import os
import runpy
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numba
import numpy as np
import pytest

from qutip_fcs._support.compilation import jit
from qutip_fcs._support.compilation.kernel_source import spelled_out

SOURCES = {
    "__init__": "",
    "constants": "OFFSET = 0.0\nUNUSED = 5",
    "operations": """
import numba
from numba.extending import intrinsic

def _emit(context, builder, signature, arguments):
    return builder.fadd(*arguments)

@intrinsic
def combine(context, a, b):
    return numba.float64(numba.float64, numba.float64), _emit
""",
    "inner": """
from qutip_fcs._support.compilation.jit import kernel
from . import constants
from .operations import combine

FACTOR = 2.0

@kernel()
def called(x):
    return combine(FACTOR * x, 1.0) + constants.OFFSET

@kernel()
def first(array):
    return array[0]
""",
    "outer": """
from qutip_fcs._support.compilation.jit import kernel
from .inner import called

@kernel()
def caller(x):
    return called(x)
""",
}


class Package:
    """A small package of kernels. Imported anew, it has only the cache, like a new process."""

    def __init__(self, root):
        self.folder, self.cache = root / "kernels_under_test", root / "cache" / "qutip-fcs"
        self.folder.mkdir()
        for name, source in SOURCES.items():
            (self.folder / f"{name}.py").write_text(source)

    def edit(self, name, old, new):
        path = self.folder / f"{name}.py"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def forget(self):
        for name in [name for name in sys.modules if name.startswith(self.folder.name)]:
            del sys.modules[name]

    def fresh(self, name):
        self.forget()
        return importlib.import_module(f"{self.folder.name}.{name}")

    def run(self):
        """Return the result for 3, and whether it had to be compiled."""
        caller = self.fresh("outer").caller
        return caller(3.0), bool(caller.stats.cache_misses)


@pytest.fixture
def package(tmp_path, monkeypatch):
    made = Package(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    # numba reads its settings anew when one of its variables has changed.
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(made.cache.parent))
    numba.config.reload_config()
    yield made
    made.forget()
    monkeypatch.undo()
    numba.config.reload_config()


@pytest.mark.parametrize(
    ("edit", "result"),
    [
        (("inner", "FACTOR * x", "FACTOR / x"), 2 / 3 + 1),
        (("inner", "2.0", "4.0"), 13),
        (("constants", "0.0", "0.5"), 7.5),
        (("operations", "fadd", "fsub"), 5),
        (("inner", "kernel()", "kernel(fastmath=True)"), 7),
    ],
    ids=["called-kernel", "constant", "attribute", "intrinsic", "flags"],
)
def test_each_version_of_the_code_has_its_own_entry(package, edit, result):
    assert package.run() == (7, True)
    package.edit(*edit)
    assert package.run() == (result, True)
    package.edit(edit[0], edit[2], edit[1])
    assert package.run() == (7, False)


def test_an_unrelated_edit_compiles_nothing(package):
    package.run()
    package.edit("constants", "5", "6")
    package.edit("inner", "FACTOR = ", "# A comment.\nFACTOR = ")
    assert package.run() == (7, False)


def test_an_upgrade_under_a_running_process_leaves_no_old_code(package):
    package.fresh("operations")
    package.edit("operations", "fadd", "fsub")
    assert importlib.import_module("kernels_under_test.outer").caller(3.0) == 7
    assert package.run() == (5, True)


def flip_a_bit(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("damage", [lambda _: b"", lambda content: content[:-1], flip_a_bit])
def test_a_damaged_entry_is_replaced(package, damage):
    package.run()
    for path in package.cache.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert [package.run(), package.run()] == [(7, True), (7, False)]


def test_a_full_disk(package, monkeypatch):
    def write_some(path, content):
        with path.open("wb") as file:
            file.write(content[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", write_some)
        assert package.run() == (7, True)
    assert list(package.cache.iterdir()) == []
    assert [package.run(), package.run()] == [(7, True), (7, False)]


def test_a_folder_that_cannot_be_made(package):
    package.cache.parent.write_text("a file is in the way")
    assert [package.run(), package.run()] == [(7, True), (7, True)]
    assert {path.suffix for path in package.folder.iterdir()} == {".py"}


def test_signatures_written_at_the_same_moment(package, monkeypatch):
    arrays = np.array([1.5]), np.array([2], np.int32)
    one, other = package.fresh("inner").first, package.fresh("inner").first
    replace = os.replace

    def let_the_other_overtake(*paths):
        monkeypatch.setattr(os, "replace", replace)
        other(arrays[1])
        replace(*paths)

    monkeypatch.setattr(os, "replace", let_the_other_overtake)
    one(arrays[0])
    first = package.fresh("inner").first
    assert [first(array) for array in arrays] == [1.5, 2]
    assert not first.stats.cache_misses


def test_only_entries_that_lie_unused_are_removed(package):
    package.run()
    year_ago = time.time() - 365 * 24 * 3600
    (package.cache / "notes.txt").touch()
    for path in package.cache.iterdir():
        os.utime(path, (year_ago, year_ago))
    assert package.run() == (7, False)
    package.fresh("inner").first(np.ones(1))
    kept = sorted(path.name.partition("-")[0] for path in package.cache.iterdir())
    assert kept == ["caller", "first", "notes.txt"]


@pytest.mark.parametrize(
    "gone",
    ["caching.NullCache", "compiler.CompileResult._reduce", "compiler.CompileResult._rebuild"],
)
def test_a_change_to_the_private_api_of_numba(package, gone, monkeypatch):
    monkeypatch.delattr(f"numba.core.{gone}")
    monkeypatch.delitem(sys.modules, "qutip_fcs._support.compilation.kernel_cache", raising=False)
    assert [package.run(), package.run()] == [(7, True), (7, True)]


def test_entries_left_in_the_package_by_an_earlier_version_are_removed(tmp_path):
    old = tmp_path / "_model" / "__pycache__"
    old.mkdir(parents=True)
    for ending in ("spread-19.py311.nbi", "spread-19.py311.1.nbc", "cpython-311.pyc"):
        (old / f"block_kernels.{ending}").touch()
    (folder := tmp_path / "_support" / "compilation").mkdir(parents=True)
    runpy.run_path(shutil.copy(jit.__file__, folder))
    assert [path.suffix for path in old.iterdir()] == [".pyc"]


def all_spelled_out():
    root = Path(jit.__file__).parents[2]
    files = sorted(root.rglob("*_kernels.py"))
    names = [".".join(file.relative_to(root.parent).with_suffix("").parts) for file in files]
    members = [m for name in names for m in vars(importlib.import_module(name)).values()]
    return [spelled_out(member) for member in members if hasattr(member, "py_func")]


def test_another_process_gives_our_kernels_the_same_names():
    code = "import test_kernel_cache as t; print(*t.all_spelled_out(), sep='\\n')"
    command = [sys.executable, "-X", "utf8", "-c", code]
    printed = subprocess.check_output(command, cwd=Path(__file__).parent, encoding="utf-8")
    assert len(printed.splitlines()) > 20
    assert printed.splitlines() == all_spelled_out()
