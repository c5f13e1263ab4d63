"""Programs written against a release keep working, and what they pickled still opens."""

import json
import math
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from released import signatures

import qutip_fcs as fcs

DATA = Path(__file__).parents[1] / "data"
DOT = [1 / 12, 13 / 216]
OPTIONAL = ("VAR_POSITIONAL", "VAR_KEYWORD")


def breaks(old, new):
    """Return how a call that suits the parameters `old` could fail, or differ, with `new`."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    faults = []
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            faults.append(f"{name} is gone")
        elif kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            faults.append(f"{name} has moved")
        elif default not in (None, now[name][2]):
            faults.append(f"{name} has another default")
    optional_before = {name for name, _, default in old if default is not None}
    return faults + [
        f"{name} is required"
        for name, kind, default in new
        if default is None and kind not in OPTIONAL
        if name in optional_before or name not in {parameter[0] for parameter in old}
    ]


@pytest.mark.parametrize("path", sorted(DATA.glob("release-*.json")), ids=lambda path: path.stem)
def test_signatures(path):
    released, now = json.loads(path.read_text(encoding="utf-8")), signatures()
    assert released.keys() <= now.keys()
    faults = {name: breaks(old, now[name]) for name, old in released.items() if old is not None}
    assert {name: found for name, found in faults.items() if found} == {}


@pytest.mark.parametrize(
    ("new", "fault"),
    [
        ([["a", "POSITIONAL_OR_KEYWORD", "1"], ["b", "KEYWORD_ONLY", "2"]], None),
        ([["b", "POSITIONAL_OR_KEYWORD", "1"]], "a is gone"),
        ([["a", "KEYWORD_ONLY", "1"]], "a has moved"),
        ([["a", "POSITIONAL_OR_KEYWORD", "2"]], "a has another default"),
        ([["a", "POSITIONAL_OR_KEYWORD", "1"], ["b", "KEYWORD_ONLY", None]], "b is required"),
    ],
)
def test_each_kind_of_break_is_seen(new, fault):
    assert breaks([["a", "POSITIONAL_OR_KEYWORD", "1"]], new) == [fault] * bool(fault)


@pytest.fixture(params=sorted(DATA.glob("release-*.pickle")), ids=lambda path: path.stem)
def sample(request):
    return request.param


@pytest.fixture
def stored(sample):
    """Pickled again, as what was opened must also be fit to store."""
    return pickle.loads(pickle.dumps(pickle.loads(sample.read_bytes())))


def test_a_pickle_opens_before_the_package_is_imported(sample):
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['cumulants'].fano)"
    printed = subprocess.check_output([sys.executable, "-c", code, sample], encoding="utf-8")
    assert float(printed) == pytest.approx(13 / 18)


def test_problems(stored):
    for name in ("problem", "arrays", "gallery"):
        assert fcs.cumulants(stored[name]).values == pytest.approx(DOT), name
        assert repr(stored[name]).startswith("Problem(")
    found = fcs.FCSSolver(stored["currents"]).cumulants()
    assert found["pairs"].values == pytest.approx(DOT)
    assert found["half"].values == pytest.approx([DOT[0], DOT[1] + DOT[0]])
    # The coherence rotates at frequency 1 and decays at rate 0.3.
    assert found["signal"].values == pytest.approx([0, 1 + 4 * DOT[0] * 0.3 / 1.09])
    swept = fcs.sweep(stored.get, ["problem", "arrays"], progress_bar=False)
    assert swept.cumulants == pytest.approx(np.array([DOT, DOT]))


def test_cumulants(stored):
    for name in ("cumulants", "factorial", "rates", "floquet"):
        result = stored[name]
        assert [result.mean, result.noise, result.fano] == pytest.approx([*DOT, 13 / 18]), name
        assert (result.error < 1e-8).all()
        assert result.stats["method"] in repr(result)
    assert stored["cumulants"].rhoss.diag() == pytest.approx([1 / 6, 5 / 6])
    assert stored["rates"].rhoss == pytest.approx([1 / 6, 5 / 6])
    assert stored["converged"].cutoff == 24


def test_other_results(stored):
    decayed = 1 - math.exp(-1)
    assert (stored["waiting"].mean, stored["waiting"].variance) == pytest.approx((12, 104))
    assert stored["waiting"].error.shape == (2,)
    assert stored["transient"].values[-1] == pytest.approx([decayed, decayed * (1 - decayed)])
    assert stored["distribution"].probabilities[-1, :2] == pytest.approx([1 - decayed, decayed])
    assert stored["distribution"].plot()[1].get_xlabel() == "count $n$"
    assert (type(stored["events"]), stored["events"].no_event) == (fcs.CircuitEvents, 0.4)
    assert stored["truncation"].cutoff == len(stored["truncation"].populations) - 1 == 30


def test_a_sweep(stored):
    sweep = stored["sweep"]
    assert sweep.cumulants["out"][0] == pytest.approx(DOT)
    assert sweep.failures == {1: "ValueError: no such point"}
    assert sweep.to_pandas()["n"][0] == pytest.approx(5 / 6)
    assert len(sweep.plot("x")[1]) == 2
    assert "2 points" in repr(sweep)


def test_errors_and_functions(stored):
    kinds = [fcs.ModelError, fcs.ConvergenceError, fcs.SweepWarning]
    assert [(type(error), str(error)) for error in stored["errors"]] == [
        (k, "cause") for k in kinds
    ]
    functions = [fcs.cumulants, fcs.floquet_cumulants, fcs.heom_cumulants, fcs.sweep]
    assert stored["functions"] == functions
