"""Numerical linear algebra for generators. Nothing here imports QuTiP.

Each folder uses only those listed before it:

- `precision`: double-double arithmetic.
- `operators`: the interfaces that a model implements, and operators derived from them.
- `backends`: factorisations and preconditioners, and the rule that chooses among them.
- `solvers`: GMRES and iterative refinement on top of a back end.
- `steady_state`: the steady state and the Drazin inverse, for cumulants.
- `frequency_domain`: the resolvent, for spectra.
- `time_domain`: the exponential, for correlations and waiting times.
- `tilted`: the leading eigenvalue of the tilted generator, for large deviations.
"""
