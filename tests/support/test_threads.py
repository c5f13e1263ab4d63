"""Calls from several threads are right, and leave the rest of the process alone."""

import multiprocessing
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import qutip
import scipy.linalg as la
import scipy.sparse as sp
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

import qutip_fcs as fcs
from qutip_fcs._inputs.matrices import read
from qutip_fcs._models.sector.generator import SectorGenerator
from qutip_fcs._solving.integration import integrate, integrators
from qutip_fcs._statistics.finite_time import cumulants as transient
from qutip_fcs._support.blas import limited_blas

d = qutip.destroy(2)
EMPTY, FULL = qutip.basis(2, 0), qutip.basis(2, 1)
DOT = fcs.gallery.quantum_dot()
# Seconds after which a thread that should have got somewhere counts as stuck.
PATIENCE = 30


@pytest.fixture(autouse=True)
def _switch_often():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


def together(*calls):
    """Start the calls at once, each in its own thread, and return their results."""
    start = threading.Barrier(len(calls))

    def run(call):
        start.wait(PATIENCE)
        return call()

    with ThreadPoolExecutor(len(calls)) as pool:
        return list(pool.map(run, calls))


def elsewhere(call):
    return together(call)[0]


def thermal_cavity(size=5):
    a = qutip.destroy(size)
    return a.dag() * a + 0.1 * (a.dag() * a) ** 2, [a, 0.5 * a.dag()]


def test_any_mix_of_calls_on_one_solver(method):
    H, c_ops = thermal_cavity()
    a, rho = c_ops[0], qutip.steadystate(H, c_ops)
    L, J = qutip.liouvillian(H, c_ops).full(), qutip.sprepost(a, a.dag()).full()
    state, trace = rho.full().ravel("F"), np.eye(5).ravel()
    projector = np.outer(state, trace)
    drazin = np.linalg.inv(L + projector) - projector
    mean = trace @ J @ state
    noise = mean - 2 * trace @ J @ drazin @ J @ state
    pairs = trace @ J @ la.expm(L) @ J @ state
    density = trace @ J @ la.expm(L - J) @ J @ state / mean
    resolvent = np.linalg.solve(1j * np.eye(25) - L, J @ state - mean * state)
    values, left, right = la.eig(L + np.expm1(0.2) * J, left=True)
    theta, u, v = values.real.max(), *(side[:, values.real.argmax()] for side in (left, right))
    slope = (np.exp(0.2) * np.vdot(u, J @ v) / np.vdot(u, v)).real
    solver = fcs.FCSSolver(H, c_ops, method=method)
    sector = solver.stats["sector"]
    cases = [
        (lambda: solver.cumulants(a).values, [mean, noise]),
        (lambda: solver.covariance([a]), [[noise]]),
        (lambda: solver.joint_cumulant([a, a], (1, 1)), noise),
        (lambda: solver.spectrum(a, [1]), [mean + 2 * trace @ J @ resolvent]),
        (lambda: solver.cross_spectrum([a], [0]), [[[noise]]]),
        (lambda: solver.correlation(a, [1]), [pairs - mean**2]),
        (lambda: solver.g2(a, [1]), [pairs / mean**2]),
        (lambda: solver.waiting_times(a, [1]).density, [density]),
        (lambda: solver.scgf(a, [0.2]), [theta]),
        (lambda: solver.rate_function(a, [slope]), [0.2 * slope - theta]),
        (lambda: solver.rhoss[1, 1], rho[1, 1]),
        (lambda: solver.stats["trace error"], 0),
    ]
    # Each of these enlarges the sector under the others.
    for X in (a + a.dag(), a**2 + a.dag() ** 2, a**3 + a.dag() ** 3):
        cases.append((lambda X=X: solver.drazin(X).full().ravel("F"), drazin @ X.full().ravel("F")))
    calls, expected = zip(*cases, strict=True)
    for found, wanted in zip(together(*calls), expected, strict=True):
        assert np.real(found) == pytest.approx(np.real(wanted), rel=1e-7, abs=1e-10)
    assert solver.stats["sector"] > sector


class Gate(dict):
    """Currents that keep the thread which reads them inside its solver."""

    def __init__(self, **currents):
        super().__init__(**currents)
        self.entered, self.opened = threading.Event(), threading.Event()

    def items(self):
        self.entered.set()
        assert self.opened.wait(2 * PATIENCE)
        return super().items()


@pytest.fixture
def busy_solver():
    """Yield a solver that another thread is in the middle of, and the gate that holds it."""
    solver, gate = fcs.FCSSolver(DOT), Gate(out=DOT.current)
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(solver.cumulants, gate)
        assert gate.entered.wait(PATIENCE)
        yield solver, gate
        gate.opened.set()
    assert call.result()["out"].values == pytest.approx([1 / 12, 13 / 216])


@pytest.mark.parametrize("name", ["rhoss", "stats", "preconditioner"])
def test_a_property_waits_for_a_call_and_other_solvers_do_not(busy_solver, name):
    solver, gate = busy_solver
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(getattr, solver, name)
        assert fcs.FCSSolver(DOT).cumulants().mean == pytest.approx(1 / 12)
        finished_early = waiting.done()
        gate.opened.set()
    assert not finished_early
    assert waiting.result() is not None


def succeeds_in_a_fork(call):
    if sys.platform != "linux":
        pytest.skip("only Linux can fork a process that has threads")
    child = multiprocessing.get_context("fork").Process(target=lambda: sys.exit(not call()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        child.start()
    child.join(PATIENCE)
    child.kill()
    return child.exitcode == 0


def test_a_fork_can_use_a_solver_that_was_busy(busy_solver):
    solver, _ = busy_solver
    assert succeeds_in_a_fork(lambda: np.allclose(solver.cumulants().values, [1 / 12, 13 / 216]))


def test_a_fork_while_another_thread_fills_a_cached_property(monkeypatch):
    entered, forked, original = threading.Event(), threading.Event(), SectorGenerator.rate.func

    def rate(generator):
        if not entered.is_set():
            entered.set()
            forked.wait(2 * PATIENCE)
        return original(generator)

    monkeypatch.setattr(SectorGenerator.rate, "func", rate)
    call = partial(fcs.cumulants, DOT, method="no-jump")
    with ThreadPoolExecutor(1) as pool:
        pool.submit(call)
        try:
            assert entered.wait(PATIENCE)
            assert succeeds_in_a_fork(lambda: np.isclose(call().mean, 1 / 12))
        finally:
            forked.set()


def test_a_preconditioner_shared_by_threads(method):
    a = qutip.destroy(15)
    model = 0.25j * (a.dag() - a), [a]
    shared = fcs.FCSSolver(*model, method=method).preconditioner
    x = np.random.default_rng(0).standard_normal(225)
    alone = shared @ x

    def apply():
        return max(abs(shared @ x - alone).max() for _ in range(40))

    def solve():
        return fcs.cumulants(*model, current=a, order=3, options={"preconditioner": shared}).values

    *changes, first, second = together(apply, apply, solve, solve)
    assert max(changes) <= 1e-6 * abs(alone).max()
    assert [*first, *second] == pytest.approx([0.25] * 6, rel=1e-8)


def test_a_dense_solve_does_not_lend_its_pivots(monkeypatch):
    """SciPy writes to them while it solves, so two threads must never be given the same array."""
    shared, given, solve = fcs.FCSSolver(DOT).preconditioner, [], la.lapack.dgetrs

    def dgetrs(factors, pivots, *args, **keywords):
        given.append(pivots)
        return solve(factors, pivots, *args, **keywords)

    monkeypatch.setattr(la.lapack, "dgetrs", dgetrs)
    shared @ np.ones(4)
    assert not np.shares_memory(*given)


@pytest.mark.parametrize("integrator", [None, *sorted(integrators())])
def test_finite_times_in_several_threads(integrator):
    t, options = np.linspace(0, 2, 5), {"method": integrator, "rtol": 1e-6}
    H = qutip.QobjEvo(qutip.sigmaz())

    def count(rate):
        c = rate**0.5 * d
        return fcs.transient_cumulants(H, FULL, t, [c], current=c, options=options).values

    rates = 0.5, 1.0, 2.0
    for rate, found in zip(rates, together(*(partial(count, r) for r in rates)), strict=True):
        p = -np.expm1(-rate * t)
        assert found == pytest.approx(np.column_stack([p, p * (1 - p)]), abs=1e-6)


def test_threads_share_one_time_dependent_operator():
    c = qutip.QobjEvo([d, lambda t: (1 + t) ** 0.5])

    def count(end):
        options = {"rtol": 1e-6}
        return fcs.transient_cumulants(0 * d, FULL, [0, end], [c], current=c, options=options)

    found = [result.values[1, 0] for result in together(partial(count, 1), partial(count, 2))]
    assert found == pytest.approx(-np.expm1([-1.5, -4]), rel=1e-6)


@pytest.mark.parametrize("dtype", ["csr", "dia"])
def test_threads_read_one_large_operator(dtype):
    """A failure may be a crash: QuTiP's `as_scipy` can free the operator twice."""
    for _ in range(300):
        a = qutip.destroy(200, dtype=dtype).copy()
        for operand in together(*[partial(read, a, "a")] * 3):
            assert np.array_equal(operand.entries.values, np.sqrt(np.arange(1, 200)))


def process_state():
    core, (_, keys, position, *_) = qutip.settings.core, np.random.get_state()  # noqa: NPY002
    settings = {key: core[key] for key in core.options}
    return settings, dict(core.options), list(warnings.filters), keys.tolist(), position


def blas_threads():
    return [library["num_threads"] for library in threadpool_info()]


@pytest.mark.parametrize("failure", [None, ZeroDivisionError, KeyboardInterrupt])
def test_a_finite_time_call_changes_nothing_that_others_see(failure):
    seen, calls, last = [], 0, np.inf

    def drive(t):
        nonlocal calls
        calls += 1
        if calls < 10 or calls % 100 == 0:
            seen.append(elsewhere(process_state))
        if calls == last:
            raise failure
        return float(t)

    run = partial(fcs.transient_cumulants, [qutip.sigmax(), drive], EMPTY, [0, 1], [d], current=d)
    with threadpool_limits(2, "blas"):
        before = process_state(), np.geterr(), blas_threads()
        run()
        if failure:
            calls, last = 0, calls - 20
            with pytest.raises(failure):
                run()
        assert (process_state(), np.geterr(), blas_threads()) == before
    assert len(seen) > 10
    assert all(state == before[0] for state in seen)


def test_calls_that_overlap_leave_nothing_changed(monkeypatch):
    """The first to start is the first to end, which undoes any plain saving and restoring."""
    first_in, second_in, first_out = threading.Event(), threading.Event(), threading.Event()
    pauses, solve = [(second_in, first_out), (first_in, second_in)], transient.transient_cumulants

    def paused(*args):
        arrived, awaited = pauses.pop()
        arrived.set()
        assert awaited.wait(PATIENCE)
        return solve(*args)

    monkeypatch.setattr(transient, "transient_cumulants", paused)
    options = {"method": "vern7"}
    run = partial(fcs.transient_cumulants, 0 * d, FULL, [0, 1], [d], current=d, options=options)
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        before = process_state(), blas_threads()
        first = pool.submit(run)
        first.add_done_callback(lambda _: first_out.set())
        assert first_in.wait(PATIENCE)
        for call in (pool.submit(run), first):
            assert call.result().values[1, 0] == pytest.approx(1 - np.exp(-1))
        assert (process_state(), blas_threads()) == before


@pytest.mark.parametrize("entering", [True, False])
def test_tiny_entries_survive_the_options_of_another_thread(entering):
    unit, coarse = 1e-16, qutip.CoreOptions(auto_tidyup_atol=1e-3, atol=1e-3, rtol=0.5)
    up, c = (qutip.Qobj(sp.csr_matrix(m)) for m in (unit * d.dag().full(), unit**0.5 * d.full()))
    enter, leave = coarse.__enter__, partial(coarse.__exit__, None, None, None)
    before, pending = process_state(), [enter if entering else leave]

    def H(t):
        while pending:
            elsewhere(pending.pop())
        return up + up.dag()

    if not entering:
        enter()
    try:
        found = fcs.transient_cumulants(H, EMPTY, [0, 3 / unit], [c], current=c)
        assert qutip.settings.core["atol"] == (1e-3 if entering else 1e-12)
        assert qutip.settings.core["auto_tidyup"]
    finally:
        leave()
    assert process_state() == before
    generator = np.zeros((5, 5), complex)
    generator[:4, :4], generator[4, 3] = qutip.liouvillian(qutip.sigmax(), [d]).full(), 1
    assert found.values[1, 0] == pytest.approx(la.expm(3 * generator)[4, 0].real, rel=1e-8)


def test_a_coarse_tolerance_of_the_user_merges_no_terms():
    c = [[d, lambda t: 0.25], [1.25 * d, lambda t: 0.6]]
    with qutip.CoreOptions(rtol=0.5):
        found = fcs.transient_cumulants(0 * d, FULL, [0, 1], [c], current=[(c, 1)])
    assert found.values[1, 0] == pytest.approx(1 - np.exp(-1), rel=1e-8)


def test_multigrid_hides_no_warning_of_another_thread(monkeypatch):
    pyamg = pytest.importorskip("pyamg")
    build = pyamg.smoothed_aggregation_solver

    def building(*args, **keywords):
        elsewhere(partial(warnings.warn, "from elsewhere"))
        return build(*args, **keywords)

    monkeypatch.setattr(pyamg, "smoothed_aggregation_solver", building)
    with pytest.warns(UserWarning, match="from elsewhere"):
        fcs.cumulants(fcs.gallery.resonance_fluorescence(), method="amg")


@pytest.mark.parametrize("integrator", sorted(integrators()))
def test_an_interrupt_stops_the_integrator(integrator):
    calls = []

    def derivative(t, y):
        calls.append(t)
        if len(calls) >= 30:
            raise KeyboardInterrupt
        return -1j * y

    options = {"method": integrator, "nsteps": 1000}
    path = integrate(options, derivative, np.ones(2, complex), np.array([0, 99.0]), 1e-6, 1e-8)
    with pytest.raises(KeyboardInterrupt):
        list(path)
    assert len(calls) == 30


@pytest.mark.parametrize("integrator", sorted(integrators()))
def test_a_failed_integration_raises_with_no_warning(integrator):
    options = {"method": integrator, "nsteps": 2}
    with pytest.raises(fcs.ConvergenceError, match="integration to t = 50"):
        fcs.transient_cumulants(qutip.sigmax(), EMPTY, [0, 50], [d], current=d, options=options)


def test_compiling_leaves_the_warning_filters_alone(monkeypatch, tmp_path):
    import numba

    from qutip_fcs._support.compilation.jit import kernel

    add = kernel()(lambda x, y: x + y)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    kernel()(lambda x: x)(1)  # numba's imports set filters of their own
    swaps, enter = [], warnings.catch_warnings.__enter__
    monkeypatch.setattr(warnings.catch_warnings, "__enter__", lambda s: swaps.append(s) or enter(s))
    assert add(1.0, 2.0) == 3.0
    assert swaps == []
    assert numba.core.errors.warnings is warnings


def test_ctrl_c_while_the_blas_limit_is_restored(monkeypatch):
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        kind = type(ThreadpoolController().select(user_api="blas").lib_controllers[0])
        own = kind.set_num_threads

        def interrupted(*_):
            monkeypatch.setattr(kind, "set_num_threads", own)
            raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt), limited_blas(1):
            monkeypatch.setattr(kind, "set_num_threads", interrupted)
        assert threadpool_info() == before
