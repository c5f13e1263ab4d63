"""Double-double ("wide") arithmetic: a number is the sum of two doubles, and has 32 digits.

`wide` has vectors and sparse products, which refinement uses for its residuals. `parts` has dense
matrices, for code that runs in either precision. Their compiled loops are in the two `_kernels`
files, which are imported on first use so that small calls never load numba.
"""
