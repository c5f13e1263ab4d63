"""The kinds of current. Each is a tuple of weights, one for each of a model's detectors."""

from exact_assembly import Detector

from qutip_fcs import Current

EFFICIENCY, PHASE = 0.3, 0.7
CHARGE = 1.602176634e-19

#: The detectors see: the forward jumps; the backward ones; some forward ones; a quadrature.
WEIGHTS = {
    "oneway": (1.0, 0.0, 0.0, 0.0),
    "net": (1.0, -1.0, 0.0, 0.0),
    # The net count of a model in which it cannot grow.
    "bounded": (1.0, -1.0, 0.0, 0.0),
    "weighted": (1.0, -0.37, 0.0, 0.0),
    "charge": (CHARGE, 0.0, 0.0, 0.0),
    "inefficient": (0.0, 0.0, 1.0, 0.0),
    "homodyne": (0.0, 0.0, 0.0, 1.0),
}
FORWARD, BACKWARD = WEIGHTS["oneway"], (0.0, 1.0, 0.0, 0.0)
JUMPS = frozenset(WEIGHTS) - {"homodyne"}
ONE_WAY = frozenset({"oneway", "charge", "inefficient"})


def partner(model, current):
    """Return a second current. It shares a detector with a net one, or with the only one."""
    if not model.backward:
        return current
    return FORWARD if current[1] else BACKWARD


def detectors(model, homodyne):
    """Return the detectors for an oracle. One that is not in use sees nothing."""
    (forward,), nothing = (model.c_ops[k] for k in model.forward), 0 * model.c_ops[0]
    return [
        Detector(forward),
        Detector(model.c_ops[model.backward[0]] if model.backward else nothing),
        Detector(forward, EFFICIENCY),
        Detector(forward if homodyne else nothing, EFFICIENCY, PHASE),
    ]


def for_package(model, current):
    forward, backward, inefficient, homodyne = current
    if homodyne:
        return Current.homodyne(model.c_ops[model.forward[0]], PHASE, EFFICIENCY)
    pairs = [(model.c_ops[k], forward + inefficient) for k in model.forward]
    pairs += [(model.c_ops[k], backward) for k in model.backward]
    return Current([p for p in pairs if p[1]], efficiency=EFFICIENCY if inefficient else 1.0)
