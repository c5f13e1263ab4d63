"""Distributions of jumps, against closed forms and the count-resolved master equation."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
import qutip
from scipy import stats
from scipy.integrate import solve_ivp

import qutip_fcs as fcs
from qutip_fcs import Current, ModelError

SM, GROUND, EXCITED = qutip.destroy(2), qutip.basis(2, 0), qutip.basis(2, 1)
A, B = SM & qutip.qeye(2), qutip.qeye(2) & SM


def resolved(H, state, times, c_ops, shifts, shape, edges=()):
    """Return P[time, n1, ...], modulo `shape`. `shifts(t)` has what each jump adds."""
    L = qutip.liouvillian(qutip.QobjEvo(H), c_ops)
    gains, axes = [qutip.to_super(c).full().T for c in c_ops], range(len(shape))
    x = np.zeros((*shape, len(gains[0])), complex)
    x[(0,) * len(shape)] = (state.proj() if state.isket else state).full().ravel("F")

    def slope(t, y, moves):
        y = y.reshape(x.shape)
        moved = sum((np.roll(y, n, axes) - y) @ J for n, J in zip(moves, gains, strict=True))
        return (y @ L(t).full().T + moved).ravel()

    found = {times[0]: x}
    for span in pairwise(np.union1d(times, edges)):
        moves = (shifts(np.mean(span)),)
        run = solve_ivp(slope, span, x.ravel(), "DOP853", args=moves, rtol=1e-13, atol=1e-15)
        x = found[span[1]] = run.y[:, -1].reshape(x.shape)
    return (np.array([found[t] for t in times]) @ np.eye(state.shape[0]).ravel()).real


def wrapped(found, steps, shape):
    counts = found.counts if isinstance(found.counts, tuple) else (found.counts,)
    places = [np.rint(n / s).astype(int) % m for n, s, m in zip(counts, steps, shape, strict=True)]
    table = np.zeros((len(found.times), *shape))
    np.add.at(table, np.ix_(range(len(table)), *places), found.probabilities)
    return table


def assert_covered(found, values, exact, rtol=1e-8):
    assert abs(values - exact).max() <= found.error <= rtol


def random_model(rng, levels):
    def matrix():
        return qutip.Qobj(rng.normal(size=(levels, levels, 2)) @ [1, 1j]) / levels

    H, drive, state = matrix(), matrix(), matrix()
    H = [H + H.dag(), [drive + drive.dag(), lambda t: np.sin(2 * t)]]
    return H, (state * state.dag()).unit(), [0.5 * matrix() for _ in range(3)]


@pytest.mark.parametrize("seed", range(4))
def test_random_driven_models(seed):
    rng, times, rtol = np.random.default_rng(seed), [-0.5, 0.3, 1.5], [1e-8, 1e-4, 1e-10][seed % 3]
    H, state, c_ops = random_model(rng, 2 + seed % 2)
    multiples = [1, *rng.integers(-3, 4, 2)]
    current = Current(c_ops, 0.3 * np.array(multiples))
    found = fcs.distribution(H, state, times, c_ops, current=current, options={"rtol": rtol})
    exact = resolved(H, state, times, c_ops, lambda _: multiples, [128])
    assert_covered(found, wrapped(found, [0.3], [128]), exact, rtol)


@pytest.mark.parametrize("seed", range(2))
def test_two_counts_that_share_a_jump(seed):
    H, state, c_ops = random_model(np.random.default_rng(seed), 2)
    currents, times = {"a": c_ops[:2], "b": [(c_ops[1], -0.5), (c_ops[2], 1.0)]}, [0, 0.4, 1]
    found = fcs.joint_distribution(H, state, times, c_ops, currents=currents)
    exact = resolved(H, state, times, c_ops, lambda _: [(1, 0), (1, -1), (0, 2)], (20, 48))
    assert_covered(found, wrapped(found, [1, 0.5], (20, 48)), exact)
    assert_covered(found, wrapped(found.marginal("b"), [0.5], [48]), exact.sum(axis=1))
    each = fcs.distribution(H, state, times, c_ops, current=currents)
    assert list(each) == ["a", "b"]
    assert_covered(each["a"], wrapped(each["a"], [1], [20]), exact.sum(axis=2))
    assert_covered(each["b"], wrapped(each["b"], [0.5], [48]), exact.sum(axis=1))


def test_the_heat_of_an_otto_cycle():
    def gap(t):
        return np.interp(t, [0, 1, 2, 3], [1.5, 1.5, 0.5, 0.5])

    def on(t):
        return float(not 1 <= t < 2)

    c_ops, times = [[SM, on], [0.6 * SM.dag(), on]], [0, 1.5, 3]
    heat = [(c_ops[0], lambda t: -gap(t)), (c_ops[1], gap)]
    found = fcs.distribution([[SM.dag() * SM, gap]], GROUND, times, c_ops, current=heat)

    def shifts(t):
        return [-3, 3] if t < 1 else [-1, 1]

    exact = resolved(0 * SM, GROUND, [0, 1, 2], [SM, 0.6 * SM.dag()], shifts, [32])
    assert_covered(found, wrapped(found, [0.5], [32]), exact)


def test_a_smooth_weight_is_refused_and_the_remedy_works():
    with pytest.raises(ModelError, match=r"piecewise constant.*step \* round\(f\(t\) / step\)"):
        fcs.distribution(0 * SM, EXCITED, [0, 2], [SM], current=(SM, lambda t: 1 + t))
    rounded = (SM, lambda t: 0.5 * round((1 + t) / 0.5))
    found = fcs.distribution(0 * SM, EXCITED, [0, 2], [SM], current=rounded)
    exact = [np.exp(-2), 0, *-np.diff(np.exp(-np.array([0, 0.25, 0.75, 1.25, 1.75, 2])))]
    assert_covered(found, found.probabilities[-1, :7], exact)


def test_incommensurate_weights_are_refused_and_the_remedy_works():
    c_ops, state = [A, B], EXCITED & EXCITED
    currents = [(A, 1.0), (B, np.pi)]
    with pytest.raises(ModelError, match=r"incommensurate.*`joint_distribution`"):
        fcs.distribution(0 * A, state, [0, 1], c_ops, current=currents)
    found = fcs.joint_distribution(0 * A, state, [0, 1], c_ops, currents=currents)
    assert found.counts[1][:2] == pytest.approx([0, np.pi])
    one = stats.binom.pmf([0, 1], 1, 1 - np.exp(-1))
    assert_covered(found, found.probabilities[-1, :2, :2], np.outer(one, one))


@pytest.mark.parametrize("detuning", [0, 0.7, 30])
def test_hong_ou_mandel(detuning):
    ports = [(A + B) / 2**0.5, (A - B) / 2**0.5]
    H = detuning * A.dag() * A
    found = fcs.joint_distribution(H, EXCITED & EXCITED, [0, 40], ports, currents=ports)
    apart = (1 - 1 / (1 + detuning**2)) / 2
    exact = np.zeros(found.probabilities.shape[1:])
    exact[1, 1], exact[2, 0], exact[0, 2] = apart, (1 - apart) / 2, (1 - apart) / 2
    assert_covered(found, found.probabilities[-1], exact)


def test_three_ports_are_multinomial():
    a, shares = qutip.destroy(5), np.array([0.5, 0.3, 0.2])
    ports = [share**0.5 * a for share in shares]
    currents = [ports[0], ports[1], Current(ports[2], efficiency=0.4)]
    found = fcs.joint_distribution(0 * a, qutip.basis(5, 4), [0, 1], ports, currents=currents)
    counts, seen = np.indices((5, 5, 5)), (1 - np.exp(-1)) * shares * [1, 1, 0.4]
    outcomes = np.stack([*counts, 4 - counts.sum(axis=0)], axis=-1)
    exact = stats.multinomial.pmf(outcomes, 4, [*seen, 1 - seen.sum()])
    assert_covered(found, found.probabilities[-1, :5, :5, :5], exact)


def test_a_readout_of_ten_thousand_photons():
    scattering = qutip.qdiags([2e3**0.5, 100.0], 0)
    found = fcs.distribution(0 * SM, GROUND + EXCITED, [0, 1], [scattering], current=scattering)
    exact = stats.poisson.pmf(found.counts[:, None], [2e3, 1e4]).mean(axis=1)
    assert_covered(found, found.probabilities[-1], exact)


def test_a_rate_matrix():
    W, jump = np.array([[-2.0, 0.0], [2.0, 0.0]]), np.array([[0.0, 0.0], [2.0, 0.0]])
    found = fcs.distribution(W, [1, 0], [0, 1], current=jump)
    assert_covered(found, found.probabilities[-1, :3], [np.exp(-2), 1 - np.exp(-2), 0])


@pytest.mark.parametrize("current", [SM, (SM, 0.0), Current(SM, efficiency=0), (SM, -2)])
def test_nothing_is_counted(current):
    found = fcs.distribution(0 * SM, GROUND, [0, 0, 1, 1], [SM], current=current)
    assert_covered(found, found.probabilities, np.tile(found.counts == 0, (4, 1)))
    both = fcs.joint_distribution(0 * SM, GROUND, [0, 1], [SM], currents=[current, current])
    assert both.probabilities[-1, both.counts[0] == 0, both.counts[1] == 0] == pytest.approx(1)


def test_results_are_plotted_and_pickled():
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    currents = {"clicks": A, "signal": Current.homodyne(B)}
    found = fcs.joint_distribution(0 * A, EXCITED & GROUND, [0, 1], [A, B], currents=currents)
    copy = pickle.loads(pickle.dumps(found))
    assert np.array_equal(copy.probabilities, found.probabilities)
    axes = Figure().subplots(2)
    assert copy.plot(axes=axes[0])[1].get_ylabel() == "count signal"
    (line,) = copy.marginal("signal").plot(axes=axes[1])[1].lines
    assert line.get_ydata() == pytest.approx(stats.norm.pdf(line.get_xdata()), abs=1e-7)
    with pytest.raises(ModelError, match=r"one of \['clicks', 'signal'\], got 0"):
        found.marginal(0)


@pytest.mark.parametrize(
    ("currents", "message"),
    [
        (SM, "a list or a dict"),
        ([], "a list or a dict"),
        ([SM, Current.homodyne(SM)], "Detectors of different kinds"),
        ([SM, SM.dag()], "current"),
    ],
)
def test_mistakes_in_the_currents(currents, message):
    with pytest.raises(ModelError, match=message):
        fcs.joint_distribution(0 * SM, EXCITED, [0, 1], [SM], currents=currents)
