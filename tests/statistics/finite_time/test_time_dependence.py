"""Finite-time and periodic counting."""

import numpy as np
import pytest
import qutip
import scipy.linalg as la
from scipy import stats

import qutip_fcs as fcs
from qutip_fcs import Current, ModelError, gallery
from qutip_fcs._inputs.coefficients.interpolation import grid_of

d = qutip.destroy(2)
OUT, IN = 0.1**0.5 * d, 0.5**0.5 * d.dag()
EMPTY = qutip.basis(2, 0)
DOT = [1 / 12, 13 / 216, 0.033179012345679]


def test_binomial_decay_of_a_fock_state():
    a, t = qutip.destroy(7), np.array([0, 0.1, 1, 1, 4.0])
    model, p = (a.dag() * a, qutip.basis(7, 6), t, [a]), -np.expm1(-t)
    q = p * (1 - p)
    expected = 6 * np.column_stack([p, q, q * (1 - 2 * p), q * (1 - 6 * q)])
    result = fcs.transient_cumulants(*model, current=a, order=4)
    assert (abs(result.values - expected) <= 10 * result.error).all()
    assert result.error.max() < 1e-7
    found = fcs.distribution(*model, current=Current(a, efficiency=0.5))
    assert found.counts[:3].tolist() == [0, 1, 2]
    binomial = stats.binom.pmf(found.counts, 6, p[:, None] / 2)
    assert found.probabilities == pytest.approx(binomial, abs=1e-9)


def test_poisson_counts_from_a_coherent_cavity():
    a, t = qutip.destroy(17), np.array([0, 3.0, 60.0])
    model = 0.5j * (a.dag() - a), qutip.coherent(17, 1.0, method="analytic"), t, [a]
    found = fcs.distribution(*model, current=a)
    assert found.probabilities == pytest.approx(
        stats.poisson.pmf(found.counts, t[:, None]), abs=1e-8
    )
    assert found.plot([3, 60])[1].get_legend().get_texts()[1].get_text() == "$t$ = 60"


def test_cumulants_stay_accurate_when_the_mean_dwarfs_the_spread():
    t = [0, 1e3, 1e9]
    values = fcs.transient_cumulants(d.dag() * d, EMPTY, t, [OUT, IN], current=OUT, order=10).values
    slopes = (values[2] - values[1]) / (t[2] - t[1])
    assert slopes[[0, 1, 2, 9]] == pytest.approx([*DOT, 0.23481859095854], rel=1e-8)


@pytest.mark.parametrize("unit", [1e-20, 1e12])
def test_any_units(unit):
    c_ops = [qutip.Qobj(unit**0.5 * c.full()) for c in (OUT, IN)]
    t = np.array([0, 100, 200]) / unit
    values = fcs.transient_cumulants(0 * d, EMPTY, t, c_ops, current=c_ops[0]).values
    assert (values[2] - values[1]) / 100 == pytest.approx(DOT[:2])
    assert qutip.settings.core["auto_tidyup"]


def test_a_tiny_count():
    c = 1e-7 * d
    values = fcs.transient_cumulants(0 * d, qutip.basis(2, 1), [0, 30], [c, d], current=c).values
    assert values[1] == pytest.approx([1e-14, 1e-14], rel=1e-8, abs=0)


def gaussian(t, centre, width):
    return np.pi / 2 * np.exp(-0.5 * ((t - centre) / width) ** 2) / (width * np.sqrt(2 * np.pi))


@pytest.mark.parametrize("form", ["function", "square", "array", "operator"])
def test_a_short_pi_pulse_emits_one_photon(form):
    args, x = {"centre": 37.31, "width": 2e-3}, qutip.sigmax()
    grid = np.concatenate([[0], np.linspace(37.29, 37.33, 400), [80]])
    H = {
        "function": [[x, gaussian]],
        "square": [x, lambda t: np.pi / 2 / 0.005 * (37.31 < t < 37.315)],
        "array": qutip.QobjEvo([x, gaussian(grid, **args)], tlist=grid, order=1),
        "operator": lambda t, centre, width: x * gaussian(t, centre, width),
    }[form]
    found = fcs.distribution(H, EMPTY, [0, 80], [d], current=d, args=args, options={"rtol": 1e-6})
    # A photon that leaves during the pulse can be followed by a second; else there is just one.
    assert found.probabilities[1, 1] == pytest.approx(1, abs=2e-3)
    assert 1e-4 < found.probabilities[1, 2] < 2e-3


@pytest.mark.parametrize("width", np.logspace(-4, -1.5, 6))
def test_the_mean_after_a_gaussian_pulse_of_any_width(width):
    H, args = [[qutip.sigmax(), gaussian]], {"centre": 3.0, "width": width}
    found = fcs.transient_cumulants(H, EMPTY, [0, 30], [d], current=d, args=args)
    t, tight = 3 + width * np.linspace(-8, 8, 801), {"atol": 1e-13, "rtol": 1e-11}
    p = qutip.mesolve(H, EMPTY, t, [d], e_ops=[d.dag() * d], args=args, options=tight).expect[0]
    expected = (p[1:] + p[:-1]) @ np.diff(t) / 2 + p[-1]
    assert found.values[1, 0] == pytest.approx(expected, rel=1e-7)


def test_a_cavity_in_the_lab_frame_emits_poisson_light():
    a, w = qutip.destroy(14), 2 * np.pi
    H = [
        w * a.dag() * a,
        [0.3 * a, lambda t: np.exp(1j * w * t)],
        [0.3 * a.dag(), lambda t: np.exp(-1j * w * t)],
    ]
    assert fcs.floquet_cumulants(H, 1.0, [a], current=a).values == pytest.approx(
        [0.36, 0.36], rel=1e-8
    )
    found = fcs.distribution(H, qutip.coherent(14, -0.6j), [0, 2.3], [a], current=a)
    assert found.probabilities[1] == pytest.approx(stats.poisson.pmf(found.counts, 0.828), abs=1e-8)


def test_two_photon_probability_of_a_square_pulse():
    # To first order in its length T, a π pulse gives two photons with probability γT/8.
    H = [qutip.sigmax(), lambda t: np.pi / 2 / 0.01 * (t < 0.01)]
    found = fcs.distribution(H, EMPTY, [0, 30], [d], current=d)
    assert found.probabilities[1, 2] == pytest.approx(0.01 / 8, rel=0.01)


SQUARE = 7.3, 7.3 + np.pi / 1000


def square(t):
    return 500.0 * (SQUARE[0] < t < SQUARE[1])


def mean_count(pieces):
    """Photons from an atom under constant drives (amplitude, duration), by matrix exponentials."""
    state = np.array([1, 0, 0, 0, 0], complex)
    for amplitude, duration in pieces:
        generator = np.zeros((5, 5), complex)
        generator[:4, :4] = qutip.liouvillian(amplitude * qutip.sigmax(), [d]).full()
        generator[4, 3] = 1
        state = la.expm(generator * duration) @ state
    return state[4].real


@pytest.mark.parametrize("form", ["function", "steps", "operator", "unseen"])
def test_a_late_square_pulse(form, monkeypatch):
    H, tlist = [qutip.sigmax(), square], [0, 7.301, 20]
    if form == "steps":
        H = qutip.QobjEvo([H[0], np.array([0, 500.0, 0, 0])], tlist=[0, *SQUARE, 20], order=0)
    elif form == "operator":
        H = qutip.QobjEvo(lambda t: square(t) * qutip.sigmax())
    elif form == "unseen":
        monkeypatch.setattr("qutip_fcs._inputs.coefficients.fit.are_steep", lambda x, _: x < 0)
    result = fcs.transient_cumulants(H, EMPTY, tlist, [d], current=d)
    expected = mean_count([(500, SQUARE[1] - SQUARE[0]), (0, 20 - SQUARE[1])])
    assert result.values[-1, 0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_a_drive_in_any_units(unit):
    H = [qutip.Qobj(unit * qutip.sigmax().full()), lambda t: 1.0 + (unit * t > 1)]
    c = qutip.Qobj(unit**0.5 * d.full())
    result = fcs.transient_cumulants(H, EMPTY, [0, 3 / unit], [c], current=c)
    assert result.values[-1, 0] == pytest.approx(mean_count([(1, 1), (2, 2)]), rel=1e-9)


def test_a_detector_that_is_open_for_a_short_window():
    window, p = [d, lambda t: float(1 < t < 1.001)], np.exp(-1) - np.exp(-1.001)
    result = fcs.transient_cumulants(0 * d, qutip.basis(2, 1), [0, 5], [d], current=window)
    assert result.values[-1] == pytest.approx([p, p * (1 - p)], rel=1e-8)


def test_a_dissipator_among_the_collapse_operators():
    c_ops = [qutip.lindblad_dissipator(d)]
    result = fcs.transient_cumulants(qutip.sigmax(), EMPTY, [0, 3], c_ops, current=d)
    assert result.values[-1, 0] == pytest.approx(mean_count([(1, 3)]), rel=1e-9)


def test_a_dark_state_counts_nothing():
    turn = qutip.rand_unitary([2, 2], seed=1)
    c = turn * ((d & qutip.qeye(2)) + (qutip.qeye(2) & d)) * turn.dag()
    singlet = turn * qutip.singlet_state()
    finite = fcs.transient_cumulants(c + c.dag(), singlet, [0, 5], [c], current=c)
    H = [qutip.sigmaz(), lambda t: 2 * np.cos(t)]
    periodic = fcs.floquet_cumulants(H, 2 * np.pi, [d], current=d)
    for result in (finite, periodic):
        assert (abs(result.values) <= result.error).all()
        assert result.error.max() < 1e-12


def test_the_grid_of_an_interpolated_coefficient_can_be_read():
    grid = np.array([0, 0.5, 2.0])
    assert grid_of(qutip.coefficient(grid**2, tlist=grid, order=1)).tolist() == grid.tolist()


def test_net_heat_against_trajectories():
    H = [qutip.sigmaz(), [qutip.sigmax(), lambda t: np.cos(2 * t)]]
    c_ops = [[d, lambda t: 1 + 0.5 * np.sin(t)], 0.7 * d.dag()]
    found = fcs.distribution(H, EMPTY, [0, 5], c_ops, current=[(c_ops[0], -0.3), (c_ops[1], 0.3)])
    options = {"progress_bar": False}
    runs = qutip.mcsolve(H, EMPTY, [0, 5], c_ops, ntraj=1500, seeds=4, options=options)
    heat = np.array([0.3 * (2 * sum(which) - len(which)) for which in runs.col_which])
    histogram, p = np.isclose(heat[:, None], found.counts).mean(axis=0), found.probabilities[1]
    assert found.counts[0] < 0 < found.counts[-1]
    assert (abs(histogram - p) <= 4 * np.sqrt(p * (1 - p) / 1500) + 1e-3).all()


def test_a_rare_far_burst_widens_the_range():
    # With probability 1e-5 the emitter starts in a state that shines at rate 40.
    c = 40**0.5 * d.dag() * d
    found = fcs.distribution(0 * d, qutip.qdiags([1 - 1e-5, 1e-5], 0), [0, 5], [c], current=c)
    expected = 1e-5 * stats.poisson.pmf(found.counts, 200) + (1 - 1e-5) * (found.counts == 0)
    assert found.counts[-1] > 230
    assert found.probabilities[1] == pytest.approx(expected, abs=1e-9)


def test_homodyne_and_liouvillian_input():
    a = qutip.destroy(15)
    L, state = qutip.liouvillian(0.3j * (a.dag() - a), [a]), qutip.coherent(15, 0.6)
    result = fcs.transient_cumulants(L, state, [0, 2], current=Current.homodyne(a), order=3)
    assert result.values[1] == pytest.approx([2.4, 2, 0], abs=1e-7)


@pytest.mark.parametrize("gamma", [1.0, 1e-3])
def test_a_circular_drive_against_the_rotating_frame(gamma):
    w, sm = 7.0, qutip.sigmam()
    H = [
        3.6 * qutip.sigmaz(),
        [0.4 * sm, lambda t, w: np.exp(1j * w * t)],
        [0.4 * sm.dag(), lambda t, w: np.exp(-1j * w * t)],
    ]
    c = gamma**0.5 * sm
    lab = fcs.floquet_cumulants(H, 2 * np.pi / w, [c], current=c, order=4, args={"w": w})
    rotating = fcs.cumulants(0.1 * qutip.sigmaz() + 0.4 * qutip.sigmax(), [c], current=c, order=4)
    assert (abs(lab.values - rotating.values) <= 10 * lab.error).all()
    assert lab.values == pytest.approx(rotating.values, abs=1e-8 * lab.mean)
    assert (lab.rhoss - rotating.rhoss).norm() < 1e-7


def test_single_electron_turnstile():
    c_ops = [[1.5 * d.dag(), lambda t: 1.0 * (t % 2 < 1)], [1.2 * d, lambda t: 1.0 * (t % 2 >= 1)]]
    result = fcs.floquet_cumulants(0 * d, 2.0, c_ops, current=c_ops[1], order=3)

    def theta(s):
        fill, drain = [[-2.25, 0], [2.25, 0]], [[0, 1.44 * np.exp(s)], [0, -1.44]]
        return np.log(max(la.eigvals(la.expm(drain) @ la.expm(fill)), key=abs)) / 2

    taylor = np.fft.fft([theta(s) for s in 0.3 * np.exp(2j * np.pi * np.arange(32) / 32)]).real / 32
    assert result.values == pytest.approx(
        taylor[1:4] * [1, 2, 6] / 0.3 ** np.arange(1, 4), rel=1e-7
    )


def test_josephson_engine_in_the_lab_frame():
    hot, cold, lam_h, lam_c, g = 840.0, 240.0, 0.47, 0.89, 1.0
    rwa = gallery.heat_engine(
        2, 3, g=g, lambda_c=lam_c, omega_h=hot, omega_c=cold, n_h=0.5, n_c=0.01
    )
    # The displacements are cut from a large space, as their rotating-wave parts are.
    kicks = [
        qutip.Qobj(qutip.displace(60, 2j * lam).full()[:n, :n])
        for n, lam in ((3, lam_h), (4, lam_c))
    ]
    tunnel, voltage = -g / (8 * lam_h * lam_c**2) * qutip.tensor(kicks), hot - 2 * cold
    H = [
        hot * (qutip.num(3) & qutip.qeye(4)) + cold * (qutip.qeye(3) & qutip.num(4)),
        [tunnel, lambda t: np.exp(1j * voltage * t)],
        [tunnel.dag(), lambda t: np.exp(-1j * voltage * t)],
    ]
    lab = fcs.floquet_cumulants(
        H, 2 * np.pi / voltage, rwa.c_ops, current=rwa.current["hot"], options={"rtol": 1e-5}
    )
    assert lab.values == pytest.approx(fcs.cumulants(rwa)["hot"].values, rel=1e-3)


def test_a_dense_hamiltonian_with_a_trivial_period():
    problem = gallery.dense_engine(5)
    result = fcs.floquet_cumulants(problem, 0.5, options={"rtol": 1e-6})
    # From the dense benchmark of QuantumFCS.jl.
    assert result.values == pytest.approx([-0.00376370478, 0.01544731399], rel=1e-5)


def test_a_drive_given_as_an_array_spans_one_period():
    t = np.linspace(0, np.pi, 400)
    results = [
        fcs.floquet_cumulants([qutip.sigmaz(), [qutip.sigmax(), f]], np.pi, [d], current=d)
        for f in (np.cos(2 * t), lambda t: np.cos(2 * t))
    ]
    assert results[0].values == pytest.approx(results[1].values, rel=1e-7)


def test_several_periodic_states_are_refused():
    x = qutip.sigmax()
    with pytest.raises(fcs.SteadyStateError, match="several"):
        fcs.floquet_cumulants([x, [x, np.cos(np.linspace(0, 2 * np.pi, 50))]], 1.0, [x], current=x)


def test_progress(capsys):
    fcs.distribution(0 * d, EMPTY, [0, 5], [OUT, IN], current=OUT, options={"progress_bar": "text"})
    assert "Distribution" in capsys.readouterr().out


DRIVEN = [qutip.sigmaz(), [qutip.sigmax(), lambda t: np.cos(1.0 * t)]]
FEEDBACK = qutip.QobjEvo(
    [qutip.sigmax(), lambda t, n: 1 - n], args={"n": qutip.MESolver.ExpectFeedback(d.dag() * d)}
)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fcs.floquet_cumulants(DRIVEN, np.pi, [d], current=d), "period"),
        (lambda: fcs.floquet_cumulants(DRIVEN, 6.283, [d], current=d), "period"),
        (lambda: fcs.floquet_cumulants(DRIVEN, -1, [d], current=d), "`T`"),
        (
            lambda: fcs.distribution(
                DRIVEN, EMPTY, [0, 1], [OUT, IN], current=[(OUT, 1), (IN, np.pi)]
            ),
            "incommensurate",
        ),
        (lambda: fcs.distribution(DRIVEN, EMPTY, [1], [d], current=d), "`tlist`"),
        (lambda: fcs.distribution(DRIVEN, EMPTY, [0, 2, 1], [d], current=d), "`tlist`"),
        (lambda: fcs.distribution(DRIVEN, EMPTY, [0, 1], [OUT], current=d), "more than the model"),
        (
            lambda: fcs.distribution(DRIVEN, EMPTY, [0, 1], [[d, lambda t: t]], current=d),
            "more than",
        ),
        (lambda: fcs.distribution(DRIVEN, EMPTY, [0, 1], current=d), "dissipation"),
        (lambda: fcs.distribution([d, lambda t: t], EMPTY, [0, 1], [d], current=d), "Hermitian"),
        (lambda: fcs.distribution([d, lambda t, w: w], EMPTY, [0, 1], [d], current=d), "`args`"),
        (lambda: fcs.distribution(FEEDBACK, EMPTY, [0, 1], [d], current=d), "feedback"),
        (lambda: fcs.distribution(DRIVEN, qutip.basis(3), [0, 1], [d], current=d), "`rho0`"),
        (
            lambda: fcs.distribution(DRIVEN, qutip.qdiags([2, -1], 0), [0, 1], [d], current=d),
            "`rho0`",
        ),
        (
            lambda: fcs.distribution(
                DRIVEN, EMPTY, [0, 1], [d], current=d, options={"method": "diag"}
            ),
            "`method`",
        ),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ModelError, match=message):
        call()


@pytest.mark.parametrize("method", ["adams", "bdf", "dop853", "lsoda", "tsit5", "vern7", "vern9"])
def test_every_integrator(method):
    options = {"method": method, "rtol": 1e-6}
    with qutip.CoreOptions(default_dtype="csr", default_dtype_scope="full"):
        result = fcs.transient_cumulants(DRIVEN, EMPTY, [0, 3], [OUT], current=OUT, options=options)
    t = np.linspace(0, 3, 3001)
    rate = qutip.mesolve(DRIVEN, EMPTY, t, [OUT], e_ops=[OUT.dag() * OUT]).expect[0]
    assert result.values[1, 0] == pytest.approx((rate[1:] + rate[:-1]).sum() * 5e-4, rel=1e-5)


@pytest.mark.parametrize("unit", [1.0, 1e9, 1e-12])
@pytest.mark.parametrize("nested", [False, True])
def test_arrays_on_an_uneven_grid_in_any_units(unit, nested):
    d, times = qutip.destroy(2), np.array([0, 1, 1.1, 4])
    drives = [(qutip.sigmax(), [0, 15, 0, 0]), (qutip.sigmaz(), [0, 0, 2, 2])]
    H = [
        [operator, qutip.coefficient(unit * np.array(values), tlist=times / unit, order=0)]
        for operator, values in drives
    ]
    if nested:
        H[0][1] = H[0][1] + qutip.coefficient(lambda t: 0.0)
    c = unit**0.5 * d
    found = fcs.transient_cumulants(H, qutip.basis(2, 0), times / unit, [c], current=c, order=1)
    state, gain = np.array([1, 0, 0, 0, 0]), qutip.sprepost(d, d.dag()).full()[[0, 3]].sum(axis=0)
    for k, duration in enumerate(np.diff(times)):
        L = qutip.liouvillian(sum(values[k] * operator for operator, values in drives), [d]).full()
        counting = np.pad(np.vstack([L, gain]), [(0, 0), (0, 1)])
        state = la.expm(duration * counting) @ state
    assert found.values[-1, 0] == pytest.approx(state[-1].real, rel=1e-7)
