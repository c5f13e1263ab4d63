"""Each method of propagation, on random driven models, against SciPy on the plain equations."""

import math
from itertools import pairwise

import numpy as np
import pytest
import qutip
import scipy.sparse as sp
from numpy.polynomial import chebyshev
from scipy.integrate import solve_ivp

from qutip_fcs._linalg.operators.operator import Matrix
from qutip_fcs._linalg.propagation.dynamics import Control, Detector, Dynamics, Term, Weight
from qutip_fcs._linalg.propagation.frame import frame_of
from qutip_fcs._linalg.propagation.propagate import Accuracy, cumulant_path, evolved, trace_path
from qutip_fcs._linalg.propagation.schedule import Schedule
from qutip_fcs._linalg.propagation.tilt import Fields, Series
from qutip_fcs._models.sector.layout import Layout

EDGES, TIMES = np.array([0, 0.7, 1.5, 2.0]), np.array([0.1, 0.1, 0.4, 0.7, 0.9, 1.1, 1.3, 1.9, 1.9])
ACCURACY = Accuracy(1e-11, 1e-13)
RADIUS, FIELDS = 0.1, np.array([0, 0.4j, -2.5j])
CIRCLE = RADIUS * np.exp(2j * np.pi * np.arange(16) / 16)


def ladder(seed, spacing, constant):
    """A driven ladder with weights that vary, and a homodyne signal on top of its jumps."""
    rng, levels = np.random.default_rng(seed), 4
    layout = Layout(levels, np.arange(levels), *np.triu_indices(levels, 1))

    def term(superoperator, *signals):
        images = [superoperator(qutip.Qobj(layout.unpack(x))).full() for x in np.eye(layout.size)]
        return Term(Matrix(sp.csr_array(np.array([*map(layout.pack, images)]).T)), signals)

    a = qutip.destroy(levels)
    series = rng.standard_normal((3, 2, 1 if constant else 4)) / 2
    terms = (
        term(qutip.liouvillian(spacing * a.dag() * a + 0.3 * (a.dag() * a) ** 2, [0.3 * a.dag()])),
        term(qutip.liouvillian(a + a.dag()), 0),
        term(qutip.lindblad_dissipator(0.7 * a), 1, 1),
    )
    detectors = (
        Detector((term(qutip.to_super(0.7 * a), 1, 1),), (Weight(1.5, (0,)),), 0.8),
        Detector((term(qutip.to_super(0.3 * a.dag())),), (Weight(-1.0),)),
        Detector((term(0.1 * (qutip.spre(a) + qutip.spost(a.dag()))),), (Weight(1.0),), 1.0, 1),
        Detector((term(0.05 * qutip.to_super(qutip.qeye(levels))),), (Weight(1.0),), 1.0, 2),
    )
    schedule = Schedule(EDGES, series, np.zeros((3, 2)))
    pairs = layout.first, layout.second
    dynamics = Dynamics(layout.size, levels, schedule, terms, detectors, pairs)
    return dynamics, layout.pack(qutip.rand_dm(levels, seed=seed).full())


def tilted_states(dynamics, state, fields):
    """Return the states [time, field, unknown]."""
    parts = [(term, None) for term in dynamics.terms]
    parts += [(term, detector) for detector in dynamics.detectors for term in detector.terms]
    matrices = np.array([term.operator.matrix().toarray() for term, _ in parts], complex)

    def change(t, y, piece):
        x = 2 * (t - EDGES[piece]) / (EDGES[piece + 1] - EDGES[piece]) - 1
        signals = chebyshev.chebval(x, dynamics.schedule.series[piece].T).tolist()
        factors = np.ones((len(parts), 1, len(fields)), complex)
        for row, (term, detector) in enumerate(parts):
            factors[row] *= math.prod(signals[k] for k in term.signals)
            if detector:
                _, ((scale, product),), strength, power = detector
                z = scale * math.prod(signals[k] for k in product) * fields
                factors[row] *= strength * (z**power if power else np.expm1(z))
        return (factors * (matrices @ y.reshape(len(state), -1))).sum(axis=0).ravel()

    y, found = np.outer(state, np.ones(len(fields), complex)).ravel(), {}
    stops = np.union1d(TIMES, EDGES[1:-1])
    found[stops[0]] = y
    for start, end in pairwise(stops):
        piece = EDGES.searchsorted(start, "right") - 1
        path = solve_ivp(change, (start, end), y, "DOP853", args=(piece,), rtol=1e-13, atol=1e-14)
        found[end] = y = path.y[:, -1]
    return np.array([found[t].reshape(len(state), -1).T for t in TIMES])


def by_scipy(derivative, y, times, rtol, atol):
    span = times[0], times[-1]
    return iter(solve_ivp(derivative, span, y, "DOP853", times[1:], rtol=rtol, atol=atol).y.T)


@pytest.fixture(
    scope="module", params=["explicit", "frame", "exponentials", "implicit", "external"]
)
def case(request):
    method = request.param
    dynamics, state = ladder(len(method), 100.0 * (method == "frame"), method == "exponentials")
    assert (frame_of(dynamics) is not None) == (method == "frame")
    control = Control(1e-8, integrator=by_scipy if method == "external" else None)
    with pytest.MonkeyPatch.context() as patch:
        if method in ("exponentials", "implicit"):
            explicit = "qutip_fcs._linalg.propagation.explicit.Explicit"
            patch.setattr(f"{explicit}.paces", lambda _, signals: np.full(len(signals), 1e9))
            patch.delattr(f"{explicit}.advance")
        yield dynamics, state, control, tilted_states(dynamics, state, np.append(FIELDS, CIRCLE))


@pytest.mark.parametrize("order", [2, 3])
def test_cumulants(case, order):
    dynamics, state, control, tilted = case
    series = Series(dynamics, order)
    traces = tilted[:, len(FIELDS) :, : dynamics.populations].sum(axis=-1)
    taylor = np.fft.fft(np.log(traces)).real[:, 1 : order + 1] / 16
    expected = taylor * [math.factorial(k) / RADIUS**k for k in range(1, order + 1)]
    start = np.vstack([state, np.zeros((order - 1, len(state)))])
    found = cumulant_path(series, start, TIMES, ACCURACY, control)
    assert found.values * series.unit ** np.arange(1, order + 1) == pytest.approx(
        expected, abs=1e-8
    )
    half = cumulant_path(series, start, TIMES[:5], ACCURACY, control)
    rest = cumulant_path(series, half.states, TIMES[4:], ACCURACY, control)
    assert half.values[-1] + rest.values == pytest.approx(found.values[4:], rel=1e-8, abs=1e-9)


def test_fields_and_plain_evolution(case):
    dynamics, state, control, tilted = case
    expected = tilted[:, : len(FIELDS)]
    found = trace_path(Fields(dynamics, FIELDS[:, None]), state, TIMES, ACCURACY, control)
    assert found == pytest.approx(expected[..., : dynamics.populations].sum(axis=-1), abs=1e-9)
    ends = evolved(dynamics, np.outer([1, -2, 3], state), TIMES[0], TIMES[-1], ACCURACY, control)
    assert ends == pytest.approx(np.outer([1, -2, 3], expected[-1, 0].real), abs=1e-9)


def test_a_seed_changes_the_result_by_about_the_rounding(case):
    dynamics, state, control, _ = case
    fields = Fields(dynamics, np.array([[0.4j]]))
    plain = trace_path(fields, state, TIMES, ACCURACY, control)
    changed = trace_path(fields, state, TIMES, ACCURACY._replace(seed=1, exaggeration=1e8), control)
    assert 1e-10 < abs(changed - plain).max() < 1e-5
