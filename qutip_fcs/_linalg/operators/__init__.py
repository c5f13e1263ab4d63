"""Generators and counting terms, as the solvers use them.

`operator` has the interfaces that a model implements, and describes the layout of a vector. The
other files build new operators from those: `derived` sums and tilts them, `complexified` subtracts
iω, and `scaling` rescales the basis states.
"""
