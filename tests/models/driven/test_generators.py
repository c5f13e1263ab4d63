"""Constant and driven models give their generators on one sector, in the same form."""

import numpy as np
import pytest
import qutip
from qutip import piqs

from qutip_fcs import Current
from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._models.driven.dicke import DrivenDicke
from qutip_fcs._models.driven.model import DrivenModel
from qutip_fcs._models.system import read_model

a, sm = qutip.destroy(3) & qutip.qeye(2), qutip.qeye(3) & qutip.destroy(2)
SPAN = np.array([0.0, 2.0])
EXCHANGE = [
    a.dag() * a,
    [a.dag() * sm, lambda t: np.exp(2j * t)],
    [sm.dag() * a, lambda t: np.exp(-2j * t)],
]
FLICKERING = [a, [sm, lambda t: np.exp(1j * t) * t]]
# No term preserves the trace by itself.
HALVES = [
    qutip.liouvillian(a.dag() * a, [sm]),
    [qutip.sprepost(a, a.dag()), lambda t: 1 + t],
    [qutip.spre(a.dag() * a), lambda t: -(1 + t) / 2],
    [qutip.spost(a.dag() * a), lambda t: -(1 + t) / 2],
]
#: H, the collapse operators, the counted jump, and the size of the sector.
MODELS = {
    "constant": (a.dag() * sm + sm.dag() * a, [a, sm], a, 10),
    "hamiltonian": (EXCHANGE, [a, sm], a, 10),
    "jumps": (a.dag() * a, [FLICKERING], FLICKERING, 10),
    "superoperators": (HALVES, [], a, 6),
    "function": (lambda t: np.cos(t) * (a + a.dag()), [a, sm], sm, 36),
    "function as jump": (a.dag() * a, [lambda t: t * a, sm], lambda t: t * a, 36),
}


def assert_acts_as(expansion, layout, superoperator, t):
    x = np.random.default_rng(0).standard_normal(layout.size)
    image = (superoperator.full() @ layout.unpack(x).ravel("F")).reshape(-1, layout.dimension).T
    assert layout.unpack(expansion.apply(t, x[None])[0]) == pytest.approx(image, abs=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_against_the_liouvillian_of_qutip(name):
    H, c_ops, jump, size = MODELS[name]
    model = DrivenModel(H, c_ops, None, SPAN)
    counted = model.read_current(Current([(jump, 1.0)]))
    generators = model.generators(None, counted, ())
    layout = generators.constant.layout
    assert layout.size == size
    assert (generators.varying is None) == (name == "constant")
    for t in (0.3, 1.7):
        H_t, jump_t, *c_t = (qutip.QobjEvo(x)(t) for x in (H, jump, *c_ops))
        assert_acts_as(generators.total(), layout, qutip.liouvillian(H_t, c_t) if c_t else H_t, t)
        gain = qutip.sprepost(jump_t, jump_t.dag())
        assert_acts_as(generators.counting(counted[0]), layout, gain, t)


def test_a_constant_model_has_the_same_interface():
    H, c_ops, jump, size = MODELS["constant"]
    model = read_model(H, c_ops)
    counted = model.read_current(Current(jump))
    generators = model.generators(None, counted, ())
    layout = generators.constant.layout
    assert (layout.size, generators.varying) == (size, None)
    assert_acts_as(generators.total(), layout, qutip.liouvillian(H, c_ops), 0.0)
    assert_acts_as(generators.counting(counted[0]), layout, qutip.sprepost(a, a.dag()), 0.0)


def test_the_sector_holds_the_initial_state_and_a_homodyne_signal():
    model, state = (
        DrivenModel(EXCHANGE, [a, sm], None, SPAN),
        qutip.rand_dm([3, 2], density=1, seed=1),
    )
    assert model.generators(Entries.of(state.full()), (), ()).constant.layout.holds(state.full())
    counted = model.read_current(Current.homodyne(a))
    generators = model.generators(None, counted, ())
    signal = qutip.spre(a) + qutip.spost(a.dag())
    assert_acts_as(generators.counting(counted[0]), generators.constant.layout, signal, 0.0)


@pytest.mark.parametrize("form", ["list", "function"])
def test_a_driven_ensemble_against_piqs(form):
    up = piqs.jspin(3, "+")
    H = qutip.QobjEvo([[up, lambda t: np.exp(1j * t)], [up.dag(), lambda t: np.exp(-1j * t)]])
    rates = {"emission": 0.3, "collective_pumping": 0.2}
    atoms = piqs.Dicke(3, H if form == "list" else lambda t: H(t), **rates)  # noqa: PLW0108
    generators = DrivenDicke(atoms, None, SPAN).generators(None, (), ())
    layout = generators.constant.layout
    assert layout.size == 4**2 + 2**2
    assert_acts_as(generators.total(), layout, piqs.Dicke(3, H(0.7), **rates).liouvillian(), 0.7)
