"""Cumulants of two currents: one with a closed form, one with 123,904 unknowns."""

import time

import qutip


def quantum_dot() -> None:
    """Print the dot's cumulants beside the derivatives of its generating function."""
    result = qutip.fcs.cumulants(qutip.fcs.gallery.quantum_dot(), order=3)

    # Derivatives at s = 0 of theta(s) = (sqrt((a - b)^2 + 4 a b e^s) - a - b) / 2.
    a, b = 0.1, 0.5
    mean = a * b / (a + b)
    x = mean / (a + b)
    exact = [mean, mean * (1 - 2 * x), mean * (1 - 6 * x + 12 * x**2)]

    print(f"Quantum dot: electrons enter at rate {b}, and are counted leaving at rate {a}")
    print(f"{'computed':>22}{'closed form':>18}")
    for order, (value, expected) in enumerate(zip(result, exact, strict=True), start=1):
        print(f"  c{order}{value:18.12f}{expected:18.12f}")


def jaynes_cummings() -> None:
    """Print the photon statistics at a point where the cavity switches between dim and bright."""
    cutoff, drive, detuning = 175, 0.63, 0.7
    print(f"Bistable Jaynes-Cummings model: detuning {detuning}, drive {drive}, cutoff {cutoff}")
    print("  (the first run also compiles the solver's kernels)", flush=True)

    start = time.perf_counter()
    problem = qutip.fcs.gallery.jaynes_cummings(cutoff, drive=drive, detuning=detuning)
    result = qutip.fcs.cumulants(problem, order=3)
    seconds = time.perf_counter() - start

    print(f"{'computed':>22}{'error':>18}")
    for order, (value, error) in enumerate(zip(result, result.error, strict=True), start=1):
        print(f"  c{order}{value:18.8e}{error:18.1e}")
    print(f"  Fano factor {result.fano:.6g}; method {result.stats['method']!r}, {seconds:.1f} s")


if __name__ == "__main__":
    quantum_dot()
    print()
    jaynes_cummings()
