"""A hierarchy in the common calls: what it counts, what it refuses, and what it keeps."""

import json
import pickle
import pickletools
import warnings

import numpy as np
import pytest
import qutip
from hierarchy_references import Exponential, FreeFermions, Lorentzian, Markovian, Tilted
from qutip.solver import heom

import qutip_fcs as fcs
from qutip_fcs import Current
from qutip_fcs._models.hierarchy.neighbours import Neighbours
from qutip_fcs._models.system import read_model
from qutip_fcs._studies.checkpoints.fingerprint import model_hash, model_identity

sx, sz, sm = qutip.sigmax(), qutip.sigmaz(), qutip.sigmam()
LEADS = {"L": Lorentzian(0, 0.3, 4.0, 1.0, 2.0), "R": Lorentzian(0, 0.2, 3.0, -0.5, 1.5)}
LEVEL = FreeFermions(0.3, LEADS)
left, heat = Current.particles("L"), Current.heat("L")
pytestmark = pytest.mark.filterwarnings("ignore::qutip_fcs.TruncationWarning")


@pytest.fixture
def unchecked(monkeypatch):
    """Solve no neighbours, where a test is about the values alone."""
    monkeypatch.setattr(Neighbours, "_attempt", lambda *_: None)
    monkeypatch.setattr(Neighbours, "reference", None)


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [f"{w.category.__name__}: {w.message}" for w in caught]


def qubit(depth, c_ops=(), fast=None):
    """A qubit between two baths with terminators, or with `fast` exponents in their place."""
    L, baths = qutip.liouvillian(0.5 * sz, list(c_ops)), []
    for T, tag in ((2.0, "hot"), (1.0, "cold")):
        Q, environment = 0.8 * sx + 0.6 * sz, qutip.DrudeLorentzEnvironment(T, 0.02, 2.0, tag=tag)
        expansion, delta = environment.approximate("matsubara", 0, compute_delta=True)
        baths.append((expansion, Q))
        if fast:
            baths.append(heom.BosonicBath(Q, [delta * fast], [fast], [], [], tag=tag))
        else:
            L += qutip.system_terminator(Q, delta)
    return heom.HEOMSolver(L, baths, depth)


@pytest.mark.usefixtures("unchecked")
def test_energy_of_leads_whose_correlations_have_a_step_and_a_kink():
    leads = {
        "L": Exponential(0, 0.5 + 0.1j, 0.2 - 0.03j, 2 + 0.4j),
        "R": Exponential(1, 0.1 - 0.04j, 0.4 + 0.15j, 1.5 - 0.7j),
        "M": Markovian(1, 0.1, 0.5),
    }
    model = FreeFermions([[0.3, 0.6], [0.6, -0.2]], leads)
    currents = [
        [("particles", "L", 1)],
        [("energy", "L", 1)],
        [("energy", "R", 2), ("particles", "R", -0.7), ("energy", "L", 0.5)],
        [("particles", "M", 1), ("particles", "L", 3)],
    ]
    solver, counted = fcs.FCSSolver(model.solver(4)), list(map(model.current, currents))
    exact = [[model.cumulant(a, b) for b in currents] for a in currents]
    assert solver.covariance(counted) == pytest.approx(np.array(exact), rel=1e-9)
    assert solver.cumulants(counted[2], 1).mean == pytest.approx(model.cumulant(currents[2]))
    spectra = solver.cross_spectrum(counted[::3], [-0.5, 2.0])
    exact = [model.spectrum(currents[0], currents[3], w) for w in (-0.5, 2.0)]
    assert spectra[0, 1] == pytest.approx(exact, rel=1e-8)


@pytest.mark.usefixtures("unchecked")
def test_a_terminator_and_a_jump_correlate_as_a_fast_exponent_does():
    c = 0.3 * sm
    for first in (Current(c, efficiency=0.7), Current.homodyne(c, 0.3, 0.7)):
        pair = [first, Current.heat("hot")]
        white, fast = (fcs.FCSSolver(qubit(3, [c], rate)) for rate in (None, 1e4))
        assert white.covariance(pair)[0] == pytest.approx(fast.covariance(pair)[0], rel=1e-4)


@pytest.mark.usefixtures("unchecked")
def test_energy_is_conserved_among_leads_and_a_bath_with_a_terminator():
    d, phonons = LEVEL.modes[0], qutip.DrudeLorentzEnvironment(1.0, 0.05, 2.0, tag="phonons")
    Q, (expansion, delta) = d.dag() * d, phonons.approximate("pade", 0, compute_delta=True)
    leads = [heom.LorentzianPadeBath(d, *lead[1:], 1, tag=tag) for tag, lead in LEADS.items()]
    L = qutip.liouvillian(0.3 * Q) + qutip.system_terminator(Q, delta)
    solver = fcs.FCSSolver(heom.HEOMSolver(L, [*leads, (expansion, Q)], 4))
    energies = [Current.energy(tag) for tag in ("L", "R", "phonons")]
    with_particles = solver.covariance([left, *energies])[0, 1:]
    # What is left is the cost of the depth, and falls with it.
    assert abs(with_particles.sum()) < 1e-4 * abs(with_particles).min()


@pytest.mark.usefixtures("unchecked")
def test_jumps_are_counted_on_every_tier():
    c = 0.3 * sm
    hierarchy = qubit(2, [c])
    solver, exact = fcs.FCSSolver(hierarchy), Tilted(hierarchy.rhs(0), 2)
    c1, c2, c3 = (exact.cumulant(*[[(c, 1)]] * n) for n in (1, 2, 3))
    assert solver.cumulants(c, 3).values == pytest.approx([c1, c2, c3])
    half = solver.cumulants(Current(c, efficiency=0.5), kind="factorial")
    assert half.values == pytest.approx([c1 / 2, (c2 - c1) / 4])
    assert solver.spectrum(Current.homodyne(c, 0.4), [0.9]) == pytest.approx(
        [exact.spectrum((c, 0.4), (c, 0.4), 0.9).real]
    )
    # The terminators are in the Liouvillian, but they are the baths'.
    for foreign in (sm, 1e-3 * (0.8 * sx + 0.6 * sz)):
        with pytest.raises(fcs.ModelError, match="more than the model contains"):
            solver.cumulants(foreign)


def test_a_dict_shares_its_neighbours_and_each_current_keeps_its_own_error(monkeypatch):
    hierarchy, solved, attempt = LEVEL.solver(1, 1), [], Neighbours._attempt
    monkeypatch.setattr(Neighbours, "_attempt", lambda *a: solved.append(1) or attempt(*a))
    alone, count = fcs.heom_cumulants(hierarchy, bath="L"), len(solved)
    both = fcs.cumulants(fcs.Problem(hierarchy, current={"heat": heat, "charge": left}))
    assert len(solved) == 2 * count
    assert both["charge"].values == pytest.approx(alone.values)
    assert both["charge"].error == pytest.approx(alone.error, rel=1e-4)
    assert json.loads(json.dumps(both["heat"].stats))["depth error"][1] > 0


@pytest.mark.parametrize(
    ("ask", "named"),
    [
        (lambda solver: solver.cumulants({"q": heat}), "of 'q'"),
        (lambda solver: solver.covariance([left, heat]), "the covariance ["),
        (lambda solver: solver.joint_cumulant([left, heat], (3, 0)), "order (3, 0)"),
        (lambda solver: solver.spectrum(left, [0.5]), "S(0.5)"),
        (lambda solver: solver.rhoss, "rhoss["),
    ],
)
def test_every_statistic_warns_of_a_shallow_hierarchy(ask, named):
    strong = {tag: lead._replace(gamma=10 * lead.gamma) for tag, lead in LEADS.items()}
    solver = fcs.FCSSolver(FreeFermions(2.0, strong).solver(1, 1))
    assert any("too shallow" in text and named in text for text in warnings_of(lambda: ask(solver)))


def test_a_conserved_sum_of_currents_is_not_taken_for_negative_noise():
    baths = [
        (qutip.DrudeLorentzEnvironment(T, 0.02, 2.0).approximate("pade", 2, tag=T), sx)
        for T in (2, 1)
    ]
    solver = fcs.FCSSolver(heom.HEOMSolver(0.5 * sz, baths, 3))
    assert np.linalg.eigvalsh(solver.covariance([Current.heat(2), Current.heat(1)]))[0] < 0


@pytest.mark.usefixtures("unchecked")
def test_a_fermionic_jump_needs_its_parity():
    model = FreeFermions([[0.3, 0.6], [0.6, -0.2]], {})
    first, second = model.modes

    def solved(H, Q, c, current):
        lead = heom.LorentzianPadeBath(Q, 0.5, 4.0, 1.0, 2.0, 1, tag="L")
        hierarchy = heom.HEOMSolver(qutip.liouvillian(H, [c]), lead, 1)
        caught = warnings_of(lambda: fcs.cumulants(hierarchy, current=current, order=1))
        return " ".join(text for text in caught if "ModelWarning" in text)

    H, n = first.dag() * second + second.dag() * first, second.dag() * second
    parity = (1j * np.pi * (first.dag() * first + n)).expm()
    assert "`c * P`" in solved(H, first, second, left)
    assert "`c * P`" in solved(H, first, first, left)
    assert not solved(H, first, second * parity, second * parity)
    assert not solved(H, second, n, Current.homodyne(n))
    d = qutip.destroy(2)
    assert not solved(0 * d, d, d, d)
    with pytest.raises(fcs.ModelError, match="parity"):
        solved(0 * d, d, d, Current.homodyne(d))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.drazin(sz), "auxiliary operators"),
        (lambda s: s.preconditioner, "Use `sweep`"),
        (lambda s: s.correlation(left, [0]), "Use `spectrum`"),
        (lambda s: s.g2(left, [0]), "Use `spectrum`"),
        (lambda s: s.waiting_times(left), "Use `spectrum`"),
        (lambda s: s.scgf(left, [0]), "Use `cumulants`"),
        (lambda s: s.rate_function(left, [0]), "Use `cumulants`"),
        (lambda s: s.spectrum(heat, [1]), "`covariance` gives"),
        (lambda s: s.cumulants(heat, 3), "1 or 2"),
        (lambda s: s.joint_cumulant([left, heat], (2, 1)), "1 or 2"),
        (lambda s: s.cumulants(heat, kind="factorial"), "no unit"),
        (lambda s: s.cumulants(Current(left, efficiency=0.5)), "`efficiency` must be 1"),
        (lambda s: s.cumulants(Current.energy("X")), r"the tags are \['L', 'R'\]"),
        (lambda s: s.cumulants(sm), "no Lindblad terms"),
        (lambda s: s.covariance([left, Current.piqs("emission")]), "needs `system`"),
        (lambda _: fcs.cumulants(qubit(1), current=Current.particles("hot")), "is bosonic"),
        (lambda _: fcs.steadystate(LEVEL.solver(1, 1), rho0=sm.dag() * sm), "`rho0` must be left"),
        (lambda _: fcs.FCSSolver(LEVEL.solver(1, 1), options={"preconditioner": abs}), "`sweep`"),
    ],
)
def test_refusals(ask, message):
    with pytest.raises(fcs.ModelError, match=message):
        ask(fcs.FCSSolver(LEVEL.solver(1, 1)))


def test_a_future_statistic_is_refused():
    with pytest.raises(fcs.ModelError, match="`bispectrum` is not available"):
        read_model(LEVEL.solver(1, 1), None).require("bispectrum")


def test_heat_needs_a_chemical_potential_that_the_exponents_reveal():
    model = FreeFermions(0.3, {"L": Exponential(0, 0.5, 0.2, 2 + 0.4j)})
    with pytest.raises(fcs.ModelError, match="Give it yourself"):
        fcs.cumulants(model.solver(1), current=heat)


@pytest.mark.usefixtures("unchecked")
def test_a_pickle_holds_a_copy_in_plain_types():
    c = 0.3 * sm
    hierarchy = qubit(2, [c])
    solver = fcs.FCSSolver(fcs.Problem(hierarchy, current=[Current.heat("hot"), (c, -1)]))
    expected = solver.cumulants().values
    for exponent in hierarchy.ados.exponents:
        exponent.vk *= 2
    data = pickle.dumps(solver)
    texts = [text for _, text, _ in pickletools.genops(data) if isinstance(text, str)]
    assert [text for text in texts if text.startswith("qutip")] == ["qutip_fcs"]
    assert pickle.loads(data).cumulants().values == pytest.approx(expected, rel=1e-12)


def test_a_fingerprint_tells_hierarchies_and_currents_apart():
    def fingerprint(hierarchy, current):
        model = read_model(hierarchy, None)
        return model_hash(model_identity(model, model.read_current(current), None), model.space)

    hotter = FreeFermions(0.3, LEADS | {"R": LEADS["R"]._replace(T=1.6)})
    others = LEVEL.solver(2, 1), LEVEL.solver(1, 2), hotter.solver(1, 1)
    currents = left, heat, Current.energy("L"), Current.particles("R"), Current(left, 2.0)
    found = [fingerprint(LEVEL.solver(1, 1), current) for current in currents]
    found += [fingerprint(other, left) for other in others]
    assert len(set(found)) == len(found)
    assert fingerprint(LEVEL.solver(1, 1), left) == found[0]


@pytest.mark.usefixtures("unchecked")
def test_a_sweep_reuses_a_factorisation_only_on_the_same_hierarchy():
    def build(point):
        level, *size = point
        return fcs.Problem(FreeFermions(level, LEADS).solver(*size), current=left)

    points = [(0.3, 3, 2), (0.301, 3, 2), (0.301, 2, 3), (0.301, 2, 2)]
    found = fcs.sweep(build, points, method="ilu", progress_bar=False)
    for point, values in zip(points, found.cumulants, strict=True):
        assert values == pytest.approx(fcs.cumulants(build(point)).values)
    assert found.stats["factorizations"] == 3
