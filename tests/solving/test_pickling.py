"""A solver can be pickled and copied, and a stored one opens in every later release."""

import copy
import multiprocessing
import pickle
import pickletools
from concurrent.futures import ProcessPoolExecutor
from operator import methodcaller
from pathlib import Path

import numpy as np
import pytest
import qutip
import scipy.sparse as sp
from qutip.solver.heom import HEOMSolver, LorentzianPadeBath

import qutip_fcs as fcs

d = qutip.destroy(2)
OUT, IN = 0.1**0.5 * d, 0.5**0.5 * d.dag()
H, DOT = d.dag() * d, [1 / 12, 13 / 216]
W, EXIT = np.array([[-0.5, 0.1], [0.5, -0.1]]), np.array([[0, 0.1], [0, 0]])
# Written once, by `pickle.dumps(examples(), 4)`. Never write it again: add another file.
STORED = Path(__file__).parents[1] / "data" / "solvers-v1.pickle"


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def examples():
    """Return a solver of every kind for the same quantum dot, by name."""
    idle = qutip.qeye(2)
    spectator = [OUT & idle, IN & idle]
    mode = qutip.enr_destroy([2, 2], 1)[0]
    restricted = [0.1**0.5 * mode, 0.5**0.5 * mode.dag()]
    currents = {
        "out": qutip.sprepost(OUT, OUT.dag()),
        "half": fcs.Current(OUT, weights=2.0, efficiency=0.5),
        "signal": fcs.Current.homodyne(OUT, phase=0.3),
    }
    options = {"rtol": 1e-10, "guess": qutip.qeye(2), "progress_bar": False}
    return {
        "problem": fcs.FCSSolver(
            fcs.Problem(H, [OUT, IN], current=OUT, rhoss=qutip.qdiags([1 / 6, 5 / 6], 0)),
            method="ilu",
            options=options,
        ),
        "liouvillian": fcs.FCSSolver(
            fcs.Problem(qutip.liouvillian(H, [OUT, IN]), current=currents)
        ),
        "arrays": fcs.FCSSolver(fcs.Problem(H.full(), [OUT.full(), IN.full()], current=OUT.full())),
        "rho0": fcs.FCSSolver(
            fcs.Problem(H & idle, spectator, current=spectator[0]), rho0=qutip.basis([2, 2], [0, 1])
        ),
        "enr": fcs.FCSSolver(
            fcs.Problem(0 * mode, restricted, current=restricted[0]),
            rho0=qutip.enr_fock([2, 2], 1, [0, 0]),
        ),
        "rates": fcs.FCSSolver.from_rates(sp.block_diag([W, 3 * W]), rho0=[1, 0, 0, 0]),
    }


def check_examples(solvers):
    for name in ("problem", "arrays", "rho0", "enr"):
        assert solvers[name].cumulants().values == pytest.approx(DOT), name
    assert solvers["problem"].stats["method"] == "ilu"
    assert solvers["rho0"].rhoss == qutip.qdiags([1 / 6, 5 / 6], 0) & qutip.fock_dm(2, 1)
    mode = qutip.enr_destroy([2, 2], 1)[0]
    assert (mode.dag() * mode * solvers["enr"].rhoss).tr() == pytest.approx(5 / 6)
    found = solvers["liouvillian"].cumulants()
    assert found["out"].values == pytest.approx(DOT)
    assert found["half"].values == pytest.approx([DOT[0], DOT[1] + DOT[0]])
    # The coherence rotates at frequency 1 and decays at rate 0.3.
    assert found["signal"].values == pytest.approx([0, 1 + 4 * DOT[0] * 0.3 / 1.09])
    assert solvers["rates"].cumulants(sp.block_diag([EXIT, 0 * W])).values == pytest.approx(DOT)


@pytest.mark.parametrize("how", ["pickle", "deepcopy", "copy", "cloudpickle"])
def test_every_kind_of_solver_is_copied(how):
    if how == "cloudpickle":
        dumps = pytest.importorskip("cloudpickle").dumps
        copied = {name: pickle.loads(dumps(solver)) for name, solver in examples().items()}
    else:
        duplicate = pickled if how == "pickle" else getattr(copy, how)
        copied = {name: duplicate(duplicate(solver)) for name, solver in examples().items()}
    check_examples(copied)


def test_the_first_stored_format_opens():
    check_examples(pickle.loads(STORED.read_bytes()))


def test_a_pickle_names_no_private_module():
    words = {str(word) for _, word, _ in pickletools.genops(pickle.dumps(examples()))}
    assert {word for word in words if word.startswith("qutip_fcs")} == {"qutip_fcs"}


def test_a_later_format_is_refused():
    restore, (stored, *rest), _ = fcs.FCSSolver.from_rates(W).__reduce__()
    with pytest.raises(fcs.ModelError, match="Upgrade"):
        restore({**stored, "version": stored["version"] + 1}, *rest)


def test_each_back_end_and_its_preconditioner(method, capsys):
    a = qutip.destroy(18)
    model = fcs.Problem(0.25j * (a.dag() - a), [a], current=a)
    solver = fcs.FCSSolver(model, method=method, options={"progress_bar": "text"})
    shown = bool(capsys.readouterr().out)
    twin = pickled(solver)
    assert twin.cumulants().values == pytest.approx([0.25, 0.25], rel=1e-8)
    assert twin.stats["method"] == solver.stats["method"]
    assert bool(capsys.readouterr().out) == shown
    reused = fcs.cumulants(model, options={"preconditioner": pickled(solver.preconditioner)})
    assert reused.values == pytest.approx([0.25, 0.25], rel=1e-8)
    assert reused.stats["factorizations"] == 0


def test_a_given_preconditioner_is_left_behind_with_its_step_limit():
    model = fcs.gallery.ising_chain(3)
    exact = fcs.FCSSolver(model, method="direct")
    options = {"preconditioner": lambda x: exact.preconditioner @ x, "maxiter": 2}
    twin = pickled(fcs.FCSSolver(model, method="no-jump", options=options))
    assert twin.cumulants().values == pytest.approx(exact.cumulants().values, rel=1e-8)


def test_later_changes_to_the_arguments_do_not_leak_in():
    arrays = h, out, into, start = H.full(), OUT.full(), IN.full(), np.eye(2)
    current, options = fcs.Current(out), {"rtol": 1e-9}
    solver = fcs.FCSSolver(
        fcs.Problem(h, [out, into], current=current), rho0=start, options=options
    )
    for array in (*arrays, current.weights):
        array[:] = 7
    options["rtol"] = -1
    for one in (solver, pickled(solver)):
        assert one.cumulants().values == pytest.approx(DOT)


def test_tiny_entries_survive_any_settings():
    c_ops = [qutip.Qobj(1e-15 * c.full()) for c in (OUT, IN)]
    solver = fcs.FCSSolver(fcs.Problem(0 * H, c_ops, current=c_ops[0]))
    with qutip.CoreOptions(auto_tidyup_atol=1e-3):
        assert 1e30 * pickled(solver).cumulants().values == pytest.approx(DOT)


class Labelled(fcs.FCSSolver):
    pass


def test_a_subclass_keeps_its_attributes():
    solver = Labelled.from_rates(W)
    solver.label = "dot"
    twin = pickled(solver)
    assert (type(twin), twin.label) == (Labelled, "dot")
    assert twin.cumulants(EXIT).values == pytest.approx(DOT)


def test_in_a_process_pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        solver = pool.submit(fcs.FCSSolver, H, [OUT, IN]).result()
        found = pool.submit(methodcaller("cumulants", OUT), solver).result()
        with pytest.raises(fcs.ModelError, match="`order`"):
            pool.submit(solver.cumulants, OUT, order=0).result()
    assert found.values == pytest.approx(DOT)


def test_errors_and_warnings_pickle():
    members = [getattr(fcs, name) for name in fcs.__all__]
    kinds = [m for m in members if isinstance(m, type) and issubclass(m, Exception)]
    assert fcs.ResourceError in kinds
    for kind in kinds:
        twin = pickled(kind("the cause"))
        assert (type(twin), str(twin)) == (kind, "the cause")


def later_examples():
    """Return the kinds of solver of the second format, and a problem that names a process."""
    leads = [LorentzianPadeBath(d, 1, 5, mu, 0.5, 3, tag=mu) for mu in (1, -1)]
    level = fcs.Problem(HEOMSolver(0.3 * H, leads, 2), current=fcs.Current.particles(1))
    atoms = fcs.Problem(
        qutip.piqs.Dicke(10, emission=1, pumping=3), current={"out": fcs.Current.piqs("emission")}
    )
    bloch = np.array([[0, 0, 0], [0, -0.5, -1], [-1, 1, -1]])
    return {
        "hierarchy": fcs.FCSSolver(level),
        "dicke": fcs.FCSSolver(atoms),
        "generator": fcs.FCSSolver.from_generator(bloch, [1, 0, 0]),
        "problem": atoms,
    }


@pytest.mark.parametrize("source", ["stored", "new"])
def test_the_second_format(source):
    # The sample was written by `pickle.dumps(later_examples(), 4)`.
    data = STORED.with_name("solvers-v2.pickle").read_bytes()
    found = pickle.loads(data) if source == "stored" else pickled(later_examples())
    # The Landauer integral of this level.
    assert found["hierarchy"].cumulants(order=1).mean == pytest.approx(0.208, rel=2e-3)
    assert found["dicke"].cumulants()["out"].values == pytest.approx([7.5, 4.6875])
    assert fcs.cumulants(found["problem"])["out"].values == pytest.approx([7.5, 4.6875])
    assert found["generator"].rhoss == pytest.approx([1, 2 / 3, -1 / 3])
