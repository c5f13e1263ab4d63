from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import qutip
from sweep_models import DRIVES, RATES, cavity, dot, dot_cumulants

import qutip_fcs as fcs
from qutip_fcs import gallery


def quiet(*arguments, **keywords):
    return fcs.sweep(*arguments, progress_bar=False, **keywords)


def test_equals_point_by_point_calls_and_reuses_work(method):
    result = quiet(cavity, DRIVES, order=3, method=method)
    single = [fcs.cumulants(cavity(drive), order=3, method="direct") for drive in DRIVES]
    assert (abs(result.cumulants - np.array(single)) <= 10 * result.errors).all()
    # The no-jump inverse is cheaper to build anew than to reuse.
    assert method == "no-jump" or result.stats["factorizations"] < len(DRIVES)


def test_distant_points_and_changes_of_dimension():
    values = [(20, 0.1), (20, 1.4), (30, 1.4), (18, 0.2), (18, 0.9)]
    result = quiet(lambda v: gallery.jaynes_cummings(*v), values, method="ilu")
    single = [fcs.cumulants(gallery.jaynes_cummings(*v), method="direct") for v in values]
    assert result.cumulants == pytest.approx(np.array(single), rel=1e-8)
    assert list(result.to_pandas().columns[:2]) == ["value 0", "value 1"]


def test_named_currents_and_observables():
    def number(value, rhoss):
        return rhoss.ptrace(0).diag().real

    values = [{"cutoff_h": 4, "cutoff_c": 4}, {"cutoff_h": 5, "cutoff_c": 4}]
    result = quiet(lambda v: gallery.heat_engine(**v), values, e_ops={"hot mode": number})
    # Heat from the hot bath is Ω κ (n_h - <n>), up to the top level, which absorbs nothing.
    for p, heat in zip(result.expect["hot mode"], result.cumulants["hot"][:, 0], strict=True):
        n = np.arange(np.isfinite(p).sum())
        assert heat == pytest.approx(2000 * np.pi * (2.5 * (n[1:] @ p[n[:-1]]) - 3.5 * (n @ p[n])))
    assert result.to_pandas()["cold c2"].tolist() == result.cumulants["cold"][:, 1].tolist()
    _, axes = result.plot()
    assert axes[1].get_xlabel() == "cutoff_h"
    assert axes[0].lines[0].get_ydata() == pytest.approx(result.cumulants["hot"][:, 0])


def test_operator_observables():
    result = quiet(dot, RATES, e_ops=[qutip.num(2)])
    assert result.expect[0] == pytest.approx(0.5 / (0.5 + RATES))


def test_a_failing_point_is_recorded_and_the_rest_go_on():
    with pytest.warns(fcs.SweepWarning, match="1 of 3 points failed"):
        result = quiet(dot, [0.1, np.nan, 0.3])
    assert "ModelError" in result.failures[1]
    assert np.isnan(result.cumulants[1]).all()
    assert result.cumulants[::2] == pytest.approx(dot_cumulants([0.1, 0.3]))


def test_warnings_of_workers_reach_the_caller():
    with ThreadPoolExecutor(2) as pool, pytest.warns(fcs.AccuracyWarning, match="At 12 point"):
        quiet(dot, RATES, executor=pool, options={"rtol": 1e-19})


def test_progress_bar(capsys):
    fcs.sweep(dot, RATES)
    assert "100.0%" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"values": []}, "`values`"),
        ({"values": 3.0}, "`values`"),
        ({"build": None}, "`build`"),
        ({"order": 0}, "`order`"),
        ({"options": {"tol": 1}}, "unknown key"),
        ({"executor": 4}, "`executor`"),
        ({"e_ops": ["n"]}, "`e_ops"),
        ({"checkpoint": 5}, "`checkpoint`"),
    ],
)
def test_bad_arguments_are_refused_at_once(keywords, message):
    with pytest.raises(fcs.ModelError, match=message):
        quiet(**{"build": dot, "values": RATES} | keywords)


def test_uncertainty_product_of_the_engine():
    results = fcs.cumulants(gallery.heat_engine(7, 7, g=1.0, lambda_c=0.89, n_h=0.5, n_c=0.01))
    temperatures = {"hot": 1000 * np.pi / np.log(3), "cold": 1000 / np.log(101)}
    sigma = fcs.entropy_production(results, temperatures)
    # The first row of the heat-engine data of QuantumFCS.jl.
    assert fcs.uncertainty_product(results["hot"], sigma) == pytest.approx(7.9895366, rel=1e-5)
    with pytest.raises(fcs.ModelError, match="same keys"):
        fcs.entropy_production(results, {"hot": 1.0})


@pytest.mark.parametrize(
    ("drive", "detuning", "cutoff"),
    [(0.5, 0, 150), (1.14, 0, 200), (0.88, 0.7, 300), (1.4, 0.55, 500)],
)
def test_cutoff_rule_gives_the_published_tiers(drive, detuning, cutoff):
    assert gallery.jaynes_cummings_cutoff(drive, detuning) == cutoff
