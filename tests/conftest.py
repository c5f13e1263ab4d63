"""Fixtures shared by the tests."""

import pytest


@pytest.fixture(params=["direct", "ilu", "amg", "no-jump", "auto"])
def method(request):
    """Run a test once for each back end, and once for the automatic choice."""
    return request.param
