"""The public signatures, and one of each object that users pickle.

The samples in `tests/data/` were written by running this file with a release on the path:

    python tests/project/released.py tests/data/release-90e63e1
"""

import inspect
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import qutip

import qutip_fcs as fcs


def parameters(function):
    """Return the name, the kind and the default of each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """Return the parameters of every public callable; None for an attribute or an exception."""
    found = {}
    for module, prefix in ((fcs, ""), (fcs.gallery, "gallery.")):
        for name in module.__all__:
            member = getattr(module, name)
            is_error = isinstance(member, type) and issubclass(member, Exception)
            found[prefix + name] = parameters(member) if callable(member) and not is_error else None
            if isinstance(member, type) and not is_error:
                for attribute in (a for a in dir(member) if not a.startswith("_")):
                    value = getattr(member, attribute)
                    found[f"{name}.{attribute}"] = parameters(value) if callable(value) else None
    return found


def _swept(point):
    dot = fcs.gallery.quantum_dot()
    if point["fail"]:
        raise ValueError("no such point")
    return fcs.Problem(dot.system, dot.c_ops, current={"out": dot.current})


def objects():
    """Return results, problems and errors by name. Most describe one quantum dot."""
    d = qutip.destroy(2)
    H, (out, into) = d.dag() * d, (0.1**0.5 * d, 0.5**0.5 * d.dag())
    currents = {
        "pairs": [(out, 0.5), (into, 0.5)],
        "half": fcs.Current(out, weights=2.0, efficiency=0.5),
        "signal": fcs.Current.homodyne(out, phase=0.3),
    }
    dot, full = fcs.Problem(H, [out, into], current=out), qutip.basis(2, 1)
    chain = fcs.FCSSolver.from_rates(np.array([[-0.5, 0.1], [0.5, -0.1]]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fcs.SweepWarning)
        points = [{"x": 1.0, "fail": False}, {"x": 2.0, "fail": True}]
        swept = fcs.sweep(_swept, points, e_ops={"n": H}, progress_bar=False)
    return {
        "problem": dot,
        "currents": fcs.Problem(qutip.liouvillian(H, [out, into]), current=currents),
        "arrays": fcs.Problem(
            H.full(), [out.full(), into.full()], current=out.full(), rhoss=np.diag([1, 5]) / 6
        ),
        "gallery": fcs.gallery.quantum_dot(),
        "cumulants": fcs.cumulants(dot, order=3),
        "factorial": fcs.cumulants(dot, kind="factorial"),
        "rates": chain.cumulants(np.array([[0, 0.1], [0, 0]])),
        "floquet": fcs.floquet_cumulants(H, 1.0, [out, into], current=out),
        "converged": fcs.converge(lambda _: dot, [12, 24]),
        "waiting": fcs.FCSSolver(dot).waiting_times(out, [0.0, 1.0]),
        "transient": fcs.transient_cumulants(0 * H, full, [0, 1], [d], current=d),
        "distribution": fcs.distribution(0 * H, full, [0, 1], [d], current=d),
        "events": fcs.CircuitEvents(2.0, np.arange(2), np.array([0.4, 0.6]), *np.eye(2), 0.4),
        "sweep": swept,
        "truncation": fcs.truncation(fcs.gallery.jaynes_cummings(30, drive=0.3))[0],
        "errors": [
            fcs.ModelError("cause"),
            fcs.ConvergenceError("cause"),
            fcs.SweepWarning("cause"),
        ],
        "functions": [fcs.cumulants, fcs.floquet_cumulants, fcs.heom_cumulants, fcs.sweep],
    }


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in signatures().items())
    Path(f"{sys.argv[1]}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    Path(f"{sys.argv[1]}.pickle").write_bytes(pickle.dumps(objects(), 4))
