"""The families of models that the suite times, and the contenders that solve them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import qutip
import scipy.sparse as sp
import yardstick

import qutip_fcs as fcs
from qutip_fcs import gallery

BACKENDS = ("direct", "ilu", "amg", "no-jump")
VARIANTS = ("swapped", "rescaled")
CONTENDERS = ("auto", *BACKENDS, *VARIANTS, "yardstick", "qutip")
RESCALING = 1e9

#: H (or a rate matrix), the collapse operators (or None), and the weighted jumps.
Model = tuple[Any, list[qutip.Qobj] | None, list[tuple[Any, float]]]


class Family(NamedTuple):
    build: Callable[[int], Model]
    order: int
    sizes: tuple[int, ...]
    #: The largest size at which the yardstick runs.
    yardstick_limit: int = 0
    #: Whether the automatic choice was tuned on this family.
    tuned: bool = True


def rate_lattice(side: int) -> Model:
    """A biased random walk in a cube, counting the steps along one axis."""
    line = sp.diags_array([1 + 3 / side, 1.0], offsets=[1, -1], shape=(side, side))
    axes = [sp.kron(sp.kron(sp.eye(side**k), line), sp.eye(side ** (2 - k))) for k in range(3)]
    rates = sp.csr_array(sum(axes))
    return rates - sp.diags_array(rates.sum(axis=0)), None, [(sp.triu(axes[0]), 1.0)]


def _from_gallery(build: Callable[[int], fcs.Problem], size: int) -> Model:
    problem = build(size)
    current = problem.current
    current = next(iter(current.values())) if isinstance(current, dict) else current
    current = current if isinstance(current, fcs.Current) else fcs.Current(current)
    return problem.system, problem.c_ops, list(zip(current.jumps, current.weights, strict=True))


def _paper(name: str, sizes: tuple[int, ...], limit: int) -> Family:
    return Family(*yardstick.WORKLOADS[name][:2], sizes, limit)


def _unseen(build: Callable[[int], fcs.Problem], *sizes: int) -> Family:
    return Family(partial(_from_gallery, build), 3, sizes, tuned=False)


FAMILIES = {
    "jc": _paper("jc", (5, 15, 50, 300, 500, 1000), 500),
    "engine": _paper("engine", (3, 10, 20, 60), 20),
    "linear": _paper("linear", (2, 3, 4, 5, 6, 7, 8, 9, 30), 9),
    "dense": _paper("dense", (2, 3, 4, 5, 6, 7, 8, 12, 24), 8),
    "ising": _paper("ising", (3, 5, 7, 9, 10), 9),
    "rates": Family(rate_lattice, 3, (6, 20, 46, 100)),
    "kerr": _unseen(gallery.kerr_resonator, 40, 250),
    "optomechanics": _unseen(gallery.optomechanics, 6, 15),
    "cat": _unseen(gallery.cat_qubit, 30, 150),
    "xxz": _unseen(gallery.xxz_chain, 6, 9),
    "dicke": _unseen(gallery.dicke, 12, 60),
    "laser": _unseen(gallery.laser, 80, 1000),
}

#: The least speed-up over the yardstick that the project aims for.
TARGETS = {
    ("jc", 300): 8,
    ("jc", 500): 8,
    ("engine", 20): 60,
    ("dense", 8): 30,
    ("ising", 9): 6,
    ("linear", 9): 5,
    ("linear", 2): 0.7,
}


def applies(contender: str, name: str, size: int) -> bool:
    if contender == "yardstick":
        return size <= FAMILIES[name].yardstick_limit
    if contender == "qutip" and not FAMILIES[name].tuned:
        return False
    return name != "rates" or contender not in ("qutip", "swapped")


def _by_qutip(H: qutip.Qobj, c_ops: list[qutip.Qobj], current: list[Any]) -> np.ndarray:
    """QuTiP gives the first two cumulants only."""
    L, weights = qutip.liouvillian(H, c_ops), np.array([weight for _, weight in current])
    jumps, rhoss = [jump for jump, _ in current], qutip.steadystate(L)
    mean, noise = qutip.countstat_current_noise(L, jumps, rhoss=rhoss)[:2]
    return np.array([weights @ mean, weights @ noise[:, :, 0] @ weights])


def _by_fcs(model: Model, order: int, method: str) -> fcs.Cumulants:
    system, c_ops, current = model
    if c_ops is None:
        return fcs.FCSSolver.from_rates(system, method=method).cumulants(current, order)
    return fcs.cumulants(system, c_ops, current=current, order=order, method=method)


def _changed(model: Model, system: Callable[[Any], Any], jump: Callable[[Any], Any]) -> Model:
    c_ops = model[1] and [jump(c) for c in model[1]]
    return system(model[0]), c_ops, [(jump(c), weight) for c, weight in model[2]]


def _reversed_factors(operator: qutip.Qobj) -> qutip.Qobj:
    return operator.permute(list(range(len(operator.dims[0])))[::-1])


def task(contender: str, name: str, size: int) -> Callable[[], Any]:
    """Build the model, and return the call to time: from the operators to the cumulants."""
    family = FAMILIES[name]
    model = family.build(size)
    if contender == "yardstick":
        return partial(yardstick.cumulants, *model, family.order, yardstick.WORKLOADS[name][2])
    if contender == "qutip":
        return partial(_by_qutip, *model)
    if contender == "swapped":
        model = _changed(model, _reversed_factors, _reversed_factors)
    if contender == "rescaled":
        factor = RESCALING if model[1] is None else RESCALING**0.5
        model = _changed(model, lambda H: RESCALING * H, lambda c: factor * c)
    return partial(_by_fcs, model, family.order, contender if contender in BACKENDS else "auto")
