"""Set-up shared by the tests and the docstring examples."""

import os
import sys
from collections.abc import Iterator
from importlib.util import find_spec

import pytest

os.environ["MPLBACKEND"] = "agg"


def pytest_configure() -> None:
    """Where pyamg is not installed, skip a test at the point where it asks for "amg"."""
    if find_spec("pyamg") is None:
        from qutip_fcs._inputs import options

        options.require_pyamg = lambda: pytest.skip("pyamg is not installed")


@pytest.fixture(autouse=True)
def _close_figures() -> Iterator[None]:
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
