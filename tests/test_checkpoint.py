import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sweep_models import RATES, dot, dot_cumulants

import qutip_fcs as fcs

VERSION_1 = Path(__file__).parent / "data" / "sweep-version-1.fcs"
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sweep.fcs"


def run(path, build=dot, values=RATES, **keywords):
    return fcs.sweep(build, values, checkpoint=path, progress_bar=False, **keywords)


def in_another_process(code, path):
    imports = "import sys, resource, qutip_fcs as fcs; from sweep_models import *\n"
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent)}
    command = [sys.executable, "-c", imports + code, path]
    return subprocess.run(command, env=environment, check=False, capture_output=True, text=True)


def resumed(path):
    """Finish the sweep, and return how many points had to be computed."""
    computed = []
    result = run(path, e_ops=[lambda value, _: computed.append(value) or 0])
    assert result.cumulants == pytest.approx(dot_cumulants(RATES))
    return len(computed)


@posix
def test_kill_keeps_every_finished_point(path):
    code = "fcs.sweep(dot_that_kills, RATES, e_ops=[threads], checkpoint=sys.argv[1])"
    assert in_another_process(code, path).returncode == -9
    with pytest.warns(fcs.SweepWarning, match="7 of 12"):
        fcs.load_sweep(path)
    assert resumed(path) == 7
    assert resumed(path) == 0


@posix
def test_a_full_disk_keeps_every_saved_point(path):
    code = (
        "fcs.sweep(dot, RATES); resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))\n"
        "fcs.sweep(dot, RATES, e_ops=[threads], checkpoint=sys.argv[1])"
    )
    assert "Cannot write the checkpoint" in in_another_process(code, path).stderr
    saved = path.read_bytes().count(b"\n") - 2
    assert 0 < saved < 12
    assert resumed(path) == 12 - saved


def test_an_interruption_between_any_two_bytes_loses_nothing(path, monkeypatch):
    states = []
    monkeypatch.setattr(os, "fsync", lambda _: states.append(path.exists() and path.read_bytes()))
    run(path, values=RATES[:2])
    before, appended = states[-3:-1]
    monkeypatch.undo()
    for length in range(len(before), len(appended) + 1, 97):
        path.write_bytes(appended[:length])
        assert run(path, values=RATES[:2]).cumulants == pytest.approx(dot_cumulants(RATES[:2]))
        assert fcs.load_sweep(path).failures == {}


@pytest.mark.parametrize(
    "keywords",
    [
        {"values": RATES[1:]},
        {"values": RATES * (1 + 1e-12)},
        {"order": 3},
        {"kind": "factorial"},
        {"options": {"rtol": 1e-10}},
        {"e_ops": {"one": np.eye(2)}},
        {"build": lambda rate: dot(rate * 1.000001)},
        {"build": lambda rate: dot(min(rate, 1.15)), "verify": True},
    ],
)
def test_another_sweep_is_refused(path, keywords):
    run(path)
    content = path.read_bytes()
    with pytest.raises(fcs.ModelError, match="different sweep"):
        run(path, **keywords)
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[: len(data) // 2], "damaged"),
        (lambda data: data.replace(b"0.0833", b"0.0834"), "damaged"),
        (lambda data: data.replace(b"\n", b"\r\n"), "damaged"),
        (lambda data: b"my notes", "not a sweep checkpoint"),
        (lambda data: data.replace(b"sweep 0001", b"sweep 0002"), "Upgrade"),
    ],
)
def test_a_damaged_file_is_refused(path, damage, message):
    run(path)
    path.write_bytes(content := damage(path.read_bytes()))
    for read in (run, fcs.load_sweep):
        with pytest.raises(fcs.ModelError, match=message):
            read(path)
    assert path.read_bytes() == content


def test_failed_points_are_tried_again(path):
    with pytest.warns(fcs.SweepWarning):
        run(path, lambda rate: dot(rate) if rate < 1.15 else None)
    assert run(path).cumulants == pytest.approx(dot_cumulants(RATES))


def test_values_that_cannot_be_stored_leave_no_file(path):
    with pytest.raises(fcs.ModelError, match="Sweep over an index"):
        run(path, values=[object()])
    assert list(path.parent.iterdir()) == []


def named_dot(value):
    problem = dot(value["rates"][0])
    currents = {"particles": problem.current, "charge": (problem.current, -2.0)}
    return fcs.Problem(problem.system, problem.c_ops, current=currents)


def test_version_1_opens_whole_and_resumes(path):
    values = [{"rates": (rate, 0.5), "tag": 1j} for rate in (0.1, 0.2, 0.3)]
    with pytest.warns(fcs.SweepWarning, match="1 of 3"):
        result = fcs.load_sweep(VERSION_1)
    expected = dot_cumulants([0.1, 0.2, 0.3])
    assert result.values == values
    assert result.cumulants["charge"][:2] == pytest.approx(expected[:2] * [-2, 4])
    assert (result.errors["particles"][:2] < 1e-12).all()
    assert result.expect["n"][:2] == pytest.approx([5 / 6, 5 / 7])
    assert result.failures == {2: "RuntimeError: out of time"}
    assert result.stats["points"][0]["method"] == "direct"
    shutil.copy(VERSION_1, path)
    finished = run(path, named_dot, values, e_ops={"n": np.diag([0, 1])}, verify=True)
    assert finished.cumulants["particles"] == pytest.approx(expected)
