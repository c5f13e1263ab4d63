"""Sweeps over a grid: its points, the order of work, the shape of the results, and checkpoints."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest
import qutip
from sweep_models import dot, dot_cumulants

import qutip_fcs as fcs

A, B = [0.1, 0.2, 0.4], [1.0, 3.0]


def quiet(*arguments, **keywords):
    return fcs.sweep(*arguments, progress_bar=False, **keywords)


def build(point):
    return dot(point["a"] * point["b"])


def expected(a, b):
    return dot_cumulants(np.outer(a, b).ravel()).reshape(len(a), len(b), 2)


@pytest.fixture
def solved():
    """An observable that lists the points at which it is computed."""
    points = []

    def record(point, _rhoss):
        points.append(tuple(point.values()))
        return 0

    return points, [record]


def test_a_grid_is_a_sequence_of_dicts():
    points = fcs.grid(a=(x for x in "xy"), self=np.arange(5))
    assert list(points) == [{"a": a, "self": n} for a in "xy" for n in range(5)]
    assert (len(points), points[-1], points[4:6]) == (10, {"a": "y", "self": 4}, list(points)[4:6])
    assert repr(points) == "<grid of 2 x 5 points: a=['x', 'y'], self=[0, ..., 4]>"
    assert list(pickle.loads(pickle.dumps(points))) == list(points)
    with pytest.raises(IndexError):
        points[10]


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({}, "at least one axis"),
        ({"a": []}, "`a` is empty"),
        ({"a": {1, 2}}, "sorted"),
        ({"a": {"x": 1}}, "list"),
        *(({"a": one}, "in a list") for one in (0.5, "abc", np.array(1.0), None, qutip.num(2))),
    ],
)
def test_bad_axes(axes, message):
    with pytest.raises(fcs.ModelError, match=message):
        fcs.grid(**axes)


def test_results_are_in_the_order_and_shape_of_the_grid():
    def failing(point):
        return None if point == {"a": 0.2, "b": 1.0} else build(point)

    with pytest.warns(fcs.SweepWarning, match="The first is point 2 "):
        result = quiet(failing, fcs.grid(a=A, b=B), e_ops={"p": lambda _, rho: rho.diag().real})
    exact, filled = expected(A, B), 0.5 / (0.5 + np.outer(A, B))
    exact[1, 0] = filled[1, 0] = np.nan
    assert result.reshaped() == pytest.approx(exact, nan_ok=True)
    assert result.reshaped("expect")["p"][..., 1] == pytest.approx(filled, nan_ok=True)
    assert (result.reshaped("errors")[2, 1] == result.errors[5]).all()
    assert result.values == list(fcs.grid(a=A, b=B))
    assert list(result.failures) == [2]
    assert result.to_pandas()["c1"].tolist() == pytest.approx(exact[..., 0].ravel(), nan_ok=True)
    assert repr(pickle.loads(pickle.dumps(result))) == "Sweep(3 x 2 points, order 2, 1 failed)"
    with pytest.raises(fcs.ModelError, match="`what`"):
        result.reshaped("p")


def test_a_list_of_dicts_is_reshaped_only_if_it_is_a_whole_grid():
    points = list(fcs.grid(a=A, b=B))
    assert quiet(build, points).reshaped() == pytest.approx(expected(A, B))
    swapped = [points[k] for k in (0, 1, 3, 2, 4, 5)]
    for result in (quiet(build, points[:-1]), quiet(build, swapped), quiet(dot, A)):
        with pytest.raises(fcs.ModelError, match="not a grid"):
            result.reshaped()


def test_build_may_change_its_dict(tmp_path):
    def greedy(point):
        rates = point.pop("rates")
        rates *= point.pop("b")
        return dot(rates[0])

    rates = np.array(A)[:, None]
    points, e_ops = fcs.grid(rates=rates, b=B), [lambda point, _: point.pop("b")]
    for _ in range(2):
        result = quiet(greedy, points, e_ops=e_ops, checkpoint=tmp_path / "file", verify=True)
        assert result.reshaped() == pytest.approx(expected(A, B))
        assert result.expect[0].tolist() == B * 3
        assert result.values[-1] == points[-1] == {"rates": [0.4], "b": 3.0}
    assert rates.ravel().tolist() == A


@pytest.mark.parametrize("shape", [(4,), (3, 4), (2, 3, 2), (3, 1, 2, 2)])
@pytest.mark.parametrize("threads", [False, True])
def test_each_point_follows_a_neighbour(solved, shape, threads):
    points, e_ops = solved
    values = fcs.grid(**{f"axis{k}": range(size) for k, size in enumerate(shape)})
    with ThreadPoolExecutor(1) as pool:
        quiet(lambda _: dot(1.0), values, e_ops=e_ops, executor=pool if threads else None)
    assert sorted(points) == list(np.ndindex(shape))
    assert {abs(np.subtract(*pair)).sum() for pair in pairwise(points)} == {1}


def test_a_row_reuses_the_factorization_of_the_row_before():
    def cavity(point):
        return fcs.gallery.jaynes_cummings(**point, g=3.0)

    # A factorization serves only its own cutoff, and that changes at each step of a plain list.
    points = fcs.grid(drive=[0.3, 0.3001, 0.3002], cutoff=[10, 11])
    serpentine, by_rows = (quiet(cavity, v, method="ilu") for v in (points, list(points)))
    assert [r.stats["factorizations"] for r in (serpentine, by_rows)] == [4, 6]
    assert serpentine.cumulants == pytest.approx(by_rows.cumulants, rel=1e-8)


def test_a_saved_grid_is_extended_refined_and_transposed(tmp_path, monkeypatch):
    path, count, solve = tmp_path / "file", [], fcs._studies.continuation.Continuation.solve
    monkeypatch.setattr(
        "qutip_fcs._studies.continuation.Continuation.solve",
        lambda *arguments: count.append(1) or solve(*arguments),
    )
    for a, b, new in [([1, 2], [1, 2], 4), ([1, 2, 3], [1, 2], 2), ([1, 2, 3], [1, 1.5, 2], 3)]:
        count.clear()
        quiet(build, fcs.grid(a=a, b=b), checkpoint=path)
        assert len(count) == new
        assert fcs.load_sweep(path).reshaped() == pytest.approx(expected(a, b))
    quiet(build, fcs.grid(b=b, a=a), checkpoint=path)
    assert len(count) == new
    assert fcs.load_sweep(path).reshaped() == pytest.approx(expected(b, a))


def test_a_saved_list_becomes_a_grid(tmp_path):
    points, path = fcs.grid(a=[0.1, 0.1], b=B), tmp_path / "file"
    quiet(build, list(points), checkpoint=path)
    quiet(build, points, checkpoint=path)
    assert fcs.load_sweep(path).reshaped() == pytest.approx(expected([0.1, 0.1], B))


def test_an_unfinished_grid_has_nan(tmp_path):
    def interrupted(point):
        if point == {"a": 0.2, "b": 1.0}:
            raise KeyboardInterrupt
        return build(point)

    points, path = fcs.grid(a=A, b=B), tmp_path / "file"
    with pytest.raises(KeyboardInterrupt):
        quiet(interrupted, points, checkpoint=path)
    with pytest.warns(fcs.SweepWarning, match="3 of 6"):
        means = fcs.load_sweep(path).reshaped()[..., 0]
    assert np.isnan(means).tolist() == [[False, False], [True, False], [True, True]]
    assert quiet(build, points, checkpoint=path).reshaped() == pytest.approx(expected(A, B))
