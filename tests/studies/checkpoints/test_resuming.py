"""A resumed sweep takes up its own points, and never those of another model or observable."""

import sys
import time
import types
from functools import partial

import numpy as np
import pytest
import qutip
from sweep_models import RATES, dot, dot_cumulants

import qutip_fcs as fcs
from qutip_fcs._studies.checkpoints import resume
from qutip_fcs._studies.checkpoints.function_hash import function_hash

DETUNINGS = np.linspace(-2, 2, 21)
SM = qutip.sigmam()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sweep.fcs"


@pytest.fixture
def solved(monkeypatch):
    """Counts the points that are computed."""
    calls, solve = [], fcs._studies.continuation.Continuation.solve
    monkeypatch.setattr(
        "qutip_fcs._studies.continuation.Continuation.solve",
        lambda *arguments: calls.append(1) or solve(*arguments),
    )
    return calls


@pytest.fixture
def costly(monkeypatch):
    """Treat every point as slow, both to build and to compute."""
    for name in ("_QUICK_BUILD_SECONDS", "_BUDGET_SECONDS", "_BUDGET_SHARE"):
        monkeypatch.setattr(resume, name, 0.0)


def run(path, build=dot, values=RATES, **keywords):
    return fcs.sweep(build, values, checkpoint=path, progress_bar=False, **keywords)


def refused(path, **keywords):
    content = path.read_bytes()
    with pytest.raises(fcs.ModelError, match="different sweep") as caught:
        run(path, **keywords)
    assert path.read_bytes() == content
    return str(caught.value)


def atom(detuning, unit=1.0):
    return fcs.Problem(unit * detuning * SM.dag() * SM + qutip.sigmax(), [SM], current=SM)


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
        *({"build": lambda rate, odd=odd: dot(2.0 if rate == odd else rate)} for odd in RATES),
    ],
)
def test_another_sweep_is_refused(path, keywords):
    run(path)
    assert "untouched" in refused(path, **keywords)


def test_a_spread_of_costly_points_is_checked(path, costly):
    built = []
    run(path, atom, DETUNINGS)
    run(path, lambda value: built.append(value) or atom(value), DETUNINGS)
    assert len(built) == 5
    assert np.diff(sorted(built)).max() < 2
    assert "another problem" in refused(path, build=partial(atom, unit=2 * np.pi), values=DETUNINGS)
    odd = next(value for value in DETUNINGS if value not in built)
    edited = {"build": lambda value: atom(value + (value == odd)), "values": DETUNINGS}
    assert "another problem" in refused(path, **edited, verify=True)


def lab_frame(shift, rate):
    H = qutip.Qobj([[0, 0, 0], [0, 1e13, 1], [0, 1, 1e13 + shift]])
    c_ops = [rate * qutip.projection(3, 1, 0), qutip.projection(3, 0, 2)]
    return fcs.Problem(H, c_ops, current=c_ops[1])


def measured(detuning, homodyne):
    problem = atom(detuning)
    current = fcs.Current.homodyne(SM) if homodyne else SM
    return fcs.Problem(problem.system, problem.c_ops, current=current)


@pytest.mark.parametrize("build", [lab_frame, lambda change, value: measured(value, change)])
def test_a_change_that_hardly_shows_in_the_matrices_is_refused(path, costly, build):
    run(path, partial(build, 0))
    assert "other cumulants" in refused(path, build=partial(build, 1))


def test_rounding_is_confirmed_once(path, costly, solved):
    first = run(path)
    for expected in (3, 0):
        solved.clear()
        again = run(path, lambda rate: dot(rate * (1 + 1e-15)))
        assert len(solved) == expected
        assert again.stats["points"] == first.stats["points"]


def test_a_build_that_now_fails_is_not_trusted_silently(path):
    run(path)
    with pytest.warns(fcs.SweepWarning, match="12 saved point.*ZeroDivisionError"):
        assert run(path, lambda _: 1 / 0).cumulants == pytest.approx(dot_cumulants(RATES))


def reading(operator, factor=1.0):
    return lambda value, rhoss: factor * qutip.expect(operator, rhoss)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (qutip.sigmax(), qutip.sigmay()),
        (1e-24 * qutip.sigmaz(), 2e-24 * qutip.sigmaz()),
        (qutip.sigmax(), reading(qutip.sigmay())),
        (reading(qutip.sigmax()), qutip.sigmay()),
        (reading(qutip.sigmax()), reading(-qutip.sigmax())),
        (reading(qutip.sigmaz(), 1e-24), reading(qutip.sigmaz(), 2e-24)),
        (lambda value, _: value, lambda value, _: 2 * np.pi * value),
        (lambda _, rhoss: rhoss.diag()[0], lambda _, rhoss: rhoss.diag()),
        (lambda _, rhoss: [5e9, rhoss[0, 0]], lambda _, rhoss: [5e9, rhoss[1, 1]]),
    ],
)
def test_another_observable_is_refused(path, costly, before, after):
    run(path, atom, DETUNINGS, e_ops={"x": before})
    assert "e_ops['x']" in refused(path, build=atom, values=DETUNINGS, e_ops={"x": after})


def test_verify_computes_an_edited_observable_at_every_point(path, costly):
    run(path, e_ops=[lambda rate, _: rate])
    for odd in RATES[1:4]:
        e_ops = [lambda rate, _, odd=odd: rate + (rate == odd)]
        assert "e_ops[0]" in refused(path, e_ops=e_ops, verify=True)


def test_a_change_in_a_tiny_entry_of_an_array_is_not_silent(path):
    run(path, e_ops=[lambda rate, _: [rate, 1e-24 * rate]])
    with pytest.warns(fcs.SweepWarning, match="may be out of date"):
        run(path, e_ops=[lambda rate, _: [rate, 2e-24 * rate]])


def test_rounding_in_the_tail_of_a_distribution_is_no_change(path):
    tail = 0.1 ** np.arange(20)
    run(path, e_ops=[lambda *_: tail + 1e-16])
    assert (run(path, e_ops=[lambda *_: tail - 1e-16]).expect[0] == tail + 1e-16).all()


def test_an_operator_that_build_hands_to_an_observable_is_checked(path):
    def script(factor):
        shared = {}

        def build(detuning):
            shared["operator"] = factor * qutip.sigmaz()
            return atom(detuning)

        return {"build": build, "e_ops": [lambda _, rho: qutip.expect(shared["operator"], rho)]}

    run(path, **script(1))
    assert run(path, **script(1)).failures == {}
    assert "e_ops[0]" in refused(path, **script(2))


def test_a_change_of_dims_shows_in_the_observables(path):
    def build(dims, drive):
        a = qutip.Qobj(qutip.destroy(6).full(), dims=[dims, dims])
        return fcs.Problem(drive * (a + a.dag()), [a], current=a)

    e_ops = [lambda _, rhoss: rhoss.ptrace(0).purity()]
    run(path, partial(build, [2, 3]), e_ops=e_ops)
    assert "e_ops[0]" in refused(path, build=partial(build, [3, 2]), e_ops=e_ops)


def test_the_order_of_jumps_and_currents_does_not_matter(path):
    def build(step, names, rate):
        problem = dot(rate)
        currents = dict(zip(names, [problem.current, (problem.current, 2.0)], strict=True))
        currents = dict(list(currents.items())[::step])
        return fcs.Problem(problem.system, problem.c_ops[::step], current=currents)

    run(path, partial(build, 1, "ab"), RATES[:6])
    assert "other cumulants" in refused(path, build=partial(build, 1, "ba"))
    result = run(path, partial(build, -1, "ab"))
    assert result.cumulants["b"] == pytest.approx(dot_cumulants(RATES) * [2, 4])


def test_a_module_that_is_passed_on_cannot_be_hashed():
    params = types.ModuleType("params")
    assert function_hash(lambda *_: (lambda module: module.k)(params)) is None
    assert function_hash(lambda *_: params.k) is not None


def test_an_observable_is_computed_again_only_once_after_a_rewrite(path, costly, solved):
    first = run(path, atom, DETUNINGS, e_ops=[reading(qutip.sigmax())])
    rewritten = lambda _, rhoss: 2 * rhoss[0, 1].real  # noqa: E731
    for observable, expected in [(reading(qutip.sigmax()), 0), (rewritten, 3), (rewritten, 0)]:
        solved.clear()
        again = run(path, atom, DETUNINGS, e_ops=[observable])
        assert len(solved) == expected
        assert (again.expect[0] == first.expect[0]).all()


def test_an_observable_that_reads_a_file_is_checked_by_its_numbers(path):
    data = path.with_name("factor.txt")
    e_ops = [lambda value, _: value * np.loadtxt(data)]
    data.write_text("2")
    run(path, e_ops=e_ops)
    assert run(path, e_ops=e_ops).expect[0] == pytest.approx(2 * RATES)
    data.write_text("2.000002")
    with pytest.warns(fcs.SweepWarning, match="may be out of date"):
        run(path, e_ops=e_ops)
    data.write_text("3")
    assert "now gives" in refused(path, e_ops=e_ops)


SCRIPTS = [
    "k = {}\ndef f(v, rho): return k * v",
    "def g(v): return {} * v\ndef f(v, rho): return [g(x) for x in v]",
    "def f(v, rho, k={}): return k * v",
    "import params\nparams.k = {}\ndef f(v, rho): return params.k",
    "import qutip\nop = {} * qutip.num(3)\ndef f(v, rho): return qutip.expect(op, rho)",
    "import numpy as np\nk = np.arange(5000.0); k[2500] = {}\nf = np.vectorize(lambda v, rho: k)",
    "import functools\n@functools.cache\ndef g(): return {}\nf = lambda v, rho: g()",
    "import functools\nf = functools.partial(lambda k, v, rho: k, {})",
    "class F:\n    k = {}\n    def __call__(self, v, rho): return self.k\nf = F()",
    "class F:\n    def g(self, v, rho): return self.k\no = F(); o.k = {}; f = o.g",
    "def f(v, rho): return f(v - 1, rho) if v in {{'a', 'b'}} else {}",
]


@pytest.mark.parametrize("script", SCRIPTS)
def test_a_hash_follows_what_a_function_uses(monkeypatch, script):
    def hashed(number, lead=""):
        module = types.ModuleType("script")
        monkeypatch.setitem(sys.modules, "script", module)
        monkeypatch.setitem(sys.modules, "params", types.ModuleType("params"))
        exec(f"{lead}\n{script.format(number)}", vars(module))
        return function_hash(module.f)

    assert hashed(2) is not None
    assert hashed(2) == hashed(2, lead=f"# edited\nunused = {time.time()}")
    assert hashed(2) != hashed(3)


@pytest.mark.parametrize(
    ("before", "after", "new"),
    [
        (RATES, [*RATES, 1.3], 1),
        (RATES, [0.05, *RATES[::-1]], 1),
        (RATES, np.linspace(0.1, 1.3, 13), 1),
        (RATES, np.linspace(0.1, 1.2, 34), 22),
        (RATES, RATES[::-1], 0),
        (np.logspace(-20, 0, 6), np.logspace(-20, 0, 11), 5),
        ([1, 2, 2], [2.0, 1.0, 2.0, 2.0], 1),
    ],
)
def test_only_new_values_are_computed(path, solved, before, after, new):
    run(path, values=before)
    solved.clear()
    for result in (run(path, values=after), fcs.load_sweep(path), run(path, values=after)):
        assert result.values.tolist() == list(after)
        assert result.cumulants == pytest.approx(dot_cumulants(after), rel=1e-12, abs=0)
    assert len(solved) == new


def test_a_value_that_rounding_moves_off_zero_is_computed_again(path, solved):
    run(path, atom, [-1.0, 0.0, 1.0])
    assert run(path, atom, [-1.0, 1e-16, 1.0, 2.0]).failures == {}
    assert len(solved) == 3 + 2


def test_a_grid_of_dicts_is_extended(path, solved):
    def build(value):
        return dot(value["rate"] * value["factor"])

    run(path, build, [{"rate": rate, "factor": 1} for rate in RATES])
    result = run(path, build, [{"factor": k, "rate": rate} for rate in RATES for k in (1, 2)])
    assert result.cumulants == pytest.approx(dot_cumulants(np.outer(RATES, [1, 2]).ravel()))
    assert len(solved) == 24
