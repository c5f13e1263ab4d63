"""A sweep as an xarray Dataset, with only such names and data as a netCDF file can hold."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.optional import optional_import

from .sweep_values import Columns, coordinate

if TYPE_CHECKING:
    import xarray


class _Names:
    """Gives out names for dimensions and variables, which share one namespace."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def new(self, wanted: Any, prefix: str = "") -> str:
        """Return a name like this one: after `prefix` if it starts with no letter, and unique."""
        name = str(wanted).strip().replace("/", "_")
        if not name[:1].isidentifier():
            name = f"{prefix}_{name}"
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name


def dataset(
    grid: Columns | None,
    parameters: Columns,
    cumulants: Mapping[Any, Array],
    errors: Mapping[Any, Array],
    expect: Mapping[Any, Array],
    failures: list[str],
) -> "xarray.Dataset":
    """Arrange arrays that are indexed by point along the axes of the grid, if there is one."""
    module = optional_import("xarray", "`to_xarray`", extra="xarray")
    names = _Names()
    if grid is None and len(parameters) == 1:
        grid = parameters
    # A file lists the names of its coordinates with spaces between them.
    columns = {
        names.new("_".join(str(key).split()), "value"): column
        for key, column in (grid or parameters).items()
    }
    dims = list(columns) if grid else [names.new("point")]
    shape = [len(column) for column in columns.values()] if grid else [len(failures)]
    coords = {
        name: (name if grid else dims[0], coordinate(column)) for name, column in columns.items()
    }

    def variable(array: Array, *inner: str) -> tuple[list[str], Array]:
        return [*dims, *inner], array.reshape(*shape, *array.shape[1:]).copy()

    def new_dimension(wanted: str, values: list[Any]) -> str:
        name = names.new(wanted)
        coords[name] = name, coordinate(values)
        return name

    named = list(cumulants) != [None]
    order = next(iter(cumulants.values())).shape[-1]
    inner = [new_dimension("current", list(cumulants))] if named else []
    inner.append(new_dimension("order", list(range(1, order + 1))))
    data = {
        names.new(key): variable(np.stack([*arrays.values()], 1) if named else arrays[None], *inner)
        for key, arrays in (("cumulants", cumulants), ("errors", errors))
    }
    data[names.new("failures")] = variable(np.array(failures))
    for key, array in expect.items():
        # netCDF has no complex type that every reader knows.
        parts = {f"{key}_real": array.real, f"{key}_imag": array.imag}
        inner = [names.new(f"{key}_dim_{k}", "expect") for k in range(array.ndim - 1)]
        for name, part in (parts if np.iscomplexobj(array) else {key: array}).items():
            data[names.new(name, "expect")] = variable(part, *inner)
    return module.Dataset(data, coords)
