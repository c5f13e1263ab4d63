"""The checkpoint file: kills, cuts, damage, two writers, and its versions."""

import errno
import os
import shutil
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from sweep_models import KILLER, RATES, dot, dot_cumulants, started

import qutip_fcs as fcs
from qutip_fcs._studies.checkpoints import file_lock, reader, writer

DATA = Path(__file__).parents[2] / "data"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sweep.fcs"


@pytest.fixture(params=["locks", "no locks"])
def locks(request, monkeypatch):
    def unsupported(_descriptor):
        raise OSError(errno.ENOSYS, "Function not implemented")

    if request.param == "no locks":
        monkeypatch.setattr(file_lock, "_acquire", unsupported)
    return request.param == "locks"


def run(path, build=dot, values=RATES, **keywords):
    return fcs.sweep(build, values, checkpoint=path, progress_bar=False, **keywords)


def finished(path):
    """Return the positions of the saved points."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fcs.SweepWarning)
        result = fcs.load_sweep(path)
    return [k for k in range(len(result)) if k not in result.failures]


def resumed(path, values=RATES):
    """Finish the sweep, and return how many points had to be computed."""
    before = path.read_bytes().count(b'"cumulants"')
    assert run(path, values=values).cumulants == pytest.approx(dot_cumulants(values))
    assert fcs.load_sweep(path).cumulants == pytest.approx(dot_cumulants(values))
    return path.read_bytes().count(b'"cumulants"') - before


def test_a_point_that_kills_the_run_is_named_and_a_rerun_does_the_rest(path):
    def killed():
        with started("fcs.sweep(dot_that_kills, RATES, checkpoint=sys.argv[1])", path) as process:
            errors = process.communicate()[1]
        assert process.returncode
        return errors

    killed()
    assert finished(path) == list(range(KILLER))
    assert f"Now trying point {KILLER} (at 0.6)" in killed()
    with pytest.warns(fcs.SweepWarning, match=f"1 of 12 .* killed by point {KILLER} "):
        fcs.load_sweep(path)
    assert resumed(path, np.delete(RATES, KILLER)) == 0
    assert resumed(path) == 1


RANDOM_KILLS = """
import warnings
from concurrent.futures import ThreadPoolExecutor
warnings.simplefilter("ignore", fcs.SweepWarning)
values, rng, saved = np.linspace(0.1, 2, 150), np.random.default_rng(1), set()
fcs.sweep(dot, RATES, progress_bar=False)
for attempt in range(24):
    ready, signal = os.pipe()

    def build(rate):
        if rate not in saved:
            os.write(signal, b".")
        return dot(rate)

    if not (child := os.fork()):
        pool = ThreadPoolExecutor(2) if attempt % 2 else None
        fcs.sweep(build, values, checkpoint=sys.argv[1], executor=pool, progress_bar=False)
        os._exit(0)
    os.close(signal)
    os.read(ready, 1)
    time.sleep(rng.uniform(0, 0.015))
    os.kill(child, 9)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
    result = fcs.load_sweep(sys.argv[1])
    done = np.isfinite(result.cumulants[:, 0])
    assert saved <= (saved := set(values[done]))
    assert np.allclose(result.cumulants[done], dot_cumulants(values[done]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks, to start each run quickly")
def test_kills_at_random_moments_lose_no_point(path):
    with started(RANDOM_KILLS, path) as process:
        output, errors = process.communicate()
    assert process.returncode == 0, errors
    assert set(output.split()) <= {"-9", "0"}
    assert output.count("-9") > 5
    assert resumed(path, np.linspace(0.1, 2, 150)) < 150


@pytest.mark.skipif(sys.platform == "win32", reason="needs resource limits")
def test_a_full_disk_keeps_every_saved_point(path):
    code = (
        "import resource; fcs.sweep(dot, RATES)\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))\n"
        "fcs.sweep(dot, RATES, checkpoint=sys.argv[1])"
    )
    with started(code, path) as process:
        assert "Cannot write the checkpoint" in process.communicate()[1]
    assert 0 < (saved := len(finished(path))) < 12
    assert resumed(path) == 12 - saved


def test_an_interrupted_point_is_not_blamed(path, caplog):
    def interrupted(rate):
        if rate > 0.55:
            raise KeyboardInterrupt
        return dot(rate)

    with pytest.raises(KeyboardInterrupt):
        run(path, interrupted)
    assert resumed(path) == 7
    assert caplog.text == ""


def named_dot(value):
    problem = dot(value["rates"][0])
    currents = {"particles": problem.current, "charge": (problem.current, -2.0)}
    return fcs.Problem(problem.system, problem.c_ops, current=currents)


NAMED = {
    "build": named_dot,
    "values": [{"rates": (rate, 0.5), "tag": 1j} for rate in (0.1, 0.2, 0.3)],
    "e_ops": {"n": np.diag([0, 1])},
}


@pytest.mark.parametrize("version", [1, 2])
def test_each_version_opens_whole_and_resumes(path, version):
    shutil.copy(DATA / f"sweep-version-{version}.fcs", path)
    with pytest.warns(fcs.SweepWarning, match="1 of 3"):
        result = fcs.load_sweep(path)
    expected = dot_cumulants([0.1, 0.2, 0.3])
    assert result.values == NAMED["values"]
    assert result.cumulants["charge"][:2] == pytest.approx(expected[:2] * [-2, 4])
    assert (result.errors["particles"][:2] < 1e-12).all()
    assert result.expect["n"][:2] == pytest.approx([5 / 6, 5 / 7])
    assert result.failures == {2: "RuntimeError: out of time"}
    assert result.stats["points"][0]["method"] == "direct"
    before = path.read_bytes()
    with pytest.raises(fcs.ModelError, match=r"different sweep: `e_ops\['n'\]`"):
        run(path, **NAMED | {"e_ops": {"n": np.diag([1, 0])}})
    assert path.read_bytes() == before
    for done in (run(path, **NAMED, verify=True), fcs.load_sweep(path)):
        assert done.cumulants["particles"] == pytest.approx(expected)
        assert done.stats["points"][:2] == result.stats["points"][:2]


@pytest.mark.parametrize("versions", [[1], [2], [1, 2]], ids=["1", "2", "1 resumed"])
def test_a_file_cut_at_any_byte_gives_back_every_whole_point(path, versions):
    shutil.copy(DATA / f"sweep-version-{versions[0]}.fcs", path)
    if len(versions) > 1:
        run(path, **NAMED)
    content, whole = path.read_bytes(), reader.read(path).points
    line_ends = [k for k, byte in enumerate(content) if byte == ord("\n")]
    ends = [content.index(b"\n", k) for k in range(len(content)) if content.startswith(b'"cum', k)]
    for length in range(len(content)):
        points = reader.parse(content[:length], path).points.values()
        kept = [point for point in points if "failure" not in point]
        assert kept == [whole[k] for k, end in enumerate(ends) if end <= length]
    for length in [0, 7, 30, *(end + shift for end in line_ends for shift in (-1, 0, 1))]:
        path.write_bytes(content[:length])
        run(path, **NAMED)
        result = fcs.load_sweep(path)
        assert result.cumulants["particles"] == pytest.approx(dot_cumulants([0.1, 0.2, 0.3]))
        for k in (k for k, end in enumerate(ends) if end <= length):
            assert result.stats["points"][k] == whole[k]["stats"]


def test_a_file_with_no_whole_line_says_so(path):
    path.write_bytes((DATA / "sweep-version-2.fcs").read_bytes()[:100])
    with pytest.raises(fcs.ModelError, match="holds no points"):
        fcs.load_sweep(path)


def test_a_damaged_line_costs_only_its_point(path):
    run(path)
    path.write_bytes(path.read_bytes().replace(b"0.0833", b"0.0834").replace(b"\n", b"\r\n"))
    assert finished(path) == list(range(1, 12))
    assert resumed(path) == 1


@pytest.mark.parametrize(
    ("version", "damage", "message"),
    [
        (1, lambda data: data.replace(b"0.0833", b"0.0834"), "damaged"),
        (1, lambda data: data.replace(b"0.0833", b"0.083"), "damaged"),
        (2, lambda data: data.replace(b'"order":2', b'"order":3'), "damaged"),
        (2, lambda data: data.replace(b"0002 00", b"0002 0x"), "damaged"),
        (2, lambda data: b"my notes", "not a sweep checkpoint"),
        (2, lambda data: data.replace(b"sweep 0002", b"sweep 0003"), "Upgrade"),
    ],
)
def test_a_file_that_cannot_be_read_is_left_untouched(path, version, damage, message):
    path.write_bytes(content := damage((DATA / f"sweep-version-{version}.fcs").read_bytes()))
    for read in (run, fcs.load_sweep):
        with pytest.raises(fcs.ModelError, match=message):
            read(path)
    assert path.read_bytes() == content


def test_a_file_deleted_on_the_way_is_written_again(path, locks):
    def build(rate):
        if rate == RATES[4]:
            path.write_bytes(b"") if sys.platform == "win32" else path.unlink()
        return dot(rate)

    run(path, build)
    assert resumed(path) == 0


@contextmanager
def paused_run(path, at):
    """Hold a run in another thread while it builds one point. Yield its future."""
    paused, go = threading.Event(), threading.Event()

    def build(rate):
        if rate == RATES[at]:
            paused.set()
            assert go.wait(60)
        return dot(rate)

    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(run, path, build)
        assert paused.wait(60)
        try:
            yield future
        finally:
            go.set()


def test_of_two_runs_one_stops(path, locks):
    with paused_run(path, 4) as first:
        assert finished(path) == [0, 1, 2, 3]
        if locks:
            with pytest.raises(fcs.ModelError, match="in use"):
                run(path)
        else:
            assert resumed(path) == 8
    assert first.exception() is None if locks else "in use" in str(first.exception())
    assert resumed(path) == 0


def test_reading_a_checkpoint_does_not_unlock_it(path):
    with paused_run(path, 4):
        assert finished(path) == [0, 1, 2, 3]
        with started("fcs.sweep(dot, RATES, checkpoint=sys.argv[1])", path) as second:
            assert "in use" in second.communicate()[1]


@pytest.mark.parametrize("atomic", [True, False], ids=["appending", "overwriting"])
def test_racing_runs_of_two_models_never_mix(tmp_path, locks, monkeypatch, atomic):
    rng, turn = np.random.default_rng(0), threading.Event()

    def late_write(file, data):
        """Let the other thread in. Some file systems append where the end was a while ago."""
        offset = file.seek(0, os.SEEK_END) if "a" in file.mode else file.tell()
        turn.wait(rng.uniform(0, 2e-3))
        if atomic:
            file.write(data)
            return
        with Path(file.name).open("r+b") as other:
            other.seek(offset)
            other.write(data)

    monkeypatch.setattr(writer, "_write", late_write)
    for trial in range(15):
        path = tmp_path / str(trial)
        with ThreadPoolExecutor(2) as pool:
            runs = {k: pool.submit(run, path, lambda r, k=k: dot(k * r), RATES[:4]) for k in (1, 2)}
        failures = [future.exception() for future in runs.values() if future.exception()]
        assert failures
        assert all(isinstance(failure, fcs.ModelError) for failure in failures)
        for factor in (k for k, future in runs.items() if not future.exception()):
            saved = fcs.load_sweep(path).cumulants
            assert saved == pytest.approx(dot_cumulants(factor * RATES[:4]))
        assert len(failures) == 1 or not atomic


def test_failed_points_are_tried_again(path):
    with pytest.warns(fcs.SweepWarning):
        run(path, lambda rate: dot(rate) if rate < 1.15 else None)
    assert resumed(path) == 1


def test_values_that_cannot_be_stored_leave_no_file(path):
    with pytest.raises(fcs.ModelError, match="Sweep over an index"):
        run(path, values=[object()])
    assert list(path.parent.iterdir()) == []
