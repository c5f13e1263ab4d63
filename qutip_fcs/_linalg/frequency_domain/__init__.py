"""Matrix elements u·(iω - L)^-1 b of the resolvent at many frequencies, for spectra.

`sources` builds the vectors b and u, and `resolvent` is the driver. It projects the problem on
small subspaces (`galerkin`), which it grows by solves at a few frequencies (`single_frequency`).
`elements` turns approximate solutions into matrix elements with error estimates.
"""
