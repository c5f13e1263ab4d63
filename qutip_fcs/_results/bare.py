"""Results that are bare numbers."""

from typing import Any


def with_error_if(found: tuple[Any, Any], return_error: bool) -> Any:
    """Return the values, or a plain tuple of them and their errors."""
    values, errors = found
    return (values, errors) if return_error else values
