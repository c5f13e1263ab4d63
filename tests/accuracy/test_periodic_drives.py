"""`floquet_cumulants` of driven families is right within its stated error, with no warning."""

import warnings
from zlib import crc32

import numpy as np
import pytest
import qutip
from tilted_steps import ORDER, natural_sizes

import qutip_fcs as fcs

from . import currents, judge
from . import periodic_families as families
from .cells import _draw

SEEDS, QUICK = 4, (families.square_pulses, families.modulated, families.otto, families.pump)


def truth_of(model, family, current):
    oracle, period = model.oracle(bool(current[-1])), model.times[-1]
    unit = max(1.0 if callable(weight) else abs(weight) for weight in current)
    scaled = current if unit == 1 else [weight / unit for weight in current]
    if family is families.slow:
        # The first period forgets the start, so the second is like all later ones.
        values, radii = oracle.cumulants(scaled, period * np.arange(3))
        values, radii = (values[2] - values[1]) / period, 2 * radii[2] / period
    else:
        values, radii = oracle.periodic(scaled, period)
    units = unit ** np.arange(1, ORDER + 1)
    return judge.Truth(
        values * units, radii * units, natural_sizes(values[None]) * units, 0 * units
    )


def answer_of(system, period, c_ops, current):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fcs.AccuracyWarning)
        found = fcs.floquet_cumulants(system, period, c_ops, current=current, order=ORDER)
    return judge.Answer(found.values, found.error, [str(w.message) for w in caught])


def cell(family, seed):
    marks = [pytest.mark.long] * (seed > 0 or family not in QUICK)
    return pytest.param(family, seed, id=f"{family.__name__}_{seed}", marks=marks)


@pytest.mark.parametrize(
    ("family", "seed"),
    [cell(family, seed) for family in families.FAMILIES for seed in range(SEEDS)],
)
def test_cell(family, seed):
    model = family(np.random.default_rng([seed, crc32(family.__name__.encode())]))
    forms = (
        ["rates", "function"]
        if model.H is None
        else ["operators", "liouvillian", "mesolver", "function"]
    )
    (name,) = _draw(families.FAMILIES[family].split(), 1, family.__name__, seed)
    weights = (*model.weights, 0, 0) if name == "timed" else currents.WEIGHTS[name]
    system, _, c_ops, jumps = model.written(forms[seed % len(forms)])
    answer = answer_of(system, model.times[-1], c_ops, model.current(jumps, weights))
    assert judge.faults(answer, truth_of(model, family, weights), False, margin=1) == []


def on_carrier(detuned, drive, frequency):
    """Return the model in the lab frame, and its period."""
    turning = [[drive, lambda t: np.exp(1j * frequency * t)]]
    turning.append([drive.dag(), lambda t: np.exp(-1j * frequency * t)])
    return [detuned + frequency * qutip.num(drive.shape[0]), *turning], 2 * np.pi / frequency


@pytest.mark.parametrize("frequency", 10.0 ** np.arange(1, 11))
def test_an_atom_on_an_optical_carrier(frequency):
    d = qutip.destroy(2)
    found = fcs.floquet_cumulants(*on_carrier(0 * d, d, frequency), [d], current=d)
    assert (abs(found.values - [4 / 9, 76 / 243]) <= found.error + judge.EPS).all()
    assert (found.error < 1e-9).all()


@pytest.mark.parametrize("frequency", [1e3, 1e6, pytest.param(1e8, marks=pytest.mark.long), 1e10])
def test_a_cavity_on_an_optical_carrier(frequency):
    a = qutip.destroy(22)
    found = fcs.floquet_cumulants(*on_carrier(0 * a, a, frequency), [2 * a], current=2 * a)
    assert (abs(found.values - 1) <= found.error).all()


@pytest.mark.long
@pytest.mark.parametrize("levels", [2, 4, 8, 20])
@pytest.mark.parametrize("frequency", [1e4, 3e5, 1e7, 7e8, 1e10])
def test_off_resonance_the_rounding_of_a_carrier_is_in_the_error(levels, frequency):
    """A frequency of 1e10 fixes the detuning only to 1e-6, so then a warning is due."""
    a, n = qutip.destroy(levels), qutip.num(levels)
    detuned = 0.5 * n + 0.25 * n * (n - 1)
    exact = fcs.cumulants(detuned + a + a.dag(), [a], current=a, order=ORDER)
    answer = answer_of(*on_carrier(detuned, a, frequency), [a], a)
    truth = judge.Truth(
        exact.values, exact.error, natural_sizes(exact.values[None]), np.zeros(ORDER)
    )
    assert judge.faults(answer, truth, unsettled=frequency > 1e5, margin=1) == []
