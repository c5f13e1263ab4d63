"""Weights that are functions of time: how a `Current` holds them, and who refuses them."""

import math
import pickle

import numpy as np
import pytest
import qutip
from qutip import piqs
from qutip.solver.heom import HEOMSolver, LorentzianPadeBath

import qutip_fcs as fcs
from qutip_fcs import Current

d = qutip.destroy(2)


def ramp(t):
    return 2 * t


def by_dict(t, args):
    return args["w"] + t


def by_name(t, w):
    return w * t


def lowering(t):
    return t * d


def lowering_by_name(t, w):
    return w * t * d


@pytest.mark.parametrize("f", [ramp, by_dict, by_name, math.cos, qutip.coefficient(ramp)])
@pytest.mark.parametrize("jump", [d, d.full(), [d, ramp], qutip.QobjEvo([d, ramp])])
def test_a_tuple_pairs_a_jump_with_a_function(jump, f):
    for current in Current((jump, f)), Current([(jump, f)]), Current([jump], weights=f):
        assert len(current.jumps) == 1
        assert current.jumps[0] is jump
        assert current.functions == (f,)
        assert current.weights.tolist() == [1]


def test_numbers_and_functions_mix():
    for current in Current([(d, -2), (d.dag(), ramp)]), Current([d, d.dag()], (-2, ramp)):
        assert current.functions == (None, ramp)
        assert repr(current) == "Current(2 jumps, weights=[-2.0, ramp(t)], efficiency=[1.0, 1.0])"
    with pytest.raises(fcs.ModelError, match="one value for each of 2"):
        Current([d, d.dag()], [ramp])
    with pytest.raises(fcs.ModelError, match="real and finite"):
        Current([d, d.dag()], [ramp, 1j])


def test_a_list_holds_an_amplitude_and_functions_of_operators_are_jumps():
    for current in Current([d, ramp]), Current([[d, ramp]]):
        assert (current.jumps, current.functions) == (([d, ramp],), ())
    for jumps in (d, lowering), (lowering, lowering), (lowering, lowering_by_name):
        assert (Current(jumps).jumps, Current(jumps).functions) == (jumps, ())
    assert Current((lowering, ramp)).functions == (ramp,)


@pytest.mark.filterwarnings("ignore:The signature f:FutureWarning")
def test_sums_of_currents_multiply_their_weights_and_can_be_pickled():
    inner = Current([(d, by_dict), (d.dag(), 3)])
    outer = Current([(inner, by_name), (inner, -2), Current.piqs("emission", weight=ramp), d])
    for current in outer, pickle.loads(pickle.dumps(outer)):
        assert current.weights.tolist() == [1, 3, -2, -6, 1, 1]
        assert current.functions[1:] == (by_name, by_dict, None, ramp, None)
        for w in (5, 7):
            assert qutip.coefficient(current.functions[0], args={"w": w})(2) == 2 * w * (w + 2)
    assert "[by_name(t) * by_dict(t), 3.0 * by_name(t), -2.0 * by_dict(t), -6.0" in repr(outer)
    assert "ramp(t)" in repr(Current.piqs("emission", ramp))
    assert Current([Current(d), (Current(d), 2)]).functions == ()


def _models():
    rates = np.array([[-1.0, 2], [1, -2]])
    leads = [LorentzianPadeBath(d, 1, 5, mu, 0.5, 1, tag=mu) for mu in (1, -1)]
    yield fcs.FCSSolver(qutip.sigmax(), [d]), d
    yield fcs.FCSSolver(qutip.liouvillian(qutip.sigmax(), [d])), d
    yield fcs.FCSSolver.from_rates(rates), np.triu(rates, 1)
    yield fcs.FCSSolver.from_generator(rates, [1, 1]), np.triu(rates, 1)
    yield fcs.FCSSolver(piqs.Dicke(2, emission=1, pumping=3)), Current.piqs("emission")
    yield fcs.FCSSolver(HEOMSolver(d.dag() * d, leads, max_depth=1)), Current.particles(1)


def test_no_stationary_call_drops_a_function():
    for solver, jump in _models():
        current = Current((jump, ramp))
        calls = [
            ("cumulants", current),
            ("cumulants", {"heat": current}),
            ("covariance", [jump, current]),
            ("joint_cumulant", [current, jump], [1, 1]),
            ("spectrum", current, [1.0]),
            ("cross_spectrum", [jump, current], [1.0]),
        ]
        if "particles" not in repr(jump):
            calls += [(name, current, [0.5]) for name in ("g2", "scgf", "waiting_times")]
        for name, *arguments in calls:
            with pytest.raises(fcs.ModelError, match="needs `transient_cumulants`"):
                getattr(solver, name)(*arguments)
    with pytest.raises(fcs.ModelError, match="needs `transient_cumulants`"):
        fcs.cumulants(qutip.sigmax(), [d], current=(d, ramp))
