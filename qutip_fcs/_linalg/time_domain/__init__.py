"""Curves u·exp(L t) x at many times, for correlations and waiting times.

`evolution` states the problem, and `exponential` is the driver, which chooses among three methods:
`dense_evolution` (scaling and squaring, in `squaring`), `arnoldi` (polynomial Krylov steps), and
`rational` (a rational Krylov space, held in `wide_basis`). Each returns a curve with its errors.
"""
