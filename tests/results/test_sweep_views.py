"""A sweep as colour maps, as curves and as an xarray Dataset."""

import sys

import numpy as np
import pytest
import qutip
import xarray
from matplotlib import pyplot
from matplotlib.figure import Figure
from sweep_models import dot, dot_cumulants

import qutip_fcs as fcs


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def quiet(*arguments, **keywords):
    return fcs.sweep(*arguments, progress_bar=False, **keywords)


def with_mean(mean, names=None):
    """A Poisson process of rate 1 whose jumps count `mean`, or multiples for named currents."""
    jump = qutip.qeye(2)
    currents = {
        name: fcs.Current([jump], weights=[k * mean]) for k, name in enumerate(names or "x", 1)
    }
    c_ops = [jump, qutip.destroy(2)]
    return fcs.Problem(qutip.num(2), c_ops, current=currents if names else currents["x"])


def numbered(x, y):
    """Map a grid whose mean current is 1 + i + 10 j at the first x[i] and y[j] with its values."""
    result = quiet(
        lambda p: with_mean(1 + x.index(p["x"]) + 10 * y.index(p["y"])), fcs.grid(x=x, y=y), order=1
    )
    return result.plot(axes=Figure().subplots())[1][0]


def shown_at(panel, x, y):
    (mesh,) = panel.collections
    corners = mesh.get_coordinates()
    column, row = corners[0, :, 0].searchsorted(x) - 1, corners[:, 0, 1].searchsorted(y) - 1
    assert panel.viewLim.contains(x, y)
    return mesh.get_array()[row, column]


@pytest.mark.parametrize(
    ("x", "scale"),
    [
        ([1, 2, 3], "linear"),
        ([0.0, 0.1, 0.5, 2.0], "linear"),
        ([3.0, 2.0, -1.0], "linear"),
        ([2.0, 1.0, 3.0, 2.0], "linear"),
        ([1e-3, 1e-2, 1e-1, 1.0], "log"),
        ([0.0, 1e-3, 1e-2, 1e-1, 1.0], "symlog"),
        ([-1e-3, -1e-2, -1e-1, -1.0], "symlog"),
    ],
)
def test_each_number_lies_in_its_own_cell(x, scale):
    y = [5.0, -5.0]
    panel = numbered(x, y)
    assert (panel.get_xscale(), panel.get_yscale()) == (scale, "linear")
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("x", "y")
    for a in x:
        assert [shown_at(panel, a, b) for b in y] == pytest.approx(x.index(a) + np.array([1, 11]))


@pytest.mark.parametrize(
    ("x", "ticks"),
    [
        (["up", "down"], ["up", "down"]),
        ([0.25], ["0.25"]),
        ([1.0, np.inf], ["1", "inf"]),
        ([True, False], ["True", "False"]),
        ([1j, None, (1, 2), qutip.num(2), np.sin], ["1j", "None", "(1, 2)", "#3", "sin"]),
    ],
)
def test_other_values_label_their_cells(x, ticks):
    panel = numbered(x, [0, 1])
    assert [label.get_text() for label in panel.get_xticklabels()] == ticks
    shown = [shown_at(panel, tick, 1) for tick in panel.get_xticks()]
    assert shown == pytest.approx(11 + np.arange(len(x)))


def test_colours_show_the_sign_and_the_failures():
    with pytest.warns(fcs.SweepWarning):
        result = quiet(lambda p: with_mean(p["a"] / p["b"]), fcs.grid(a=[-1, 3], b=[0, 1]))
    figure, axes = result.plot()
    figure.canvas.draw()
    mean, noise = (panel.collections[0] for panel in axes)
    assert (*mean.get_clim(), *noise.get_clim()) == pytest.approx((-3, 3, 1, 9))
    assert [mesh.colorbar.ax.get_ylabel() for mesh in (mean, noise)] == ["$c_{1}$", "$c_{2}$"]
    assert shown_at(axes[0], 3, 0) is np.ma.masked
    assert abs(np.subtract(mean.cmap.get_bad(), mean.to_rgba(0.0))).max() > 0.2


def test_a_row_of_maps_for_each_current_and_slice():
    points = fcs.grid(a=[1, 2, 3], sign=[1, -1], b=[1, 2, 4])
    result = quiet(lambda p: with_mean(np.prod([*p.values()]), ["L", "R"]), points, order=1)
    axes = result.plot()[1]
    titles = [f"{name}, sign = {sign}" for name in "LR" for sign in (1, -1)]
    assert [panel.get_title() for panel in axes] == titles
    assert [shown_at(panel, 3, 4) for panel in axes] == pytest.approx([12, -12, 24, -24])
    with pytest.raises(fcs.ModelError, match="must hold 4 axes"):
        result.plot(axes=axes[:2])


def test_too_many_slices_are_refused():
    result = quiet(lambda _: dot(1.0), fcs.grid(**dict.fromkeys("abcdef", (0, 1))), order=1)
    with pytest.raises(fcs.ModelError, match="16 slices"):
        result.plot()
    assert result.plot(x="a")[1][0].get_xlabel() == "a"


def test_curves():
    def panel(values, *x):
        result = quiet(lambda p: with_mean(p["a"] + p.get("b", 0)), values, order=1)
        return result.plot(*x, axes=Figure().subplots())[1][0]

    def curves(*arguments):
        return np.array([line.get_ydata() for line in panel(*arguments).lines])

    points = fcs.grid(a=[10, 20], b=[1, 3, 2])
    assert curves(points, "b") == pytest.approx(np.array([[11, 12, 13], [21, 22, 23]]))
    assert curves(points, "a") == pytest.approx(np.array([[11, 21], [13, 23], [12, 22]]))
    joined = pytest.approx([11, 12, 13, np.nan, 21, 22, 23], nan_ok=True)
    assert curves(list(fcs.grid(a=[10, 20], b=[1, 2, 3])))[0] == joined
    assert curves(fcs.grid(a=[1, 2]))[0] == pytest.approx([1, 2])
    drawn = panel(fcs.grid(a=[1, 10, 100, 1000], b=[1, 2]), "a")
    assert [text.get_text() for text in drawn.get_legend().get_texts()] == ["b = 1", "b = 2"]
    assert len({tuple(line.get_color()) for line in drawn.lines}) == 2
    assert drawn.get_xscale() == "log"


def stored(result, folder):
    data = result.to_xarray()
    data.to_netcdf(folder / "sweep.nc")
    xarray.testing.assert_identical(xarray.load_dataset(folder / "sweep.nc"), data)
    return data


def test_dataset_of_a_grid(tmp_path):
    def build(point):
        return with_mean(point["Δ"] * {"up": 1, "down": -1}[point["spin"]], ["L", "R"])

    e_ops = {"<n>": qutip.num(2), "z/2": lambda p, _: p["Δ"] * np.array([1j, 2])}
    with pytest.warns(fcs.SweepWarning):
        result = quiet(build, fcs.grid(Δ=[0.5, 3.0], spin=["up", "down", "?"]), e_ops=e_ops)
    data = stored(result, tmp_path)
    assert data["cumulants"].dims == data["errors"].dims == ("Δ", "spin", "current", "order")
    point = data.sel(Δ=3.0, spin="down", current="R")
    assert [point["cumulants"].sel(order=n).item() for n in (1, 2)] == pytest.approx([-6, 36])
    assert point["errors"].values.tolist() == result.errors["R"][4].tolist()
    assert (point["z_2_real"] + 1j * point["z_2_imag"]).values.tolist() == [3j, 6]
    assert point["expect_<n>"].item() == pytest.approx(0)
    assert data["failures"].values.tolist() == [["", "", "KeyError: '?'"]] * 2
    assert data.attrs == {"kind": "ordinary"}


def test_axes_keep_their_names_in_a_clash(tmp_path):
    points = fcs.grid(order=[5, 7], current=[1j, 2], n=[None])
    e_ops = {"n": lambda *_: 3, "errors": lambda *_: 4}
    data = stored(quiet(lambda p: with_mean(p["order"], ["L"]), points, e_ops=e_ops), tmp_path)
    assert data["cumulants"].dims == ("order", "current", "n", "current_", "order_")
    point = data.sel(order=7, current="1j", n="None", current_="L", order_=2)
    assert [point[name].item() for name in ("cumulants", "n_", "errors_")] == pytest.approx(
        [49, 3, 4]
    )


@pytest.mark.parametrize(
    ("values", "rate", "dimension"),
    [
        ([0.1, 0.2], "value", "value"),
        ([{"a": 0.1}, {"a": 0.2}], "a", "a"),
        ([{"a": 0.1, "b": 1}, {"a": 0.2, "b": 2}], "a", "point"),
        ([(0.1, "x"), (0.2, "y")], "value_0", "point"),
    ],
)
def test_dataset_of_a_list(tmp_path, values, rate, dimension):
    result = quiet(lambda v: dot([0.1, 0.2][values.index(v)]), values, e_ops=[qutip.num(2)])
    data = stored(result, tmp_path)
    assert data["cumulants"].dims == (dimension, "order")
    assert data["cumulants"].values == pytest.approx(dot_cumulants(data[rate].values))
    assert data["expect_0"].values == pytest.approx([5 / 6, 5 / 7])


def test_without_xarray(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"needs xarray.*\[xarray\]"):
        quiet(dot, [0.1]).to_xarray()
